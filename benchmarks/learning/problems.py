"""Easy problems drawn from a seed: a few kinds of request, a few actions, and at most one budget and one event."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linprog

ROUNDS = 3000  # one a second
PERIOD = 600  # every batch size divides it, so no batch lies in two periods
WINDOW = 200  # longer than any delay
EVENTS = ("outage", "death", "late start", "swap")


@dataclass(frozen=True)
class Settings:
    actions: int
    kinds: int
    rewards: str  # noisy, rare or steady
    budget: str  # none, horizon or renewing
    budget_share: float  # of what acting at random in every round would cost
    costs: str  # fixed or learned
    looseness: float  # a learned cost's max_cost over the action's largest bill
    batch: int
    delay: int  # in batches
    lost: float  # the share of rewards that are never reported
    event: str  # none, or one of EVENTS

    @classmethod
    def drawn(cls, random: np.random.Generator) -> "Settings":
        def one_of(*options: Any) -> Any:
            return options[random.integers(len(options))]

        return cls(
            actions=one_of(*range(1, 9)),
            kinds=one_of(1, 2, 3, 4),
            rewards=one_of("noisy", "rare", "steady"),
            budget=one_of("none", "horizon", "renewing"),
            budget_share=one_of(0.2, 0.4, 0.7, 1.5),
            costs=one_of("fixed", "learned"),
            looseness=one_of(1, 2, 4),
            batch=one_of(20, 25, 30, 40, 50),
            delay=one_of(0, 0, 1, 3),
            lost=one_of(0, 0, 0.1, 0.3),
            event=one_of("none", one_of(*EVENTS)),
        )


class EasyProblem:
    """Tables run over rounds, then actions. `chosen` overrides settings that the seed would draw."""

    def __init__(self, seed: int, **chosen: Any) -> None:
        random = np.random.default_rng(seed)
        self.seed, self.settings = seed, replace(Settings.drawn(random), **chosen)
        settings = self.settings
        self.kind = random.choice(settings.kinds, ROUNDS, p=random.dirichlet(np.full(settings.kinds, 4)))
        usual = random.uniform(0.2, 0.9, settings.actions) * random.uniform(0.3, 1, (settings.kinds, settings.actions))
        if settings.rewards == "rare":
            usual /= 6
        self._is_changed, changed = _event(settings.event, usual, random)
        self._means = np.array([usual, changed])
        self.mean_reward = self._means[self._is_changed, self.kind]
        won = random.random((ROUNDS, 1)) < self.mean_reward
        self.reward = self.mean_reward if settings.rewards == "steady" else won.astype(float)
        self.is_lost = random.random(ROUNDS) < settings.lost

        self.mean_cost = random.uniform(0.2, 2, settings.actions).round(2)
        is_learned = settings.costs == "learned"
        self.cost = (self.mean_cost * (1 + is_learned * random.uniform(-0.5, 0.5, (ROUNDS, 1)))).round(4)
        self.max_cost = (self.mean_cost * (1.5 * settings.looseness if is_learned else 1)).round(4)
        self.period = PERIOD if settings.budget == "renewing" else ROUNDS
        amount = round(settings.budget_share * self.mean_cost.mean() * self.period, 2)
        self.amount = np.inf if settings.budget == "none" else amount  # for each period

    def campaign(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"name": "easy", "window": WINDOW}
        if self.settings.budget == "none":
            return fields | {"actions": {f"a{action}": {} for action in range(self.settings.actions)}}
        key = "cost" if self.settings.costs == "fixed" else "max_cost"
        actions = {f"a{action}": {key: {"usd": cost}} for action, cost in enumerate(self.max_cost.tolist())}
        span = {"period": PERIOD} if self.settings.budget == "renewing" else {"horizon": ROUNDS}
        return fields | span | {"actions": actions, "budgets": {"usd": self.amount}}

    def optimum(self) -> float:
        """The expected reward of the best plan that knows the means, the traffic and the event: a linear programme."""
        if self.settings.budget == "none":
            return float(self.mean_reward.max(axis=1).sum())
        alike = np.c_[np.arange(ROUNDS) // self.period, self._is_changed, self.kind]
        groups, sizes = np.unique(alike, axis=0, return_counts=True)
        period, is_changed, kind = groups.T
        # A variable is the number of a group's rounds that take an action.
        taken = np.kron(np.eye(len(groups)), np.ones(self.settings.actions))
        spent = np.kron(np.unique(period)[:, None] == period, self.mean_cost)
        bounds = np.r_[sizes, np.full(len(spent), self.amount)]
        return float(-linprog(-self._means[is_changed, kind].ravel(), np.r_[taken, spent], bounds).fun)


def _event(name: str, usual: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """By round, 1 while the event lasts; and the means by kind and action during it."""
    start = int(random.uniform(0.2, 0.5) * ROUNDS)
    first, end = {
        "none": (0, 0),
        "outage": (start, start + ROUNDS // 10),
        "death": (start, ROUNDS),
        "late start": (0, start // 2),
        "swap": (start, ROUNDS),
    }[name]
    changed, order = usual.copy(), usual.mean(axis=0).argsort()
    if name == "swap":
        changed[:, order] = usual[:, order[::-1]]
    elif name == "late start":
        changed[:] = 0
    else:
        changed[:, order[-1]] = 0
    is_changed = np.zeros(ROUNDS, int)
    is_changed[first:end] = 1
    return is_changed, changed
