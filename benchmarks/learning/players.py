"""Plays an easy problem with Satchel, or with the table of counts that it must not lose to."""

import warnings
from collections import deque
from typing import Any

import numpy as np

from benchmarks.learning.problems import ROUNDS, EasyProblem
from satchel import Agent, Campaign
from satchel.learning.arrays import Ints


class Satchel:
    """Default settings, through the public interface. The action after the last is none."""

    def __init__(self, problem: EasyProblem) -> None:
        self._problem, fields = problem, problem.campaign()
        self._agent = Agent(Campaign.model_validate(fields), problem.seed)
        self._numbers = {name: number for number, name in enumerate([*fields["actions"], "none"])}

    def decide(self, rounds: Ints, now: int) -> Ints:
        kinds = zip(rounds.tolist(), self._problem.kind[rounds].tolist(), strict=True)
        contexts = [{"id": f"round-{number}", "features": {"kind": f"kind-{kind}"}} for number, kind in kinds]
        return np.array([self._numbers[decision.action] for decision in self._agent.decide(contexts, now)])

    def observe(self, rounds: Ints, actions: Ints, now: int) -> None:
        """A round whose reward is lost still gets its bill, and stays open until its window ends."""
        problem, outcomes = self._problem, []
        is_billed = problem.settings.budget != "none" and problem.settings.costs == "learned"
        for number, action in zip(rounds.tolist(), actions.tolist(), strict=True):
            outcome: dict[str, Any] = {"cost": {"usd": float(problem.cost[number, action])}} if is_billed else {}
            if not problem.is_lost[number]:
                outcome |= {"reward": float(problem.reward[number, action]), "final": True}
            if outcome:
                outcomes.append({"id": f"round-{number}", **outcome})
        self._agent.observe(outcomes, now)


class CountTable:
    """Mean rewards by kind and action, with a bonus for few tries, less a price that follows the overspend."""

    BONUS, RANDOM_SHARE, PRICE_STEP = 1.0, 0.03, 0.1

    def __init__(self, problem: EasyProblem) -> None:
        self._problem, self._random = problem, np.random.default_rng([problem.seed, 1])
        self._tries, self._earned, self._billed = np.zeros((3, problem.settings.kinds, problem.settings.actions))
        self._price, self._left, self._period = 0.0, problem.amount, 0

    def decide(self, rounds: Ints, now: int) -> Ints:
        problem, none = self._problem, self._problem.settings.actions
        if now // problem.period > self._period:
            self._left, self._period = problem.amount, now // problem.period
        usual = (self._earned.sum() + 1) / (self._tries.sum() + 2)
        hoped = (self._earned + usual) / (self._tries + 1) + self.BONUS * np.sqrt(usual / (self._tries + 1))
        costs = self._billed.sum(axis=0) / np.maximum(self._tries.sum(axis=0), 1)
        scores = np.c_[hoped - self._price * usual * costs / problem.mean_cost.mean(), np.zeros(len(hoped))]
        actions = scores.argmax(axis=1)[problem.kind[rounds]]
        is_random = self._random.random(len(rounds)) < self.RANDOM_SHARE
        actions[is_random] = self._random.integers(none, size=is_random.sum())
        if problem.settings.budget != "none":
            self._pay(rounds, actions, problem.period - now % problem.period)
        return actions

    def _pay(self, rounds: Ints, actions: Ints, rounds_left: int) -> None:
        """Turns what it cannot afford into none. It pays each bill at once, so no holds get in its way."""
        problem, none, before = self._problem, self._problem.settings.actions, self._left
        for place, (number, action) in enumerate(zip(rounds, actions, strict=True)):
            if action < none and problem.max_cost[action] <= self._left:
                self._left -= problem.cost[number, action]
            else:
                actions[place] = none
        overspend = (before - self._left) / len(rounds) - before / rounds_left
        self._price = max(self._price + self.PRICE_STEP * min(overspend * problem.period / problem.amount, 2), 0)

    def observe(self, rounds: Ints, actions: Ints, now: int) -> None:
        problem = self._problem
        cells = problem.kind[rounds], actions
        np.add.at(self._tries, cells, 1)
        np.add.at(self._earned, cells, problem.reward[rounds, actions] * ~problem.is_lost[rounds])
        np.add.at(self._billed, cells, problem.cost[rounds, actions])


def share_of_optimum(problem: EasyProblem, player: Satchel | CountTable) -> float:
    """The expected reward of the actions taken, so that only the luck of learning is left in it."""
    settings, earned, spent = problem.settings, 0.0, np.zeros(ROUNDS // problem.period)
    waiting = deque[tuple[Ints, Ints]]()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "learning is stuck")  # it is, while nothing earns
        for now in range(0, ROUNDS, settings.batch):
            rounds = np.arange(now, now + settings.batch)
            actions = player.decide(rounds, now)
            waiting.append(acted := (rounds[actions < settings.actions], actions[actions < settings.actions]))
            earned += problem.mean_reward[acted].sum()
            spent[now // problem.period] += problem.cost[acted].sum()
            if len(waiting) > settings.delay:
                player.observe(*waiting.popleft(), now)
    if spent.max() > problem.amount + 1e-6:
        raise AssertionError(f"{type(player).__name__} passed the budget of problem {problem.seed}: {spent}")
    return float(earned / problem.optimum())
