"""Simple policies to compare Satchel with. The quantities are the reward, then the resources, then the values."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from satchel.learning.arrays import Floats, Ints
from satchel.offline.simulation.caps import Caps, Keys

ROUNDING = 1 + 1e-12


class UnpacedBaseline:
    """Always takes `action`, or a random one if that is None.

    It skips a round that its keyed accounts cannot pay for, and stops at the first that exceeds a cap on all rounds.
    """

    def __init__(self, caps: Caps, quantities: int, action: int | None, seed: int) -> None:
        self._caps = caps
        self._action = action
        self._random = np.random.default_rng(seed)
        self._has_stopped = False
        self._spent: list[defaultdict[str, float]] = [defaultdict(float) for _ in caps.keyed]
        self.totals = np.zeros(quantities)

    def play(self, amounts: Floats, keys: Sequence[Keys]) -> None:
        """`amounts` has the shape (rounds, actions, quantities)."""
        if self._has_stopped:
            return
        rounds, actions, _ = amounts.shape
        chosen: Ints | int = self._random.integers(actions, size=rounds) if self._action is None else self._action
        taken = amounts[np.arange(rounds), chosen]
        if self._caps.keyed:
            taken = taken * np.array(list(map(self._charge, taken.tolist(), keys)))[:, None]
        running = self.totals + taken.cumsum(axis=0)
        shared = list(self._caps.shared.values())
        fits = (running[:, 1 : 1 + len(shared)] <= ROUNDING * np.array(shared)).all(axis=1)
        self._has_stopped = not fits.all()
        if fits.any():
            self.totals = running[fits.sum() - 1]

    def _charge(self, amounts: list[float], keys: Keys) -> bool:
        """Charge a round to its keyed accounts if it fits them all, and tell whether it did."""
        accounts = list(zip(self._caps.keyed, self._spent, keys, strict=True))
        if any(spent[key] + amounts[cap.quantity] > ROUNDING * cap.amounts.of(key) for cap, spent, key in accounts):
            return False
        for cap, spent, key in accounts:
            spent[key] += amounts[cap.quantity]
        return True


def best_blind_mix(totals: Mapping[Keys, Floats], caps: Caps) -> Floats:
    """Shape (quantities,): the expected totals of the best fixed mix of actions within the caps, in hindsight.

    `totals` holds what always taking each action would yield, in the shape (actions, quantities). Rounds with other
    keys get another mix, as one for all would be held down by the smallest account.
    """
    table = np.concatenate(list(totals.values()))  # (groups × actions, quantities)
    columns = np.arange(len(table))
    group = columns // (len(table) // len(totals))

    def sums(rows: Ints, amounts: Floats, bounds: Sequence[float]) -> tuple[sparse.csr_array, Floats]:
        unit = max(amounts.max(), 1e-100)
        return sparse.csr_array((amounts / unit, (rows, columns))), np.array(bounds) / unit

    constraints = [sums(group, np.ones(len(table)), [1] * len(totals))]
    constraints += [sums(0 * group, table[:, n], [amount]) for n, amount in enumerate(caps.shared.values(), 1)]
    for place, cap in enumerate(caps.keyed):
        rows = {key: row for row, key in enumerate(dict.fromkeys(keys[place] for keys in totals))}
        by_group = np.array([rows[keys[place]] for keys in totals])
        constraints.append(sums(by_group[group], table[:, cap.quantity], list(map(cap.amounts.of, rows))))
    matrices, bounds = zip(*constraints, strict=True)
    rewards = table[:, 0] / (np.abs(table[:, 0]).max() or 1)
    shares = linprog(-rewards, sparse.vstack(matrices), np.concatenate(bounds)).x
    assert shares is not None  # doing nothing is always feasible
    return np.asarray(shares @ table)
