"""Tells the few rounds that are far larger than the rest, so that they need not set the cost of every solve."""

from collections import deque
from collections.abc import Iterable, Sequence

FEW_ROUNDS = 12  # a burst of this many is no kind of traffic yet, however young the campaign is
OUTSIZED_SHARE = 0.05  # large rounds that are commoner than this are part of the traffic
COMPARED_ROUNDS = 500  # a round's size is judged beside those of this many before it
OUTSIZED_FACTOR = 4  # times the largest of the rest: the tail of ordinary traffic seldom has such a gap


def few_of(rounds: int, share: float) -> int:
    """The most rounds that count as a few. They are never the majority."""
    return min(max(FEW_ROUNDS, int(share * rounds)), rounds // 2)


def usual_limit(sizes: Sequence[float], share: float) -> float:
    """A size that only a few of these rounds can pass. More large ones than that raise it."""
    return OUTSIZED_FACTOR * sorted(sizes)[-1 - few_of(len(sizes), share)] if sizes else 0


class RecentSizes:
    """Outsized rounds are remembered too, so that they become usual if they keep coming."""

    def __init__(self, free: float, sizes: Iterable[int]) -> None:
        self._free, self._sizes = free, deque(sizes, COMPARED_ROUNDS)

    def limit_for(self, new: list[int]) -> float:
        """The most that one of these new sizes may be."""
        if max(new, default=0) <= self._free:
            return self._free
        return max(self._free, usual_limit([*self._sizes, *new], OUTSIZED_SHARE))

    def take(self, new: list[int]) -> float:
        """Remember the sizes, and return their limit."""
        limit = self.limit_for(new)
        self._sizes += new
        return limit
