"""Simple policies to compare Satchel with. The quantities are the reward, then the resources, then the values."""

import numpy as np
from scipy.optimize import linprog

from satchel.learning.arrays import Floats, Ints


class UnpacedBaseline:
    """Always takes `action`, or a random one if that is None, and stops at the first round that exceeds a budget."""

    def __init__(self, budgets: Floats, quantities: int, action: int | None, seed: int) -> None:
        self._budgets = budgets  # (resources,)
        self._action = action
        self._random = np.random.default_rng(seed)
        self._has_stopped = False
        self.totals = np.zeros(quantities)

    def play(self, amounts: Floats) -> None:
        """`amounts` has the shape (rounds, actions, quantities)."""
        if self._has_stopped:
            return
        rounds, actions, _ = amounts.shape
        chosen: Ints | int = self._random.integers(actions, size=rounds) if self._action is None else self._action
        running = self.totals + amounts[np.arange(rounds), chosen].cumsum(axis=0)
        fits = (running[:, 1 : 1 + len(self._budgets)] <= self._budgets * (1 + 1e-12)).all(axis=1)
        self._has_stopped = not fits.all()
        if fits.any():
            self.totals = running[fits.sum() - 1]


def best_blind_mix(totals: Floats, budgets: Floats) -> Floats:
    """Shape (quantities,): the expected totals of the best fixed mix of actions within the budgets, in hindsight.

    `totals` has the shape (actions, quantities), and holds what always taking each action would yield.
    """
    units = np.maximum(totals[:, 1 : 1 + len(budgets)].max(axis=0), 1e-100)
    limits = np.vstack([(totals[:, 1 : 1 + len(budgets)] / units).T, np.ones(len(totals))])
    shares = linprog(-totals[:, 0] / (np.abs(totals[:, 0]).max() or 1), limits, np.r_[budgets / units, 1]).x
    assert shares is not None  # doing nothing is always feasible
    return np.asarray(shares @ totals)
