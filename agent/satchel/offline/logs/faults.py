"""Keeps count of the rows that are left out of a log or a table, and tells the user about them."""

from collections.abc import Callable

from satchel.offline.logs.logged_round import CANCELLED, DROPPED, NO_EVENT, UnusableRow
from satchel.offline.tables.files import FileError, InputFile

MAX_SHOWN = 20
MAX_BAD = 100_000  # past this, counting the rest would only delay the refusal


class SkippedError(ValueError):
    """A round that is valid, but of no use to this command."""


class RowFaults:
    """Lists the first bad rows and the first skipped row. Bad rows fail the read at its end, unless `skip_bad`."""

    def __init__(self, source: InputFile, skip_bad: bool, warn: Callable[[str], None]) -> None:
        self._source = source
        self._skip_bad = skip_bad
        self.warn = warn
        self.bad = self.skipped = self.cancelled = self.dropped = self.eventless = 0

    @property
    def left_out(self) -> int:
        return self.bad + self.skipped + self.cancelled + self.dropped + self.eventless

    def add(self, row: UnusableRow) -> None:
        if row.cause == CANCELLED:
            self.cancelled += 1
            return
        if row.cause == DROPPED:
            self.dropped += 1
            return
        if row.cause == NO_EVENT:
            self.eventless += 1
            return
        if row.is_bad:
            self.bad += 1
            is_shown = self.bad <= MAX_SHOWN
            if self.bad > MAX_BAD and not self._skip_bad:
                raise FileError(f"{self._source}: over {MAX_BAD:,} rows are bad; correct them, or add --skip-bad")
        else:
            self.skipped += 1
            is_shown = self.skipped == 1
        if is_shown:
            self.warn(f"{self._source}, line {row.line}: {row.cause}")

    def close(self, good: int) -> None:
        rows = f"{self.bad:,} of {self.left_out + good:,} rows"
        if self.bad and not (self._skip_bad and good):
            fix = "correct them, or leave them out with --skip-bad" if good else "none is left"
            raise FileError(f"{self._source}: {rows} {'is' if self.bad == 1 else 'are'} bad; {fix}")
        if self.bad:
            self.warn(f"Left out {rows} as bad.")
        if self.skipped:
            self.warn(f"Left out {self.skipped:,} rounds like the one named above.")
        if self.eventless:
            lines = f"{self.eventless:,} line{'s' * (self.eventless > 1)}"
            self.warn(f"Left out {lines} with a checkpoint, or with a reward that was joined to no event.")
        if self.cancelled:
            self.warn(f"Left out {self.cancelled:,} cancelled round{'s' * (self.cancelled > 1)}.")
        if self.dropped:
            self.warn(
                f"Left out {self.dropped:,} round{'s' * (self.dropped > 1)} whose context was dropped, "
                "as the open rounds had reached max_open_bytes, or as it was forgotten."
            )
        if not good:
            raise FileError(f"{self._source}: holds no rounds")
