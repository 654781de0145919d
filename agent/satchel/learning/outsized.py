"""Tells the few rounds that are far larger than the rest, so that they need not set the cost of every solve."""

from collections.abc import Sequence

FEW_ROUNDS = 12  # a burst of this many is no kind of traffic yet, however young the campaign is
OUTSIZED_FACTOR = 4  # times the largest of the rest: the tail of ordinary traffic seldom has such a gap


def few_of(rounds: int, share: float) -> int:
    """The most rounds that count as a few. They are never the majority."""
    return min(max(FEW_ROUNDS, int(share * rounds)), rounds // 2)


def usual_limit(sizes: Sequence[float], share: float) -> float:
    """A size that only a few of these rounds can pass. More large ones than that raise it."""
    return OUTSIZED_FACTOR * sorted(sizes)[-1 - few_of(len(sizes), share)] if sizes else 0
