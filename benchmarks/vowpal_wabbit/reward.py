"""Reward under budget, with the problems, protocol and optimum of `benchmarks.reward`."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.players import Satchel
from benchmarks.reward import SEEDS, TUNING_SEED, optimum, play
from benchmarks.scenarios import SCENARIOS, Scenario
from benchmarks.vowpal_wabbit.player import PacedVowpalWabbit, Setting, examples_of

START = Setting("--squarecb --gamma_scale 30", learning_rate=0.5, interactions="-q sa -q sf", pacer_step=0.05)
GRID: dict[str, tuple[Any, ...]] = {
    "interactions": ("-q sf", "-q sa -q sf", "-q sa -q sf --cubic ssa"),
    "pacer_step": (0.0015, 0.005, 0.015, 0.05, 0.15),
    "learning_rate": (0.05, 0.15, 0.5, 1.5, 5, 15),
    "exploration": (
        *(f"--squarecb --gamma_scale {scale}" for scale in (10, 30, 100, 300, 1000)),
        "--regcbopt --mellowness 0.001 --cb_min_cost -1 --cb_max_cost 1",
        "--cover 3 --psi 0.1 --nounif",
    ),
}
SWEEPS = 2
TUNED = Path(__file__).with_name("tuned.json")  # by scenario: the setting that `tune` found


def tune(scenario: Scenario) -> Setting:
    """Searches the grid along one axis at a time, as playing all of it would take hours."""
    examples = examples_of(scenario)

    @cache
    def earned(setting: Setting) -> float:
        return float(play(scenario, PacedVowpalWabbit(scenario, examples, setting, TUNING_SEED), 1).shares.sum())

    best = START
    for axis in [*GRID] * SWEEPS:
        best = max((best._replace(**{axis: value}) for value in GRID[axis]), key=earned)
    return best


def tune_all() -> None:
    settings = {}
    for name, make in SCENARIOS.items():
        settings[name] = tune(make(TUNING_SEED))._asdict()
        print(f"Tuned for {name}: {settings[name]}", flush=True)
    TUNED.write_text(json.dumps(settings, indent=2) + "\n")


def judge(scenario: Scenario, setting: Setting, seed: int) -> tuple[float, float]:
    """Satchel's share of the optimum, and Vowpal Wabbit's."""
    best, _ = optimum(scenario)
    ours = play(scenario, Satchel(scenario, seed), best)
    theirs = play(scenario, PacedVowpalWabbit(scenario, examples_of(scenario), setting, seed), best)
    return float(ours.shares.mean()), float(theirs.shares.mean())


def summary(shares: np.ndarray) -> str:
    return f"{shares.mean():.3f} ({shares.min():.3f} to {shares.max():.3f})"


def main() -> None:
    print(f"Share of the optimum: the mean of {len(SEEDS)} seeds, and their range")
    print(f"{'scenario':11} {'Satchel':23} {'Vowpal Wabbit':23} its pacer's step and flags")
    tuned, shortfalls = json.loads(TUNED.read_text()), np.zeros(2)
    for name, make in SCENARIOS.items():
        setting = Setting(**tuned[name])
        ours, theirs = np.array([judge(make(seed), setting, seed) for seed in SEEDS]).T
        print(f"{name:11} {summary(ours):23} {summary(theirs):23} {setting.pacer_step:<6} {setting.flags}", flush=True)
        shortfalls += 1 - ours.mean(), 1 - theirs.mean()
    print(f"Satchel's total shortfall from the optimum is {shortfalls[0] / shortfalls[1]:.2f} of Vowpal Wabbit's.")
