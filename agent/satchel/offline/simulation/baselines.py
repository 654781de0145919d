"""Simple policies to compare Satchel with. The quantities are the reward, then the resources, then any others."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from satchel.learning.arrays import Floats, Ints
from satchel.offline.simulation.caps import Caps, Keys

ROUNDING = 1 + 1e-12


class Offer(NamedTuple):
    """One round's actions."""

    places: Mapping[str, int]  # by name: its index in the lists below
    amounts: list[list[float]]  # (actions, quantities)
    keys: list[Keys]
    # Under must_act: the actions from the cheapest, and by resource what the cheapest of all later rounds need.
    fallbacks: Sequence[int] = ()
    needed_later: Sequence[float] = ()


class UnpacedBaseline:
    """Takes the action that `choose` gives, if it gives one.

    It skips a round that its keyed accounts cannot pay for, and stops at the first that exceeds a cap on all rounds.
    Under must_act it keeps back what the later rounds need, and takes the cheapest that fits in place of doing nothing.
    """

    def __init__(self, caps: Caps, quantities: int, choose: Callable[[Offer], int | None]) -> None:
        self._caps, self._shared = caps, [ROUNDING * amount for amount in caps.shared.values()]
        self._choose = choose
        self._has_stopped = False
        self._spent: list[defaultdict[str, float]] = [defaultdict(float) for _ in caps.keyed]
        self.totals = [0.0] * quantities

    def play(self, offer: Offer) -> None:
        if not self._has_stopped and (action := self._action(offer)) is not None:
            self.totals = list(map(add, self.totals, offer.amounts[action]))
            for cap, spent, key in zip(self._caps.keyed, self._spent, offer.keys[action], strict=True):
                spent[key] += offer.amounts[action][cap.quantity]

    def _action(self, offer: Offer) -> int | None:
        if (action := self._choose(offer)) is not None and self._fits_accounts(offer, action):
            if self._fits_caps(offer.amounts[action], offer.needed_later):
                return action
            self._has_stopped = not offer.fallbacks
        for action in offer.fallbacks:
            if self._fits_accounts(offer, action) and self._fits_caps(offer.amounts[action], ()):
                return action
        return None

    def _fits_caps(self, amounts: list[float], kept_back: Sequence[float]) -> bool:
        return all(
            self.totals[1 + index] + amounts[1 + index] + (kept_back[index] if kept_back else 0) <= cap
            for index, cap in enumerate(self._shared)
        )

    def _fits_accounts(self, offer: Offer, action: int) -> bool:
        return all(
            spent[key] + offer.amounts[action][cap.quantity] <= ROUNDING * cap.amounts.of(key)
            for cap, spent, key in zip(self._caps.keyed, self._spent, offer.keys[action], strict=True)
        )


def best_blind_mix(totals: Mapping[Keys, Floats], caps: Caps, must_act: bool = False) -> Floats:
    """Shape (quantities,): the expected totals of the best fixed mix of actions within the caps, in hindsight.

    `totals` holds what always taking each action would yield, in the shape (actions, quantities). Rounds with other
    keys get another mix, as one for all would be held down by the smallest account.

    Under `must_act` the last quantity must count the rounds, and the mix first serves as many as it can.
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

    def best(gains: Floats) -> Floats:
        matrices, bounds = zip(*constraints, strict=True)
        shares = linprog(-gains / (np.abs(gains).max() or 1), sparse.vstack(matrices), np.concatenate(bounds)).x
        assert shares is not None  # doing nothing is feasible, and so is the mix that serves the most
        return np.asarray(shares)

    if must_act:
        served = table[:, -1] / table[:, -1].max()
        constraints.append((sparse.csr_array(-served[None]), np.array([-(served @ best(served)) * (1 - 1e-7)])))
    return np.asarray(best(table[:, 0]) @ table)
