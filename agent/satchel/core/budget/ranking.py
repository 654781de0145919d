"""A limit's accounts in order of how full they are, and their sums.

It is kept up as accounts change, so that a status takes no longer with a million of them than with a thousand.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from threading import Lock
from typing import NamedTuple

from sortedcontainers import SortedList

from satchel.contract.amounts import from_units, to_units

FULL_SHARE = 0.99  # an account seldom fills to its last unit
_units = lru_cache(maxsize=1024)(to_units)  # most accounts share their amount

Balance = tuple[str, int, int, float]  # an account's key, the units spent and held over all shards, and its amount
Entry = tuple[float, str, int, int, float]  # the same behind the used share, negated so that the fullest come first


class Sums(NamedTuple):
    accounts: int
    full: int
    overspent: int
    amount: int
    spent: int
    hold: int


def used_share(used: float, amount: float) -> float:
    """An account of 0 is full from the start."""
    return used / amount if amount else math.inf if used else 1.0


class Ranking:
    """One thread changes it, and any may read."""

    def __init__(self, balances: Iterable[Balance] = ()) -> None:
        self._lock, self._entries, self._order = Lock(), dict[str, Entry](), SortedList()
        self._full = self._overspent = self._amount = self._spent = self._hold = 0
        self.update(balances)

    def update(self, balances: Iterable[Balance], dropped: Iterable[str] = ()) -> None:
        with self._lock:
            entries, new = self._entries, []
            for key in dropped:
                if old := entries.pop(key, None):
                    self._count(old, -1)
            for key, spent, hold, amount in balances:
                entry = -used_share(from_units(spent + hold), amount), key, spent, hold, amount
                if (old := entries.get(key)) != entry:
                    if old:
                        self._count(old, -1)
                    entries[key] = entry
                    self._count(entry, 1)
                    new.append(entry)
            self._order.update(new)

    def _count(self, entry: Entry, sign: int) -> None:
        share, _, spent, hold, amount = entry
        if sign < 0:
            self._order.remove(entry)
        self._spent += sign * spent
        self._hold += sign * hold
        if -share >= FULL_SHARE:
            self._full += sign
            self._overspent += sign * (spent > _units(amount))
        self._amount += sign * _units(amount)

    def read(self, most: int) -> tuple[list[Entry], Sums]:
        """The fullest accounts, and the sums over all."""
        with self._lock:
            sums = Sums(len(self._entries), self._full, self._overspent, self._amount, self._spent, self._hold)
            return self._order[:most], sums
