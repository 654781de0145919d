"""Satchel, and the simple baseline that it is judged beside."""

from typing import Any, Protocol

import numpy as np

from benchmarks.scenarios import Scenario
from satchel import Agent, Campaign
from satchel.learning.arrays import Floats, Ints

BATCH = 20


class Player(Protocol):
    """Decides a batch at a time, and later observes the rounds that acted. The action after the last is none."""

    def decide(self, rounds: Ints) -> Ints: ...
    def observe(self, rounds: Ints, actions: Ints) -> None: ...


class Satchel:
    """Default settings and raw features, through the public interface."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario = scenario
        fixed = scenario.cost.min(axis=0) == scenario.max_cost
        actions: dict[str, Any] = {f"a{action}": {"cost": {}, "max_cost": {}} for action in range(len(fixed))}
        for action, resource in zip(*np.nonzero(scenario.max_cost), strict=True):
            kind = "cost" if fixed[action, resource] else "max_cost"
            actions[f"a{action}"][kind][f"r{resource}"] = scenario.max_cost[action, resource]
        self._budgets = {f"r{resource}": budget for resource, budget in enumerate(scenario.budgets.tolist())}
        limits = {"horizon": len(scenario.contexts), "max_reward": scenario.reward.max(), "budgets": self._budgets}
        self._agent = Agent(Campaign.model_validate({"name": "benchmark", "actions": actions, **limits}), seed)
        self._names = [*actions, "none"]

    def decide(self, rounds: Ints) -> Ints:
        contexts = [{"id": str(number), **self._scenario.contexts[number]} for number in rounds]
        return np.array([self._names.index(decision.action) for decision in self._agent.decide(contexts, now=0)])

    def observe(self, rounds: Ints, actions: Ints) -> None:
        rewards, costs = self._scenario.reward[rounds, actions].tolist(), self._scenario.cost[rounds, actions].tolist()
        outcomes = [
            {"id": str(number), "reward": reward, "cost": dict(zip(self._budgets, cost, strict=True)), "final": True}
            for number, reward, cost in zip(rounds, rewards, costs, strict=True)
        ]
        self._agent.observe(outcomes, now=0)


def _table(rows: list[dict[str, Any]]) -> Floats:
    """Standardised numbers and one-hot categories, prepared from the whole run as no live learner could."""
    columns = [np.ones((len(rows), 1))]
    for key in rows[0]:
        values = np.array([row[key] for row in rows]).reshape(len(rows), -1)
        is_text = values.dtype.kind == "U"
        columns.append(values == np.unique(values) if is_text else (values - values.mean(axis=0)) / values.std(axis=0))
    return np.hstack(columns, dtype=float)


def prepared(scenario: Scenario) -> tuple[Floats, list[Floats]]:
    """Tables by round: the context's features, after a column of ones, and each action's own."""
    contexts = scenario.contexts
    own = [
        _table([context.get("action_features", {}).get(f"a{action}", {}) for context in contexts])[:, 1:]
        for action in range(len(scenario.max_cost))
    ]
    return _table([context["features"] for context in contexts]), own


class Pacer:
    """A budget guard, and prices that follow the overspend by dual descent. A price is for a round's even share."""

    def __init__(self, scenario: Scenario, step: float) -> None:
        rounds, _, resources = scenario.cost.shape
        self.prices, self._step = np.zeros(resources), step / rounds**0.5
        self._max_cost, self._rates = scenario.max_cost, scenario.rates
        self._free, self._unspent, self._rounds_left = scenario.budgets, scenario.budgets, rounds

    def affordable(self) -> np.ndarray:
        return (self._max_cost <= self._free).all(axis=1)

    def hold(self, action: int) -> None:
        self._free = self._free - self._max_cost[action : action + 1].sum(axis=0)  # the slice is empty for none

    def settle(self, actions: Ints, costs: Floats) -> None:
        """Takes the rounds of one batch that acted."""
        self._free = self._free + (self._max_cost[actions] - costs).sum(axis=0)
        allowance = self._unspent * BATCH / self._rounds_left
        self.prices = np.maximum(self.prices + self._step * (costs.sum(axis=0) - allowance) / self._rates, 0)
        self._unspent, self._rounds_left = self._unspent - costs.sum(axis=0), self._rounds_left - BATCH


class Baseline:
    """LinUCB on the priced reward, under the pacer."""

    def __init__(self, scenario: Scenario, optimism: float, step: float) -> None:
        self._scenario, self._optimism = scenario, optimism
        _, actions, resources = scenario.cost.shape
        shared, own = prepared(scenario)
        self._inputs = np.array([np.hstack([shared, table]) for table in own])
        width = self._inputs.shape[2]
        self._gram = np.tile(np.eye(width), (actions, 1, 1))
        self._moments = np.zeros((actions, width, 1 + resources))
        self._pacer, self._max_reward = Pacer(scenario, step), scenario.reward.max()

    def decide(self, rounds: Ints) -> Ints:
        inputs = self._inputs[:, rounds]
        leverage = inputs @ np.linalg.inv(self._gram)
        means = np.maximum(leverage @ self._moments, 0)
        bonus = self._optimism * np.sqrt((leverage * inputs).sum(axis=2))
        chosen = []
        for scores in (means[:, :, 0] + bonus - means[:, :, 1:] @ self._pacer.prices).T:
            action = int(np.r_[np.where(self._pacer.affordable(), scores, -1), 0].argmax())
            self._pacer.hold(action)
            chosen.append(action)
        return np.array(chosen)

    def observe(self, rounds: Ints, actions: Ints) -> None:
        scenario = self._scenario
        costs, inputs = scenario.cost[rounds, actions], self._inputs[actions, rounds]
        outcomes = np.c_[scenario.reward[rounds, actions] / self._max_reward, costs / scenario.rates]
        np.add.at(self._gram, actions, inputs[:, :, None] * inputs[:, None])
        np.add.at(self._moments, actions, inputs[:, :, None] * outcomes[:, None])
        self._pacer.settle(actions, costs)
