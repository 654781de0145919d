"""A table's header and rows, from delimited text, JSON lines, Parquet or a workbook."""

import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

from satchel.contract.errors import shown
from satchel.offline.tables.amounts import currencies_in, decimal_separator
from satchel.offline.tables.cells import CellParser, FormulaError, unescape_formula
from satchel.offline.tables.columns import Header, column_key, listed
from satchel.offline.tables.files import MAX_COLUMNS, FileError, InputFile, NumberedRow
from satchel.offline.tables.formats import json_objects, parquet, workbook
from satchel.offline.tables.formats.delimited import DelimitedRows
from satchel.offline.tables.header import IsKnownName, find_delimiter
from satchel.offline.tables.notes import find_notes
from satchel.offline.tables.summaries import END_ROWS, find_summaries

SAMPLE_LINES = 2000
SAMPLE_CHARACTERS = 1 << 20
MAX_NAMED_ROWS = 10
_NOTE = "units or a note in place of data"
_EXPORTED = ("features.", "cost.", "values.")  # what follows these is the user's own name, whose case matters


def is_binary(head: bytes) -> bool:
    return head.startswith((parquet.MAGIC, workbook.MAGIC, workbook.OLD_MAGIC))


class _JsonRows:
    def __init__(self, source: InputFile, name_columns: Collection[str]) -> None:
        self._source = source
        self._written: list[str] = []
        keys: dict[str, Any] = {}
        for _, row in self._objects():
            keys |= dict.fromkeys(row)
            if len(keys) > MAX_COLUMNS:
                break
        self.header = list(keys)
        self._written = [key for key in keys if column_key(key) in name_columns]

    def _objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for line, text in enumerate(self._source.lines(), 1):
            if text.strip():
                try:
                    row = json_objects.parse_object(text)
                except ValueError as error:
                    raise FileError(f"{self._source}, line {line:,}: {error}") from None
                json_objects.keep_as_written(text, row, self._written)
                yield line, row

    def __iter__(self) -> Iterator[NumberedRow]:
        return ((line, list(map(row.get, self.header))) for line, row in self._objects())


class DataTable(Header):
    """Its `names` leave out unnamed columns, such as a pandas index.

    `is_known_name` says whether a cell is an expected column name, which tells the header from a title above it.
    `name_columns` are the keys of the columns that hold names, which may look like numbers and are none.
    """

    def __init__(
        self,
        source: InputFile,
        is_known_name: IsKnownName,
        name_columns: Collection[str] = (),
        ignored: Sequence[str] = (),
    ) -> None:
        self.source = source
        self.unit = "row"
        self._delimiter = ""
        self._rows: Iterable[NumberedRow]
        head = source.head()
        if head.startswith(workbook.OLD_MAGIC):
            raise FileError(f"{source}: is a workbook in the old .xls format, or has a password; save it as .xlsx")
        if is_binary(head):
            is_parquet = head.startswith(parquet.MAGIC)
            self._rows = binary = (
                parquet.ParquetRows(source) if is_parquet else workbook.WorkbookRows(source, is_known_name)
            )
            self._header = binary.header
        else:
            self._open_text(is_known_name, name_columns)
        super().__init__(source, self._named_columns(), ignored)
        self._needed = max(self.name_of, default=0) + 1
        if isinstance(self._rows, workbook.WorkbookRows):
            self._rows.check_formulas(self.names)
        self._sample = self._first_rows()
        self._name_columns = {index for index, name in self.name_of.items() if column_key(name) in name_columns}
        amounts = self.name_of.keys() - self._name_columns
        texts = (cell for index in amounts for cell in self.sample(index) if type(cell) is str)
        is_written = bool(self._delimiter) or isinstance(self._rows, workbook.WorkbookRows)
        separator = source.decimal or (decimal_separator(texts) if is_written else ".")
        self.cells = CellParser(separator, self._delimiter == ";", is_escaped=bool(self._delimiter))
        self._top_notes = dict(self._notes(self._sample[:END_ROWS]))
        del self._sample[: len(self._top_notes)]
        for name, index in self.names.items():
            if index in amounts and len(currencies := currencies_in(self.sample(index))) > 1:
                source.warn(f"Warning: {listed([name])} mixes {listed(currencies)}, and no currency is converted.")

    def _open_text(self, is_known_name: IsKnownName, name_columns: Collection[str]) -> None:
        source, self.unit = self.source, "line"
        source.refuse_flags("text", sheet=source.sheet)
        lines = source.first_lines(SAMPLE_LINES, SAMPLE_CHARACTERS)
        first = next(filter(str.strip, lines), "")
        if json_objects.starts_a_document(first):
            raise FileError(f"{source}: is one JSON document; write one row a line, as `jq -c '.[]'` does")
        if json_objects.starts_an_object(first):
            self._rows = rows = _JsonRows(source, name_columns)
            self._header = rows.header
            return
        if (found := find_delimiter(lines, is_known_name)) is None:
            raise FileError(f"{source}: is empty")
        self._delimiter, header = found
        self._header = header.names
        self._rows = DelimitedRows(source, self._delimiter, header.line, header.names)

    def _named_columns(self) -> dict[str, int]:
        if len(self._header) > MAX_COLUMNS:
            raise FileError(f"{self.source}: has over {MAX_COLUMNS:,} columns, which is the limit")
        names = [unescape_formula(name.strip()) for name in self._header]
        named = [
            (name, at) for at, name in enumerate(names) if not re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name)
        ]
        counts = Counter(name if name.startswith(_EXPORTED) else name.casefold() for name, _ in named)
        if duplicates := [name for name, count in counts.items() if count > 1]:
            raise FileError(f"{self.source}: two columns are named {duplicates[0][:60]!r}; rename one")
        return dict(named)

    def _first_rows(self) -> list[NumberedRow]:
        rows, characters = [], 0
        for line, row in islice(self._rows, SAMPLE_LINES):
            rows.append((line, row))
            if (characters := characters + len(str(row))) > SAMPLE_CHARACTERS:
                break
        return rows

    def sample(self, index: int) -> list[Any]:
        """A column's first cells."""
        return [row[index] for _, row in self._sample if index < len(row)]

    def column(self, index: int) -> Iterator[Any]:
        return (row[index] for _, row in self.rows() if index < len(row))

    def location(self, line: int) -> str:
        return f"{self.source}, {self.unit} {line:,}"

    def check_width(self, row: Sequence[Any]) -> None:
        """A row may lack unnamed cells at its end, or have extra blank ones."""
        width = len(self._header)
        if len(row) != width and (len(row) < self._needed or any(str(cell).strip() for cell in row[width:])):
            raise ValueError(f"has {len(row)} cells, and the header has {width}")

    def rows(self) -> Iterator[NumberedRow]:
        """The rows of data, without the blank ones, the repeats of the header, the notes and the totals."""
        left_out = self._left_out
        return (row for row in self._rows if row[0] not in left_out) if left_out else iter(self._rows)

    def _notes(self, rows: Sequence[NumberedRow]) -> list[NumberedRow]:
        return find_notes(rows, self.cells, self.name_of, self._name_columns)

    @cached_property
    def _left_out(self) -> dict[int, str]:
        """What each row that is no data holds, by its line."""
        found = dict.fromkeys(self._top_notes, _NOTE)

        def without_notes() -> Iterator[NumberedRow]:
            for line, row in self._rows:
                if row in self._top_notes.values():  # as joined files repeat them
                    found[line] = _NOTE
                elif line not in found:
                    yield line, row

        rows = without_notes() if found else iter(self._rows)
        ends = dict(islice(rows, END_ROWS))
        if isinstance(self._rows, parquet.ParquetRows):
            ends |= self._rows.last(END_ROWS)
        else:
            ends |= deque(rows, END_ROWS)
        found |= {line: _NOTE for line, _ in self._notes(list(ends.items())[: -END_ROWS - 1 : -1])}
        data = [(line, row[: self._needed]) for line, row in ends.items() if line not in found]
        summaries = find_summaries(data, without_notes, self.cells, self._name_columns)
        found |= {line: f"{kind} of other rows" for line, kind in summaries.items()}
        for line, kind in sorted(found.items())[:MAX_NAMED_ROWS]:
            self.source.warn(f"{self.location(line)}: holds {kind}, so it is left out.")
        if len(found) > MAX_NAMED_ROWS:
            self.source.warn(f"Left out {len(found):,} such rows in all.")
        return found


def _values(cells: Iterable[Any], parser: CellParser) -> list[Any]:
    """Of the cells that are readable and not missing."""
    values = []
    for cell in cells:
        with suppress(ValueError):
            values.append(parser.value(cell))
    return [value for value in values if value is not None]


def holds_words(cells: Iterable[Any], parser: CellParser) -> bool:
    """Whether a column has text and not one digit, as a cost_center has, and so is no amount."""
    present = _values(cells, parser)
    return bool(present) and all(isinstance(value, str) and not re.search(r"[\d#]", value) for value in present)


class FeatureColumns:
    def __init__(self, places: Mapping[str, Any], table: DataTable) -> None:
        self.places = dict(places)
        self.names = list(places)
        self._value, self._source = table.cells.value, table.source
        for name, place in places.items():
            values = _values(table.sample(place), table.cells)
            words = [value for value in values if isinstance(value, str)]
            if words and sum(type(value) in (int, float) for value in values) >= 0.9 * len(values):
                self._source.warn(f"Warning: {listed([name])} holds numbers, but {shown(words[0])} is taken as text.")

    def of(self, row: Any) -> dict[str, Any]:
        features = {}
        for name, place in self.places.items():
            try:
                if (value := self._value(row[place])) is not None:
                    features[name] = value
            except FormulaError as error:
                self._source.warn_once(
                    f"error in {name}", f"Warning: {listed([name])}: {error}, and is taken as missing."
                )
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        return features
