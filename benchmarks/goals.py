"""Objectives and constraints against known optima: python -m benchmarks.goals [court|objectives] [--solver NAME]."""

import argparse
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from satchel import Agent, Campaign, Decision
from satchel.demo.fairness import GAP_LIMIT, Fairness

BATCH, DELAY = 20, 100
SEEDS = range(1, 6)
OBJECTIVE_ROUNDS = 20_000
# A request comes from one of three regions. Each costs one crew's visit, and a specialist does better with hard ones.
REGION_SHARES = np.array([0.5, 0.3, 0.2])
REGION_CHANCES = np.array([0.9, 0.6, 0.45])
VISITS = 0.3  # a round


def play(
    agent: Agent, contexts: Sequence[dict[str, Any]], outcomes: Callable[[Decision], list[dict[str, Any]]]
) -> Agent:
    waiting = deque[list[dict[str, Any]]]()
    for first in range(0, len(contexts), BATCH):
        decisions = agent.decide(contexts[first : first + BATCH], now=0)
        waiting.append(
            [outcome for decision in decisions if decision.action != "none" for outcome in outcomes(decision)]
        )
        while waiting and (len(waiting) * BATCH > DELAY or first + BATCH >= len(contexts)):
            agent.observe(waiting.popleft(), now=0)
    return agent


def court(rounds: int, seed: int, solver: str) -> tuple[float, float, float]:
    """The expected reward a round of the actions taken, the largest gap, and the largest share of a budget used."""
    world, expected = Fairness(rounds, seed), []
    campaign = Campaign.model_validate(world.campaign("court").model_dump() | {"learner": {"solver": solver}})

    def outcomes(decision: Decision) -> list[dict[str, Any]]:
        expected.append(world.chance(int(decision.id), decision.action))
        return [outcome for _, outcome in world.outcomes(int(decision.id), decision.action)]

    status = play(Agent(campaign, seed), [world.context(number) for number in range(rounds)], outcomes).status()
    used = max(status.spent[name] / budget for name, budget in status.budgets.items())
    return sum(expected) / rounds, GAP_LIMIT - min(status.constraint_slack.values()), used


def regions(kind: str, rounds: int, seed: int, solver: str) -> float:
    """The share of the optimum: of the smallest region's mean for max_min, and of the geometric mean for log."""
    random, names = np.random.default_rng(seed), ["north", "south", "east"]
    region, hard = random.choice(3, rounds, p=REGION_SHARES), random.random(rounds) < 0.5
    fields = {
        "name": "regions",
        "horizon": rounds,
        "budgets": {"visits": VISITS * rounds},
        "actions": {crew: {"cost": {"visits": 1}} for crew in ("general", "specialist")},
        "values": {name: [0, 1] for name in names},
        "objective": {"kind": kind, "of": names},
        "learner": {"solver": solver},
    }
    noise = random.random(rounds).tolist()
    contexts = [
        {
            "id": number,
            "features": {"region": names[region[number]], "hard": bool(hard[number]), "noise": noise[number]},
        }
        for number in range(rounds)
    ]
    expected = np.zeros(3)

    def outcomes(decision: Decision) -> list[dict[str, Any]]:
        number = int(decision.id)
        chance = REGION_CHANCES[region[number]] * (1 if hard[number] == (decision.action == "specialist") else 0.4)
        expected[region[number]] += chance / rounds
        return [{"id": number, "values": {names[region[number]]: int(random.random() < chance)}, "final": True}]

    play(Agent(Campaign.model_validate(fields), seed), contexts, outcomes)
    # No region runs out of requests, so max_min equalises the three means and log equalises the visits.
    if kind == "max_min":
        return float(expected.min() / (VISITS / (1 / REGION_CHANCES).sum()))
    return float(np.prod(expected / (VISITS / 3 * REGION_CHANCES)) ** (1 / 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["objectives", "court"])
    parser.add_argument("--solver", default="barrier")
    parser.add_argument("--rounds", type=int, nargs="+", default=[10_000, 100_000], help="of the court problem")
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    for kind in ("max_min", "log") if "objectives" in options.parts else ():
        shares = [regions(kind, OBJECTIVE_ROUNDS, seed, options.solver) for seed in SEEDS[:3]]
        print(f"{kind}: {np.mean(shares):.3f} of the optimum (lowest {min(shares):.3f})", flush=True)
    for rounds in options.rounds if "court" in options.parts else ():
        reward, gap, used = np.array([court(rounds, seed, options.solver) for seed in SEEDS]).T
        print(
            f"court, {rounds:,} rounds: reward {reward.mean():.4f}, largest gap {gap.max():.4f}, "
            f"most of a budget {used.max():.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
