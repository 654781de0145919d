"""Finds the rows of words that people put between a table's header and its data, or below it: units, types, sources."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from satchel.offline.tables.cells import CellParser, FormulaError
from satchel.offline.tables.files import NumberedRow

MAX_NOTE_ROWS = 5  # at each end
_DESCRIPTION = re.compile(
    r"\([^()]*\)|\[[^][\"]*\]|:?[-=_]{2,}:?|str(ing)?|text|categor(y|ical)|u?int\w{0,4}|float\d*|object|bool(ean)?",
    re.I,
)
_BLANK, _NUMBER = None, 0  # beside these, a cell's content is its text


def _content(cell: Any, parser: CellParser, is_name: bool) -> object:
    text = "" if cell is None else str(cell).strip()
    try:
        if not text or parser.value(cell) is None:
            return text if is_name and text.isalpha() else _BLANK  # NA may be a name
    except FormulaError:
        return _NUMBER  # a row of data that went wrong
    except ValueError:
        return _NUMBER if text[0] not in "[{" else text  # a number whose decimal mark is in doubt
    with suppress(ValueError):
        if not is_name:
            parser.number(cell)
            return _NUMBER
    return text


def _is_note(row: Sequence[object], columns: Sequence[Sequence[object]]) -> bool:
    """`columns` has the contents of the rows that it is compared with."""
    pairs = list(zip(row, columns, strict=True))
    numeric = [(own, others) for own, others in pairs if 2 * others.count(_NUMBER) > len(others) - others.count(_BLANK)]
    texts = [own for own in row if isinstance(own, str)]
    if any(isinstance(own, str) and own in others and _NUMBER not in others for own, others in pairs):
        return False  # it has one of the data's categories
    words = sum(isinstance(own, str) for own, _ in numeric)
    if words > row.count(_NUMBER) or words == row.count(_NUMBER) > 1:  # a ratio has the unit 1
        return True
    if _NUMBER in row:
        return False
    if len(texts) > 1:
        return all(map(_DESCRIPTION.fullmatch, texts))
    return any(_BLANK not in others for _, others in numeric)


def find_notes(
    rows: Sequence[NumberedRow], parser: CellParser, columns: Collection[int], names: Collection[int]
) -> list[NumberedRow]:
    """The notes that these rows begin with. Only `columns` count, of which `names` hold no amounts."""
    table = [
        [_content(cells[index] if index < len(cells) else None, parser, index in names) for index in columns]
        for _, cells in rows
    ]
    most = min(MAX_NOTE_ROWS, len(rows) // 2)
    for count, row in enumerate(table[:most]):
        has_words = sum(isinstance(own, str) for own in row) > 1
        others = [other for other in table[most:] if not (has_words and other == row)]  # joined files repeat units
        if not (row and others and _is_note(row, list(zip(*others, strict=True)))):
            return list(rows[:count])
    return list(rows[:most])
