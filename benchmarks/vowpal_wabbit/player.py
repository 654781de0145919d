"""Vowpal Wabbit as a player under budgets. It keeps none itself, so it learns the reward less the priced cost."""

from collections import deque
from typing import NamedTuple

import numpy as np
from vowpalwabbit import Workspace

from benchmarks.players import Pacer, prepared
from benchmarks.scenarios import Scenario


class Setting(NamedTuple):
    exploration: str
    learning_rate: float
    interactions: str  # of the namespaces s (the context), a (the action's name) and f (the action's own features)
    pacer_step: float

    @property
    def flags(self) -> str:
        return f"{self.exploration} -l {self.learning_rate} {self.interactions}"


class Pending(NamedTuple):
    """A decision that waits for its outcome."""

    round: int
    action: int
    propensity: float


def feature_text(table: np.ndarray) -> list[str]:
    """Each row in Vowpal Wabbit's text format, where a zero is left out."""
    return [" ".join(f"x{i}:{value:.5g}" for i, value in enumerate(row) if value) for row in table.tolist()]


def examples_of(scenario: Scenario) -> list[list[str]]:
    """By round: the shared line, a line for each action, and one for none."""
    shared, own = prepared(scenario)
    return [
        [f"shared |s {context}", *(f"|a a{action} |f {text}" for action, text in enumerate(actions)), "|a none"]
        for context, *actions in zip(feature_text(shared), *map(feature_text, own), strict=True)
    ]


def labelled(example: list[str], action: int, reward: float, propensity: float) -> list[str]:
    """The label goes on the chosen action's line, and is a loss."""
    lines = example.copy()
    lines[1 + action] = f"0:{-reward:.6g}:{propensity:.6g} {lines[1 + action]}"
    return lines


class PacedVowpalWabbit:
    """Has the baseline's prepared features, pacer and budget guard. `examples` is `examples_of(scenario)`."""

    def __init__(self, scenario: Scenario, examples: list[list[str]], setting: Setting, seed: int) -> None:
        self._scenario, self._examples, self._max_reward = scenario, examples, scenario.reward.max()
        # Four times the default number of weights, so that few interactions collide.
        self._workspace = Workspace(f"--cb_explore_adf {setting.flags} -b 20 --random_seed {seed} --quiet")
        self._pacer = Pacer(scenario, setting.pacer_step)
        # The scenario was drawn from the same seed, and the choices must not follow its draws.
        self._random = np.random.default_rng(seed).spawn(1)[0]
        self._batches = deque[list[Pending]]()

    def decide(self, rounds: np.ndarray) -> np.ndarray:
        batch = [self._choose(number) for number in rounds.tolist()]
        self._batches.append(batch)
        return np.array([pending.action for pending in batch])

    def observe(self, rounds: np.ndarray, actions: np.ndarray) -> None:
        scenario = self._scenario
        costs = scenario.cost[rounds, actions]
        priced = scenario.reward[rounds, actions] / self._max_reward - costs / scenario.rates @ self._pacer.prices
        by_round = dict(zip(rounds.tolist(), priced.tolist(), strict=True))
        for number, action, propensity in self._batches.popleft():
            reward = by_round.get(number, 0.0)  # it must also learn that none earns nothing
            self._workspace.learn(labelled(self._examples[number], action, reward, propensity))
        self._pacer.settle(actions, costs)

    def _choose(self, number: int) -> Pending:
        # The small addend leaves a choice when the guard bars every action that had a chance.
        chances = np.array(self._workspace.predict(self._examples[number])) + 1e-9
        chances[:-1] *= self._pacer.affordable()
        bounds = chances.cumsum()
        action = int(bounds.searchsorted(self._random.random() * bounds[-1], side="right"))
        self._pacer.hold(action)
        return Pending(number, action, chances[action] / bounds[-1])
