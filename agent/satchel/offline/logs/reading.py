"""A log of any format, told by its content."""

import json
from collections.abc import Callable, Iterator
from itertools import islice

import msgspec
import orjson

from satchel.offline.logs import dsjson, json_lines, vw_text
from satchel.offline.logs.logged import Logged, Unread
from satchel.offline.logs.tabular import Columns, TabularLog
from satchel.offline.tables.files import FileError, Source
from satchel.offline.tables.table import is_binary
from satchel.storage.envelope import is_own

MAX_SHOWN = 20
MAX_DEPTH = 30


class SkippedError(ValueError):
    """A round that is sound, but of no use here."""


class Faults:
    """Names the rows that are left out, and unless they may be skipped, fails once all have been seen."""

    def __init__(self, source: Source, skip_bad: bool, warn: Callable[[str], None]) -> None:
        self._source, self._skip_bad, self.warn = source, skip_bad, warn
        self.bad = self.skipped = 0

    def note(self, unread: Unread) -> None:
        self.bad, self.skipped = self.bad + unread.is_bad, self.skipped + (not unread.is_bad)
        if (self.bad if unread.is_bad else self.skipped * MAX_SHOWN) <= MAX_SHOWN:
            self.warn(f"{self._source}, line {unread.line}: {unread.cause}")

    def close(self, good: int) -> None:
        rows = f"{self.bad:,} of {self.bad + self.skipped + good:,} rows"
        if self.bad and not (self._skip_bad and good):
            way = "correct them, or leave them out with --skip-bad" if good else "none is left"
            raise FileError(f"{self._source}: {rows} {'is' if self.bad == 1 else 'are'} bad; {way}")
        if self.bad:
            self.warn(f"Left out {rows} as bad.")
        if self.skipped:
            self.warn(f"Left out {self.skipped:,} rounds like the one named above.")
        if not good:
            raise FileError(f"{self._source}: holds no rounds")


class Log:
    def __init__(self, source: Source, columns: Columns, faults: Faults) -> None:
        self.source, self._columns, self.faults = source, columns, faults
        self._was_read = False
        if is_own(start := source.head()):
            raise FileError(f"{source}: is a recording or a saved agent, and no log; `satchel export` writes a log")
        head = [] if is_binary(start) else list(islice(filter(str.strip, source.lines()), 50))
        self._read: Callable[[], Iterator[Logged | Unread]]
        if head and (head[0].strip() in ("[", "{") or head[0].lstrip().startswith("[{")):
            raise FileError(f"{source}: is one JSON document; write one round a line, as `jq -c '.[]'` does")
        objects = [line.lstrip().startswith("{") for line in head]
        if any(objects[:1]) or 2 * sum(objects) > len(head):
            self._read = self._json_rounds
        elif head and vw_text.is_one(head):
            self._read = lambda: vw_text.rounds(source.lines(), vw_text.has_blocks(head))
        else:
            self._read = TabularLog(source, columns).rounds

    def rounds(self, check: Callable[[Logged], None] = lambda _: None) -> Iterator[Logged]:
        """Faults are named on the first reading only. `check` raises ValueError for a round that will not do."""
        is_first, self._was_read, good = not self._was_read, True, 0
        for found in self._read():
            try:
                if type(found) is Logged:
                    check(found)
            except ValueError as error:
                found = Unread(found.line, str(error), not isinstance(error, SkippedError))
            if isinstance(found, Logged):
                good += 1
                yield found
            elif is_first:
                self.faults.note(found)
        if is_first:
            self.faults.close(good)

    def _json_rounds(self) -> Iterator[Logged | Unread]:
        for number, line in enumerate(self.source.lines(), 1):
            if line.strip():
                try:
                    event = _parsed(line)
                    yield (
                        dsjson.read(number, event)
                        if dsjson.is_one(event)
                        else json_lines.read(number, event, self._columns)
                    )
                except (ValueError, msgspec.ValidationError) as error:
                    yield Unread(number, str(error))


def _parsed(line: str) -> dict[str, object]:
    try:
        event = orjson.loads(line)
    except orjson.JSONDecodeError:
        try:
            event = json.loads(line, parse_constant=lambda _: None, parse_int=float)  # NaN, as Python writes it
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"is not JSON ({getattr(error, 'msg', 'too deep').lower()})") from None
    if not isinstance(event, dict):
        raise ValueError("is not a JSON object")
    if line.count("{") + line.count("[") > MAX_DEPTH:
        level = [event]
        for _ in range(MAX_DEPTH):
            inside = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
            level = [item for item in inside if isinstance(item, dict | list)]  # type: ignore[misc]
        if level:
            raise ValueError(f"is nested more than {MAX_DEPTH} levels deep")
    return event
