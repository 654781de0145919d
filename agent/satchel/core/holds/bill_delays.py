"""Estimates how much of its hold an open round will still be billed, from its age.

It is a Kaplan-Meier estimate, so rounds that are still open count as far as they have got. A charge for a bill that
never came counts as a bill at the end of the window. At an age that no round has lived through, all is expected.
"""

from collections import defaultdict

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints

# Ages are binned on a log scale that ends at the window, since bills may take milliseconds or hours.
BINS_PER_DOUBLING = 6
DOUBLINGS = 36
BINS = DOUBLINGS * BINS_PER_DOUBLING
_EDGES = 2.0 ** (np.arange(1 - BINS, 1) / BINS_PER_DOUBLING)
MEMORY_BILLS = 2000  # a generation that has this many bills' worth of evidence makes the one before it unneeded
MEMORY_WINDOWS = 2


def age_bins(windows: Floats | float, rounds: Ints | int) -> Ints:
    """An age is in windows. Where the clock has stood still, the rounds decided since tell it, on the lowest bins.

    Bin number BINS is for rounds whose window has passed.
    """
    return np.asarray(_EDGES.searchsorted(np.maximum(windows, rounds * 2.0**-DOUBLINGS), side="right"))


class Generation(msgspec.Struct):
    """Sums over the rounds decided since a point. The dicts are by bin of age."""

    first_round: int
    since: float
    billed: dict[int, float] = {}
    closed: dict[int, float] = {}  # the holds of the rounds whose cost side closed
    holds: float = 0.0
    squared_holds: float = 0.0
    # Of the closed rounds' whole bills:
    squared_bills: float = 0.0
    bills_by_holds: float = 0.0


class BillDelays(msgspec.Struct):
    """For one action and resource. Whole generations are forgotten, as fading only the closed rounds would bias it."""

    generations: list[Generation] = []  # at most two, the newer last

    def note_round(self, number: int, time: float, hold: float, window: float) -> None:
        if not self.generations or self._is_complete(self.generations[-1], time, window):
            self.generations = [*self.generations[-1:], Generation(number, time)]
        self.generations[-1].holds += hold
        self.generations[-1].squared_holds += hold * hold

    @staticmethod
    def _is_complete(newest: Generation, time: float, window: float) -> bool:
        is_old = abs(time - newest.since) > MEMORY_WINDOWS * window
        return is_old and sum(newest.billed.values()) * newest.holds > MEMORY_BILLS * newest.squared_holds

    def note_change(self, number: int, age: int, billed: float, closed: float, whole_bill: float) -> None:
        """`closed` is the round's hold if its cost side has closed, and otherwise 0."""
        generation = self.generations[-1 if number >= self.generations[-1].first_round else 0]
        if billed:
            generation.billed[age] = generation.billed.get(age, 0.0) + billed
        if closed:
            generation.closed[age] = generation.closed.get(age, 0.0) + closed
            generation.squared_bills += whole_bill * whole_bill
            generation.bills_by_holds += whole_bill * closed

    def lumpiness(self) -> float:
        """A bill's mean square over its mean times its hold. It is 1 for clicks, and one full bill is assumed."""
        if not self.generations:
            return 1.0
        full = (
            sum(each.squared_holds for each in self.generations) / sum(each.holds for each in self.generations)
        ) ** 2
        squares = sum(each.squared_bills for each in self.generations)
        return (squares + full) / (sum(each.bills_by_holds for each in self.generations) + full)

    def to_come(self, open_holds: Floats, at_expiry: float) -> tuple[Floats, Floats]:
        """By bin of age: the share of an open round's hold that is still to be billed, and that estimate's variance.

        `open_holds` has the shape (BINS + 1,), like the results, which are filled in for bin 0 and where it is not 0.
        `at_expiry` is the share that is charged when a window ends.
        """
        shares, variances = np.ones(BINS + 1), np.zeros(BINS + 1)
        if not self.generations:
            return shares, variances
        billed, closed = defaultdict[int, float](float), defaultdict[int, float](float)
        for generation in self.generations:
            for sums, more in ((billed, generation.billed), (closed, generation.closed)):
                for age, amount in more.items():
                    sums[age] += amount
        size = sum(each.squared_holds for each in self.generations) / sum(each.holds for each in self.generations)
        waiting = open_holds.tolist()
        # A bill that is read after the window's end, under lag, still reaches its round.
        shares[BINS] = share = min(max(at_expiry, billed[BINS] / (closed[BINS] or np.inf)), 1.0)
        variance, survivors = 0.0, closed[BINS] + waiting[BINS]
        for age in sorted({0, *billed, *closed, *np.flatnonzero(open_holds).tolist()} - {BINS}, reverse=True):
            later, exposed = share if survivors or age == BINS - 1 else 1.0, survivors + closed[age]
            share = min((billed[age] + survivors * later) / exposed, 1.0) if exposed else 1.0
            if exposed:
                if later > share:  # the rounds still in this bin may all be of the kind that outlives it
                    share += (later - share) * waiting[age] / (exposed + waiting[age])
                spread = max((billed[age] + survivors * later * later) / exposed - share * share, 0.0)
                variance = variance * (survivors / exposed) ** 2 + spread * size / exposed
            # One more round, billed in full, stands for all that has not been seen to happen.
            unseen = size / (exposed + size)
            shares[age], variances[age] = min(max(share, later) + unseen, 1.0), variance + unseen * unseen
            survivors = exposed + waiting[age]
        return shares, variances
