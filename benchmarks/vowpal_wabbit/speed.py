"""Rounds per CPU second on pay-per-click traffic. A round is one decision and its outcome."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from vowpalwabbit import Workspace

from benchmarks.vowpal_wabbit.player import feature_text, labelled
from satchel import Agent, Campaign

ROUNDS, BATCH, FEATURES, REPEATS = 100_000, 500, 20, 5
ADS = [f"ad{number}" for number in range(5)]
CLICKS_PER_ROUND = 0.027  # each ad's budget: it binds, yet most rounds show an ad and so have an outcome
FLAGS = "--cb_explore_adf --squarecb -q sa --quiet"


class Traffic(NamedTuple):
    features: np.ndarray  # rounds by features
    clicks: np.ndarray  # rounds by ads: 1 where the ad would be clicked


class Timing(NamedTuple):
    """Of one run of Satchel."""

    whole_run: float  # rounds per CPU second
    between_solves: float
    share_shown: float  # of the rounds


def generate() -> Traffic:
    random = np.random.default_rng(1)
    features = random.normal(size=(ROUNDS, FEATURES)).round(4)
    chances = expit(features @ random.normal(0, 0.15, (FEATURES, len(ADS))) - 2.5)
    return Traffic(features, (random.random(chances.shape) < chances).astype(float))


def time_satchel(traffic: Traffic) -> Timing:
    """A click earns 1 and costs 1 of its ad's budget. Building the events is timed, as the driver's parsing is."""
    budgets, actions = dict.fromkeys(ADS, CLICKS_PER_ROUND * ROUNDS), {ad: {"max_cost": {ad: 1}} for ad in ADS}
    agent = Agent(Campaign.model_validate({"name": "ads", "horizon": ROUNDS, "budgets": budgets, "actions": actions}))
    features = [{f"x{i}": value for i, value in enumerate(row)} for row in traffic.features.tolist()]
    clicks = dict(zip(ADS, traffic.clicks.T.tolist(), strict=True))
    seconds, policies, shown = [], [agent.status().policy], 0
    for first in range(0, ROUNDS, BATCH):
        began = time.process_time()
        rounds, outcomes = range(first, first + BATCH), []
        decisions = agent.decide([{"id": str(number), "features": features[number]} for number in rounds], now=0)
        for number, decision in zip(rounds, decisions, strict=True):
            if decision.action != "none":
                click = clicks[decision.action][number]
                outcomes.append({"id": decision.id, "reward": click, "cost": {decision.action: click}, "final": True})
        agent.observe(outcomes, now=0)
        seconds.append(time.process_time() - began)
        policies.append(agent.status().policy)
        shown += len(outcomes)
    without_solve = np.array(seconds)[np.diff(policies) == 0]  # each solve gives a new policy
    return Timing(ROUNDS / sum(seconds), BATCH / without_solve.mean(), shown / ROUNDS)


def write_log(traffic: Traffic, path: Path) -> None:
    """The same traffic, with an ad shown at random in each round."""
    shown = np.random.default_rng(2).integers(len(ADS), size=ROUNDS).tolist()
    with path.open("w") as file:
        for text, clicks, ad in zip(feature_text(traffic.features), traffic.clicks, shown, strict=True):
            example = [f"shared |s {text}", *(f"|a {name}" for name in ADS)]
            print(*labelled(example, ad, clicks[ad], 1 / len(ADS)), sep="\n", end="\n\n", file=file)


def time_driver(log: Path) -> float:
    """Given a file, a workspace predicts and learns through it in C++. The time of its parser's thread counts too."""
    began = time.process_time()
    workspace = Workspace(FLAGS, arg_list=["--data", str(log)])
    seconds = time.process_time() - began
    if workspace.get_weighted_examples() != ROUNDS:
        raise SystemExit(f"Vowpal Wabbit read {workspace.get_weighted_examples():,.0f} of {ROUNDS:,} rounds")
    workspace.finish()
    return ROUNDS / seconds


def report(name: str, repeats: np.ndarray, form: str) -> None:
    print(f"{name:46} {np.median(repeats):>7{form}} ({repeats.min():{form}} to {repeats.max():{form}})")


def main() -> None:
    traffic = generate()
    with TemporaryDirectory() as folder:
        log = Path(folder, "clicks.vw")
        write_log(traffic, log)
        # In turns, so that both sides of a ratio meet the same load on the machine.
        repeats = [(time_driver(log), *time_satchel(traffic)) for _ in range(REPEATS)]
    driver, whole_run, between_solves, share_shown = np.array(repeats).T
    print(f"Rounds per CPU second: the median of {REPEATS} repeats, and their range")
    report("Satchel, the whole run with its solves", whole_run, ",.0f")
    report("Satchel, between solves", between_solves, ",.0f")
    report("Vowpal Wabbit's C++ driver", driver, ",.0f")
    report("Satchel with its solves, over the driver", whole_run / driver, ".3f")
    report("Satchel between solves, over the driver", between_solves / driver, ".3f")
    solving = np.median(1 - whole_run / between_solves)
    print(f"Solves took {solving:.0%} of Satchel's time. It showed an ad in {share_shown[0]:.0%} of the rounds.")
