"""The comparison with Vowpal Wabbit means little unless that player learns and paces."""

import numpy as np

from benchmarks.reward import optimum, play
from benchmarks.scenarios import Scenario, catalogue
from benchmarks.vowpal_wabbit.player import PacedVowpalWabbit, examples_of
from benchmarks.vowpal_wabbit.reward import START


def best_blind_reward(scenario: Scenario) -> float:
    """The optimum of the same problem with every round made the average one, so that no context tells."""
    reward, cost = scenario.mean_reward.mean(axis=0, keepdims=True), scenario.mean_cost.mean(axis=0, keepdims=True)
    return optimum(Scenario([{}], reward, cost, reward, cost, scenario.rates))[0]


def test_paced_vowpal_wabbit_keeps_its_budget_and_beats_every_blind_policy() -> None:
    scenario = catalogue(seed=1, rounds=4000)
    run = play(scenario, PacedVowpalWabbit(scenario, examples_of(scenario), START, seed=1), best_blind_reward(scenario))
    assert run.shares.mean() > 1.15
    assert 0.85 < run.spent[-1, 0] <= 1
    # Without prices, the guard alone would keep the budget by spending it all early.
    assert np.abs(run.spent[:, 0] - np.linspace(0, 1, 4000)).max() < 0.2
