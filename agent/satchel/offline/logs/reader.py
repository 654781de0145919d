"""Reads a log in any format, which it detects from the content."""

import json
from collections.abc import Callable, Iterator
from itertools import islice

import msgspec
import orjson

from satchel.offline.logs import dsjson, json_lines, vw_text
from satchel.offline.logs.faults import RowFaults, SkippedError
from satchel.offline.logs.logged_round import LoggedRound, UnusableRow
from satchel.offline.logs.tabular import ColumnNames, TabularLog
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import is_binary
from satchel.storage.envelope import is_own

MAX_DEPTH = 30


class Log:
    def __init__(self, source: InputFile, columns: ColumnNames, faults: RowFaults) -> None:
        self.source = source
        self.faults = faults
        self._columns = columns
        self._was_read = False
        if is_own(start := source.head()):
            raise FileError(f"{source}: is a recording or a saved agent, and no log; `satchel export` writes a log")
        head = [] if is_binary(start) else list(islice(filter(str.strip, source.lines()), 50))
        self._read: Callable[[], Iterator[LoggedRound | UnusableRow]]
        if head and (head[0].strip() in ("[", "{") or head[0].lstrip().startswith("[{")):
            raise FileError(f"{source}: is one JSON document; write one round a line, as `jq -c '.[]'` does")
        is_object = [line.lstrip().startswith("{") for line in head]
        if head and (is_object[0] or is_object.count(True) > len(head) / 2):
            self._read = self._json_rounds
        elif head and vw_text.matches(head):
            self._read = lambda: vw_text.rounds(source.lines(), vw_text.has_blocks(head))
        else:
            self._read = TabularLog(source, columns).rounds

    def rounds(self, check: Callable[[LoggedRound], None] = lambda _: None) -> Iterator[LoggedRound]:
        """Yield the usable rounds. `check` raises ValueError to reject one. Only the first pass lists faults."""
        is_first = not self._was_read
        self._was_read = True
        good = 0
        for row in self._read():
            try:
                if type(row) is LoggedRound:
                    check(row)
            except ValueError as error:
                row = UnusableRow(row.line, str(error), not isinstance(error, SkippedError))
            if isinstance(row, LoggedRound):
                good += 1
                yield row
            elif is_first:
                self.faults.add(row)
        if is_first:
            self.faults.close(good)

    def _json_rounds(self) -> Iterator[LoggedRound | UnusableRow]:
        for number, line in enumerate(self.source.lines(), 1):
            if line.strip():
                try:
                    event = _parse_object(line)
                    yield (
                        dsjson.read(number, event, self._columns.unrated)
                        if dsjson.matches(event)
                        else json_lines.read(number, event, self._columns)
                    )
                except (ValueError, msgspec.ValidationError) as error:
                    yield UnusableRow(number, str(error))


def _parse_object(line: str) -> dict[str, object]:
    try:
        event = orjson.loads(line)
    except orjson.JSONDecodeError:
        try:
            event = json.loads(line, parse_constant=lambda _: None, parse_int=float)  # accepts Python's NaN
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"is not JSON ({getattr(error, 'msg', 'too deep').lower()})") from None
    if not isinstance(event, dict):
        raise ValueError("is not a JSON object")
    if line.count("{") + line.count("[") > MAX_DEPTH:
        level = [event]  # the containers at one depth
        for _ in range(MAX_DEPTH):
            inside = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
            level = [item for item in inside if isinstance(item, dict | list)]  # type: ignore[misc]
        if level:
            raise ValueError(f"is nested more than {MAX_DEPTH} levels deep")
    return event
