"""A simulated gateway whose contexts name each prompt's task. Every expected reward and cost is known.

A reward of 1 is an accepted answer. The local model uses GPU time, and the hosted ones cost dollars.
Each model is good at some tasks only, so a policy that ignores the context cannot do well.
"""

from typing import Any

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.demo.baselines import best_mix
from satchel.learning.arrays import Floats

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


class TaskRouting:
    """Rewards have the shape (rounds, models), and costs (rounds, models, resources)."""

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

    def optimum(self) -> float:
        """The expected reward of the best policy within the budgets."""
        group = self._task * len(_LENGTHS) + self._length
        return best_mix(group, self._mean_reward, self._mean_cost, self.budgets, must_act=False)[0]
