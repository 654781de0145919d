"""Reward under budget, as a share of the best policy's: python -m benchmarks.reward [SCENARIO...] [--plot FILE]."""

import argparse
from collections import deque
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from benchmarks.players import BATCH, Baseline, Player, Satchel
from benchmarks.scenarios import SCENARIOS, Scenario
from satchel.learning.arrays import Floats

DELAY = 100  # rounds
SEEDS = (1, 2, 3)
TUNING_SEED = 0
BASELINE_GRID = list(product((0.01, 0.03, 0.1, 0.3, 1.0), (0.003, 0.01, 0.05, 0.25)))
CURVE_POINTS = 25


class Run(NamedTuple):
    shares: Floats  # by round: the expected reward of the action taken, over the optimum's mean
    spent: Floats  # rounds by resources: the share of the budget used so far


def optimum(scenario: Scenario) -> tuple[float, Floats]:
    """The best policy's reward a round, and its prices: the lowest point of a convex bound, by cutting planes."""
    rounds, _, resources = scenario.cost.shape
    rewards = np.c_[scenario.mean_reward, np.zeros(rounds)]
    costs = np.concatenate([scenario.mean_cost / scenario.rates, np.zeros((rounds, 1, resources))], axis=1)
    prices, slopes, heights = np.zeros(resources), [], []
    while True:
        best = np.arange(rounds), (rewards - costs @ prices).argmax(axis=1)
        slopes.append(np.r_[1 - costs[best].mean(axis=0), -1])
        heights.append(rewards[best].mean())
        bound = heights[-1] + slopes[-1][:-1] @ prices
        lowest = linprog(np.r_[np.zeros(resources), 1], np.array(slopes), -np.array(heights), bounds=(0, rewards.max()))
        assert lowest.x is not None
        if bound - lowest.x[-1] < 1e-6 * bound:
            return float(bound), prices
        prices = lowest.x[:-1]


def play(scenario: Scenario, player: Player, best: float) -> Run:
    rounds, none, resources = scenario.cost.shape
    earned, spent, waiting = np.zeros(rounds), np.zeros((rounds, resources)), deque[tuple[np.ndarray, np.ndarray]]()
    for first in range(0, rounds, BATCH):
        batch = np.arange(first, min(first + BATCH, rounds))
        actions = player.decide(batch)
        waiting.append(acted := (batch[actions < none], actions[actions < none]))
        earned[acted[0]], spent[acted[0]] = scenario.mean_reward[acted], scenario.cost[acted]
        if len(waiting) * BATCH > DELAY:
            player.observe(*waiting.popleft())
    run = Run(earned / best, spent.cumsum(axis=0) / scenario.budgets)
    if run.spent.max() > 1 + 1e-9:
        raise SystemExit(f"{type(player).__name__} passed a budget: {run.spent[-1]}")
    return run


def compare(name: str) -> dict[str, list[Run]]:
    """The baseline plays at its best setting for the scenario, chosen on another seed."""
    tuning = SCENARIOS[name](TUNING_SEED)
    setting = max(BASELINE_GRID, key=lambda setting: play(tuning, Baseline(tuning, *setting), 1).shares.sum())
    runs: dict[str, list[Run]] = {"Satchel": [], "baseline": []}
    for seed in SEEDS:
        scenario = SCENARIOS[name](seed)
        best, prices = optimum(scenario)
        shares, spent = play(scenario, Satchel(scenario, seed), best)
        runs["Satchel"].append(Run(shares, spent[:, prices > 0.01 * best]))  # of the budgets that bind
        runs["baseline"].append(play(scenario, Baseline(scenario, *setting), best))
    return runs


def plot(results: dict[str, dict[str, list[Run]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.6 * len(results), 2.9), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (name, by_player) in zip(panels, results.items(), strict=True):
        for player, runs in by_player.items():
            shares = np.mean([run.shares for run in runs], axis=0)
            stretches = np.array_split(np.arange(len(shares)), CURVE_POINTS)
            panel.plot([s.mean() for s in stretches], [shares[s].mean() for s in stretches], label=player)
        panel.axhline(1, color="grey", linewidth=0.8, linestyle=":")
        panel.set(title=name, xlabel="round", ylim=(0.4, 1.1))
    panels[0].set_ylabel("reward over the optimum's")
    panels[0].legend(loc="lower right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SCENARIOS), help=", ".join(SCENARIOS))
    parser.add_argument("--plot", type=Path, help="write the learning curves to this PNG")
    options = parser.parse_args()
    print("scenario    Satchel  baseline  least spent  furthest from even pace")
    results, shortfalls = {}, np.zeros(2)
    for name in options.names:
        results[name] = compare(name)
        ours, theirs = (np.mean([run.shares.mean() for run in runs]) for runs in results[name].values())
        spent = np.hstack([run.spent for run in results[name]["Satchel"]])
        gap = np.abs(spent - np.linspace(0, 1, len(spent))[:, None]).max()
        print(f"{name:11} {ours:7.3f} {theirs:9.3f} {spent[-1].min():12.1%} {gap:24.1%}", flush=True)
        shortfalls += 1 - ours, 1 - theirs
    print(f"Satchel's total shortfall from the optimum is {shortfalls[0] / shortfalls[1]:.2f} of the baseline's.")
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
