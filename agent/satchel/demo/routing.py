"""A simulated gateway that must answer every prompt with a language model. Every expected reward and cost is known.

A reward of 1 is an accepted answer. The local model uses GPU time, and the hosted ones cost dollars, both in proportion
to the prompt's length. Each model is good at some tasks only. Satchel is not told the task: it gets the prompt's text.

Today the gateway sends everything to the medium model, and Satchel takes over in steps.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.campaign.rollout import SATCHEL
from satchel.core.status import Status
from satchel.demo.baselines import Result, best_mix, unpaced
from satchel.demo.prompts import TASKS, Prompts
from satchel.demo.scenario import ComparisonRow
from satchel.learning.arrays import Floats

MODELS = ("local", "coder", "medium", "large")
RESOURCES = ("usd", "gpu_seconds")
_TASK_SHARES = {"reply": 0.25, "summarise": 0.15, "review": 0.1, "translate": 0.2, "debug": 0.2, "prove": 0.1}
_ACCEPTANCE_RATES = {  # by model, for a prompt of medium length
    "reply": (0.86, 0.25, 0.88, 0.92),
    "summarise": (0.62, 0.15, 0.80, 0.90),
    "review": (0.10, 0.05, 0.25, 0.90),
    "translate": (0.20, 0.05, 0.90, 0.92),
    "debug": (0.10, 0.90, 0.35, 0.91),
    "prove": (0.05, 0.25, 0.20, 0.88),
}
_LENGTHS = np.geomspace(100, 600, 24).round()  # in characters
_LOSS_BY_LENGTH = np.array([0.12, 0.04, 0.04, 0.0])  # (models,): acceptance lost from medium to longest
_MAX_COST_PER_CHARACTER = np.array([[0, 7e-4], [6e-6, 0], [10e-6, 0], [50e-6, 0]])  # (models, resources)
_LEAST_BILL = 0.5  # as a share of max_cost. The bill depends on the answer's length, and GPU time does not
_BUDGET_PER_ROUND = np.array([0.0018, 0.08])
_BASELINE_MODEL = "medium"
_STEPS = {0.0: 0.0, 0.05: 0.1, 0.2: 0.9}  # the share, by how much of the run has passed


class Routing:
    """Rewards have the shape (rounds, models), and costs (rounds, models, resources)."""

    introduction = (
        f"Today every prompt goes to {_BASELINE_MODEL}. Satchel first only watches, then takes a tenth, then most.\n"
        "It sees only each prompt's text and its highest prices, and must serve them all."
    )

    def __init__(self, rounds: int, seed: int) -> None:
        random = self._random = np.random.default_rng(seed)
        self.rounds, self._prompts = rounds, Prompts(seed)
        self.shares: Mapping[int, float] = {round(passed * rounds): share for passed, share in _STEPS.items()}
        self._task = random.choice(len(TASKS), rounds, p=[_TASK_SHARES[task] for task in TASKS])
        self._length = random.integers(len(_LENGTHS), size=rounds)
        rates = np.array([_ACCEPTANCE_RATES[task] for task in TASKS])[self._task]
        relative_length = np.linspace(-1, 1, len(_LENGTHS))[self._length, None]
        self._mean_reward = np.clip(rates - relative_length * _LOSS_BY_LENGTH, 0.01, 0.99)
        self._reward = random.random((rounds, 1)) < self._mean_reward
        self._max_cost = (_LENGTHS[self._length, None, None] * _MAX_COST_PER_CHARACTER).round(6)
        self._mean_cost = self._max_cost * [(1 + _LEAST_BILL) / 2, 1]
        self._cost = (self._max_cost * random.uniform([_LEAST_BILL, 1], 1, (rounds, 1, 2))).round(6)
        self.budgets: Floats = (_BUDGET_PER_ROUND * rounds).round(6)

    def campaign(self, name: str) -> Campaign:
        return Campaign.model_validate(
            {
                "name": name,
                "horizon": self.rounds,
                "must_act": True,
                "budgets": dict(zip(RESOURCES, self.budgets.tolist(), strict=True)),
                "actions": _prices(self._max_cost.max(axis=0)),
                "rollout": {"baseline": _BASELINE_MODEL, "share": 0, "baseline_spending": "uncapped"},
            }
        )

    def context(self, number: int) -> dict[str, Any]:
        prompt = self._prompts.prompt(number, TASKS[self._task[number]], int(_LENGTHS[self._length[number]]))
        actions = [{"id": model, **price} for model, price in _prices(self._max_cost[number]).items()]
        return {"id": str(number), "features": {"prompt": prompt}, "actions": actions}

    def outcomes(self, number: int, action: str) -> list[tuple[int, dict[str, Any]]]:
        """The bill and the user's verdict come from two systems, so each has a separate delay."""
        model = MODELS.index(action)
        usd = float(self._cost[number, model, 0])
        bill = {"id": str(number), "cost": {"usd": usd} if usd else {}, "final": "cost"}
        verdict = {"id": str(number), "reward": int(self._reward[number, model]), "final": "reward"}
        return [(int(self._random.integers(10, 60)), bill), (int(self._random.integers(20, 150)), verdict)]

    def columns(self, status: Status) -> list[str]:
        return [*(f"{name}\nof {part:,.5g}" for name, part in _parts(status).items()), "unserved"]

    def comparison(self, status: Status, baseline_rounds: Sequence[int]) -> dict[str, ComparisonRow]:
        own, budgets = np.delete(np.arange(self.rounds), baseline_rounds), np.array(list(_parts(status).values()))
        means, tables = self._mean_reward[own], (self._reward[own], self._cost[own], self._max_cost[own], budgets)
        earned = status.reward - self._reward[list(baseline_rounds), MODELS.index(_BASELINE_MODEL)].sum()
        # The best policy knows each prompt's task and length, which are all that its results depend on.
        kinds = (self._task * len(_LENGTHS) + self._length)[own]
        results = {
            "random": unpaced(np.random.default_rng(0).random(means.shape), *tables),
            "greedy, unpaced": unpaced(means, *tables),
            "best blind mix": best_mix(0 * kinds, means, self._mean_cost[own], budgets, must_act=True),
            "Satchel": Result(earned, np.array(list(status.spent.values())), status.decisions[NO_ACTION]),
            "optimum": best_mix(kinds, means, self._mean_cost[own], budgets, must_act=True),
        }
        return {name: [reward, *spent.tolist(), unserved] for name, (reward, spent, unserved) in results.items()}


def _parts(status: Status) -> dict[str, float]:
    """Satchel's parts of the budgets."""
    assert status.rollout
    return status.rollout.groups[SATCHEL].budgets


def _prices(max_costs: Floats) -> dict[str, dict[str, dict[str, float]]]:
    """By model: its `cost` or `max_cost`. `max_costs` has the shape (models, resources)."""
    return {
        model: {"max_cost": {"usd": usd}} if usd else {"cost": {"gpu_seconds": gpu_seconds}}
        for model, (usd, gpu_seconds) in zip(MODELS, max_costs.tolist(), strict=True)
    }
