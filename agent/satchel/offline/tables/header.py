"""Tells a table's header from a title above it, and its delimiter from the marks in its cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from satchel.offline.tables.columns import folded
from satchel.offline.tables.files import MAX_COLUMNS, MAX_LINE, NumberedRow

HEADER_ROWS = 30  # the header is looked for in this many rows
COMPARED_ROWS = 100
_DELIMITERS = ",;\t|"

IsKnownName = Callable[[str], bool]  # whether a cell is a column name that the command expects


class FoundHeader(NamedTuple):
    line: int
    names: list[str]
    known: int  # how many of the names are expected ones
    is_certain: bool  # it has such a name, and the rows below it fit it
    regular_rows: int  # how many rows have the usual width


def _known(row: Sequence[str], is_known: IsKnownName) -> int:
    return sum(len(cell) < 400 and is_known(cell) for cell in row[:MAX_COLUMNS])


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def repeats_header(row: Sequence[Any], header: Sequence[str]) -> bool:
    """Joined files repeat it, perhaps in another case or after a byte-order mark."""
    last = len(header) - 1
    if len(row) <= last or type(row[last]) is not str or row[last].strip().lower() != header[last].strip().lower():
        return False
    return all(folded(str(cell)).strip('"') == folded(name).strip('"') for cell, name in zip(row, header, strict=False))


def find_header(numbered: Sequence[NumberedRow], is_known: IsKnownName) -> FoundHeader:
    """The first row that looks like a header wins, so that no text in a row below it can take its place."""
    rows = [["" if cell is None else str(cell) for cell in row] for _, row in numbered[:COMPARED_ROWS]]
    [(width, regular), *_] = Counter(len(row) for row in rows if len(row) > 1).most_common() or [(1, 0)]
    top = rows[:HEADER_ROWS]
    known, filled = [_known(row, is_known) for row in top], list(map(_filled, top))
    full = [index for index, count in enumerate(filled) if count >= min(max(max(filled) - 1, 2), width)]
    for index in full:
        below = rows[index + 1 : index + 2]
        is_outdone = below and _known(below[0], is_known) > known[index] and not re.search(r"\d", "".join(below[0]))
        if known[index] and not is_outdone and width > 1 and all(len(row) == width for row in (top[index], *below)):
            return FoundHeader(numbered[index][0], top[index], known[index], True, regular)
    named = [index for index, count in enumerate(known) if count and count == max(known)]
    index = ([index for index in named if index in full] or named or full or [0])[0]
    return FoundHeader(numbered[index][0], top[index], known[index], False, regular)


def _guessed_rows(lines: Sequence[str], delimiter: str) -> list[NumberedRow]:
    """Read leniently, since a wrong delimiter makes any quoting look wrong."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows: list[NumberedRow] = []
    start = 1
    with suppress(csv.Error):
        for row in reader:
            if "".join(row).strip("\x1a \t\xa0"):
                rows.append((start, row[: MAX_COLUMNS + 1]))
            if len(rows) == COMPARED_ROWS:
                break
            start = reader.line_num + 1
    return rows


def find_delimiter(lines: Sequence[str], is_known: IsKnownName) -> tuple[str, FoundHeader] | None:
    """The delimiter and the header of a file that starts with these lines. None if they are blank."""
    csv.field_size_limit(MAX_LINE)
    found = {mark: find_header(rows, is_known) for mark in _DELIMITERS if (rows := _guessed_rows(lines, mark))}

    def rank(mark: str) -> tuple[int, ...]:
        # Names come before widths, as decimal commas split the rows as regularly as a delimiter, but not the header.
        header = found[mark]
        is_named = header.is_certain or header.known > 1
        return is_named, -header.line * is_named, header.known, header.regular_rows, len(header.names)

    return (best := max(found, key=rank), found[best]) if found else None
