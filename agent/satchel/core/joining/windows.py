"""Tells which of the open rounds' windows have passed."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

from satchel.core.joining.open_contexts import history_bytes
from satchel.core.rounds import OpenRound


class Windows:
    def __init__(self, open_rounds: dict[str, OpenRound], seconds: float) -> None:
        """`open_rounds` is the join's own dict, with the oldest first."""
        self._open, self._seconds = open_rounds, seconds
        # The oldest rounds, some closed since. Finding a dict's first entry scans past all the deleted ones, so
        # they are taken many at a time.
        self._oldest: deque[OpenRound] = deque()

    def next_passed(self, watermark: float) -> OpenRound | None:
        """The oldest open round, if its window has passed. The caller must close it."""
        oldest, rounds = self._oldest, self._open
        while oldest or rounds:
            if not oldest:
                oldest.extend(islice(rounds.values(), len(rounds) // 64 + 64))
            if rounds.get(oldest[0].decision.id) is not oldest[0]:
                oldest.popleft()
            else:
                return oldest.popleft() if oldest[0].opened_at <= watermark - self._seconds else None
        return None

    def watermark_within(self, watermark: float, max_bytes: int) -> float:
        for rounds in (self._oldest, self._open.values()):  # the first is quick to begin, and nearly always enough
            if (within := watermark_within(self._ends(rounds), watermark, max_bytes)) is not None:
                return within
        return watermark

    def _ends(self, rounds: Iterable[OpenRound]) -> Iterator[tuple[float, OpenRound]]:
        return ((current.opened_at + self._seconds, current) for current in rounds)


def watermark_within(ends: Iterable[tuple[float, OpenRound]], watermark: float, max_bytes: int) -> float | None:
    """`ends` has rounds by the time when they close. None if they all close by `watermark`, and still fit."""
    size = 0
    for end, current in ends:
        if end > watermark:
            return watermark
        if (size := size + history_bytes(current.decision)) > max_bytes:
            return min(watermark, end + 0.001)  # so rounding cannot keep it open
    return None
