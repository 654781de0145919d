"""A simulated gateway that routes prompts among language models. Every expected reward and cost is known.

A reward of 1 is an accepted answer. The local model uses GPU time, and the hosted ones cost dollars.
Each model is good at some tasks only, so a policy that ignores the context cannot do well.
"""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from satchel.contract.campaign.definition import Campaign
from satchel.core.status import Status
from satchel.demo.scenario import ComparisonRow
from satchel.learning.arrays import Floats, Ints

MODELS = ("local", "coder", "medium", "large")
RESOURCES = ("usd", "gpu_seconds")
TASKS = ("chat", "code", "math", "translate", "summarise")
_TASK_SHARES = (0.3, 0.2, 0.15, 0.15, 0.2)
_ACCEPTANCE_RATES = np.array(  # (tasks, models), for a prompt of medium length
    [
        [0.86, 0.25, 0.88, 0.92],
        [0.10, 0.90, 0.35, 0.91],
        [0.05, 0.25, 0.20, 0.88],
        [0.20, 0.05, 0.90, 0.92],
        [0.62, 0.15, 0.80, 0.90],
    ]
)
_LENGTHS = np.geomspace(200, 2000, 24).round()
_LOSS_BY_LENGTH = np.array([0.12, 0.04, 0.04, 0.0])  # (models,): acceptance lost from medium to longest
_USD_PER_TOKEN = np.array([0, 2e-6, 3e-6, 15e-6])
_GPU_SECONDS = np.array([0.2, 0, 0, 0])
_MAX_COST_FACTOR = 1.3  # an answer's cost varies by up to this factor of its mean
_BUDGET_PER_ROUND = np.array([0.002, 0.08])


class Routing:
    """Rewards have the shape (rounds, models), and costs (rounds, models, resources)."""

    introduction = "Satchel starts knowing only the budgets and each model's highest cost."

    def __init__(self, rounds: int, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.rounds = rounds
        self._task = random.choice(len(TASKS), rounds, p=_TASK_SHARES)
        self._length = random.integers(len(_LENGTHS), size=rounds)
        self._plan = random.choice(["free", "pro"], rounds)
        relative_length = np.linspace(-1, 1, len(_LENGTHS))[self._length, None]
        self._mean_reward = np.clip(_ACCEPTANCE_RATES[self._task] - relative_length * _LOSS_BY_LENGTH, 0.01, 0.99)
        usd = _LENGTHS[self._length, None] * _USD_PER_TOKEN
        self._mean_cost = np.stack([usd, np.broadcast_to(_GPU_SECONDS, usd.shape)], axis=2)
        self._reward = random.random((rounds, 1)) < self._mean_reward
        self._cost = self._mean_cost.copy()
        self._cost[:, :, 0] = (usd * random.uniform(2 - _MAX_COST_FACTOR, _MAX_COST_FACTOR, (rounds, 1))).round(6)
        self._max_cost = np.c_[(_LENGTHS[-1] * _MAX_COST_FACTOR * _USD_PER_TOKEN).round(6), _GPU_SECONDS]
        self.budgets: Floats = (_BUDGET_PER_ROUND * rounds).round(6)
        self._random = random

    def campaign(self, name: str) -> Campaign:
        actions = {
            model: {"max_cost": {"usd": usd}} if usd else {"cost": {"gpu_seconds": gpu_seconds}}
            for model, (usd, gpu_seconds) in zip(MODELS, self._max_cost.tolist(), strict=True)
        }
        budgets = dict(zip(RESOURCES, self.budgets.tolist(), strict=True))
        return Campaign.model_validate({"name": name, "horizon": self.rounds, "budgets": budgets, "actions": actions})

    def context(self, number: int) -> dict[str, Any]:
        task, tokens = TASKS[self._task[number]], int(_LENGTHS[self._length[number]])
        return {
            "id": str(number),
            "features": {"task": task, "tokens": tokens, "plan": str(self._plan[number])},
        }

    def outcomes(self, number: int, action: str) -> list[tuple[int, dict[str, Any]]]:
        """The bill and the user's verdict come from two systems, so each has a separate delay."""
        model = MODELS.index(action)
        usd = float(self._cost[number, model, 0])
        bill = {"id": str(number), "cost": {"usd": usd} if usd else {}, "final": "cost"}
        verdict = {"id": str(number), "reward": int(self._reward[number, model]), "final": "reward"}
        return [(int(self._random.integers(10, 60)), bill), (int(self._random.integers(20, 150)), verdict)]

    def columns(self) -> list[str]:
        return [f"{name} of {budget:,g}" for name, budget in zip(RESOURCES, self.budgets, strict=True)]

    def comparison(self, status: Status) -> dict[str, ComparisonRow]:
        results = {
            "random": self.random_policy(),
            "greedy, unpaced": self.greedy_policy(),
            "best blind mix": self.best_blind_policy(),
            "Satchel": (status.reward, np.array(list(status.spent.values()))),
            "optimum": self.optimum(),
        }
        return {name: [reward, *spent.tolist()] for name, (reward, spent) in results.items()}

    def random_policy(self) -> tuple[float, Floats]:
        """The reward and spend of picking any model that still fits the budgets."""
        return self._play(np.random.default_rng(0).random(self._mean_reward.shape))

    def greedy_policy(self) -> tuple[float, Floats]:
        """The reward and spend of always picking the best model that still fits, with no pacing."""
        return self._play(self._mean_reward)

    def _play(self, preference: Floats) -> tuple[float, Floats]:
        earned = 0.0
        spent = np.zeros(len(RESOURCES))
        for number in range(self.rounds):
            fits = (spent + self._max_cost <= self.budgets + 1e-9).all(axis=1)
            if not fits.any():
                break
            model = np.where(fits, preference[number], -1).argmax()
            earned += self._reward[number, model]
            spent += self._cost[number, model]
        return float(earned), spent

    def optimum(self) -> tuple[float, Floats]:
        """The expected reward and spend of the best policy within the budgets."""
        return self._best_by(self._task * len(_LENGTHS) + self._length)

    def best_blind_policy(self) -> tuple[float, Floats]:
        """The expected reward and spend of the best policy that ignores the context."""
        return self._best_by(np.zeros(self.rounds, int))

    def _best_by(self, group: Ints) -> tuple[float, Floats]:
        """Solve a linear programme for the share of each group's rounds that goes to each model.

        `group` has the shape (rounds,), and holds the number of each round's group.
        """
        groups = int(group.max()) + 1
        reward = np.zeros((groups, len(MODELS)))
        cost = np.zeros((groups, len(MODELS), len(RESOURCES)))
        np.add.at(reward, group, self._mean_reward)
        np.add.at(cost, group, self._mean_cost)
        usage = cost.reshape(-1, len(RESOURCES)).T
        limits = np.vstack([usage, np.repeat(np.eye(groups), len(MODELS), axis=1)])
        shares = linprog(-reward.ravel(), limits, np.r_[self.budgets, np.ones(groups)]).x
        assert shares is not None  # doing nothing is always feasible
        return float(reward.ravel() @ shares), usage @ shares
