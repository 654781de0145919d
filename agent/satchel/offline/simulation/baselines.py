"""Simple policies to set beside Satchel. Arrays of amounts are rounds by actions by quantities."""

import numpy as np
from scipy.optimize import linprog

from satchel.learning.arrays import Floats, Ints


class Unpaced:
    """Takes one action always, or else any at random, for as long as the next one fits the budgets."""

    def __init__(self, budgets: Floats, quantities: int, action: int | None, seed: int) -> None:
        self._budgets, self._action, self._random = budgets, action, np.random.default_rng(seed)
        self.totals, self._has_stopped = np.zeros(quantities), False

    def play(self, amounts: Floats) -> None:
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
    """In hindsight and in expectation, the best shares of the actions that ignore the features and keep the budgets."""
    units = np.maximum(totals[:, 1 : 1 + len(budgets)].max(axis=0), 1e-100)
    limits = np.vstack([(totals[:, 1 : 1 + len(budgets)] / units).T, np.ones(len(totals))])
    shares = linprog(-totals[:, 0] / (np.abs(totals[:, 0]).max() or 1), limits, np.r_[budgets / units, 1]).x
    assert shares is not None  # doing nothing is always feasible
    return np.asarray(shares @ totals)
