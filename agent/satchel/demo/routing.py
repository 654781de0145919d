"""A simulated gateway that routes requests among language models, with every expectation known.

A reward of 1 is an accepted answer. The local model draws on GPU time and the hosted ones on dollars.
Each model is good at some tasks only, so a policy that ignores the request cannot do well.
"""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from satchel.contract.campaign.definition import Campaign
from satchel.core.status import Status
from satchel.demo.scenario import Figures
from satchel.learning.arrays import Floats, Ints

MODELS = ("local", "coder", "medium", "large")
RESOURCES = ("usd", "gpu_seconds")
TASKS = ("chat", "code", "math", "translate", "summarise")
_TASK_SHARES = (0.3, 0.2, 0.15, 0.15, 0.2)
_ACCEPTED = np.array(  # by task and model, for a request of middling length
    [
        [0.86, 0.25, 0.88, 0.92],
        [0.10, 0.90, 0.35, 0.91],
        [0.05, 0.25, 0.20, 0.88],
        [0.20, 0.05, 0.90, 0.92],
        [0.62, 0.15, 0.80, 0.90],
    ]
)
_LENGTHS = np.geomspace(200, 2000, 24).round()
_LOSS_BY_LENGTH = np.array([0.12, 0.04, 0.04, 0.0])  # from the middling length to the longest
_USD_PER_TOKEN = np.array([0, 2e-6, 3e-6, 15e-6])
_GPU_SECONDS = np.array([0.2, 0, 0, 0])
_WORDIEST = 1.3  # an answer's cost varies by up to this factor of its mean
_BUDGET_PER_ROUND = np.array([0.002, 0.08])


class Routing:
    """Arrays run over rounds, then models, then resources."""

    introduction = "Satchel starts knowing only the budgets and each model's highest cost."

    def __init__(self, rounds: int, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.rounds = rounds
        self._task = random.choice(len(TASKS), rounds, p=_TASK_SHARES)
        self._length = random.integers(len(_LENGTHS), size=rounds)
        self._plan = random.choice(["free", "pro"], rounds)
        stretch = np.linspace(-1, 1, len(_LENGTHS))[self._length, None]
        self._mean_reward = np.clip(_ACCEPTED[self._task] - stretch * _LOSS_BY_LENGTH, 0.01, 0.99)
        usd = _LENGTHS[self._length, None] * _USD_PER_TOKEN
        self._mean_cost = np.stack([usd, np.broadcast_to(_GPU_SECONDS, usd.shape)], axis=2)
        self._reward = random.random((rounds, 1)) < self._mean_reward
        self._cost = self._mean_cost.copy()
        self._cost[:, :, 0] = (usd * random.uniform(2 - _WORDIEST, _WORDIEST, (rounds, 1))).round(6)
        self._max_cost = np.c_[(_LENGTHS[-1] * _WORDIEST * _USD_PER_TOKEN).round(6), _GPU_SECONDS]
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
        """The bill and the user's verdict come from two systems, each after its own number of rounds."""
        model = MODELS.index(action)
        usd = float(self._cost[number, model, 0])
        bill = {"id": str(number), "cost": {"usd": usd} if usd else {}, "final": "cost"}
        verdict = {"id": str(number), "reward": int(self._reward[number, model]), "final": "reward"}
        return [(int(self._random.integers(10, 60)), bill), (int(self._random.integers(20, 150)), verdict)]

    def columns(self) -> list[str]:
        return [f"{name} of {budget:,g}" for name, budget in zip(RESOURCES, self.budgets, strict=True)]

    def comparison(self, status: Status) -> dict[str, Figures]:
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
        """The same for the truly best model that still fits, with no thought for the pace."""
        return self._play(self._mean_reward)

    def _play(self, preference: Floats) -> tuple[float, Floats]:
        earned, spent = 0.0, np.zeros(len(RESOURCES))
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
        """The same among policies that do not look at the request."""
        return self._best_by(np.zeros(self.rounds, int))

    def _best_by(self, group: Ints) -> tuple[float, Floats]:
        """A linear programme over the share of each group's requests that goes to each model."""
        groups = int(group.max()) + 1
        reward, cost = np.zeros((groups, len(MODELS))), np.zeros((groups, len(MODELS), len(RESOURCES)))
        np.add.at(reward, group, self._mean_reward)
        np.add.at(cost, group, self._mean_cost)
        usage = cost.reshape(-1, len(RESOURCES)).T
        limits = np.vstack([usage, np.repeat(np.eye(groups), len(MODELS), axis=1)])
        shares = linprog(-reward.ravel(), limits, np.r_[self.budgets, np.ones(groups)]).x
        assert shares is not None  # doing nothing is always feasible
        return float(reward.ravel() @ shares), usage @ shares
