"""A table's header and rows, from delimited text, JSON lines or Parquet."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, takewhile
from typing import Any

import orjson

from satchel.contract.errors import unknown
from satchel.offline.tables.cells import CellParser, decimal_separator, unescape_formula
from satchel.offline.tables.files import MAX_LINE, FileError, InputFile

SAMPLE_LINES = 2000
HEADER_ROWS = 30  # the header is looked for in this many rows
MAX_COLUMNS = 20_000
LONG_CELL_LINES = 100  # a longer cell may be a prompt, or the rest of the file after a stray quote
PARQUET_BATCH_VALUES = 1_000_000
_DELIMITERS = ",;\t|"
_PARQUET, _WORKBOOKS = b"PAR1", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how such files start

NumberedRow = tuple[int, Sequence[Any]]  # the line number and the cells


def column_key(name: str) -> str:
    """Normalise a column's name, so that case, spacing and punctuation do not matter."""
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip() or name.strip()


def is_binary(head: bytes) -> bool:
    return head.startswith((_PARQUET, *_WORKBOOKS))


def pyarrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise FileError("Parquet needs pyarrow; install Satchel's extra, as with `pip install '.[parquet]'`") from None
    return pyarrow


def _is_well_quoted(lines: list[str], delimiter: str) -> bool:
    try:
        return bool(list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)))
    except csv.Error:
        return False


class DataTable:
    """`names` maps each column's name to its index. It leaves out unnamed columns, such as a pandas index.

    `is_known_name` says whether a cell is an expected column name, which tells the header from a title above it.
    """

    def __init__(self, source: InputFile, is_known_name: Callable[[str], bool] = lambda _: False) -> None:
        self.source = source
        head = source.head()
        if head.startswith(_WORKBOOKS):
            raise FileError(f"{source}: is a workbook or an archive; save the sheet as CSV")
        self._is_parquet = head.startswith(_PARQUET)
        self._header_line = 0
        self._is_json = not self._is_parquet and self._starts_with_an_object()
        if self._is_parquet or self._is_json:
            keys = (key for _, row in self._objects() for key in row)
            self._header = list(dict.fromkeys(keys) if self._is_json else self._parquet().schema_arrow.names)
            self.cells = CellParser(".", dots_are_ambiguous=False)
        else:
            self._find_header(is_known_name)
        named = [(unescape_formula(name.strip()), index) for index, name in enumerate(self._header)]
        named = [(name, index) for name, index in named if not re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name)]
        if duplicates := [name for name, count in Counter(name.casefold() for name, _ in named).items() if count > 1]:
            raise FileError(f"{source}: two columns are named {duplicates[0]!r}; rename one")
        if len(named) > MAX_COLUMNS:
            raise FileError(f"{source}: has {len(named):,} columns, and the limit is {MAX_COLUMNS:,}")
        self.names = dict(named)

    def find(self, *wanted: str) -> int | None:
        """The index of the first of these columns that the table has."""
        for name in wanted:
            matches = (
                [name]
                if name in self.names
                else [column for column in self.names if column_key(column) == column_key(name)]
            )
            if len(matches) > 1:
                raise FileError(f"{self.source}: {name!r} could be the column {matches[0]!r} or {matches[1]!r}")
            if matches:
                return self.names[matches[0]]
        return None

    def require(self, flag: str, *wanted: str) -> int:
        if (index := self.find(*wanted)) is None:
            raise FileError(f"{self.source}: {unknown('column', wanted[0], self.names)} (name it with {flag})")
        return index

    def location(self, line: int) -> str:
        return f"{self.source}, {'row' if self._is_parquet else 'line'} {line:,}"

    def check_width(self, row: Sequence[Any]) -> None:
        """A row may lack unnamed cells at its end, or have extra blank ones."""
        width = len(self._header)
        needed = max(self.names.values(), default=0) + 1
        if len(row) != width and (len(row) < needed or any(cell.strip() for cell in row[width:])):
            raise ValueError(f"has {len(row)} cells, and the header has {width}")

    def rows(self) -> Iterator[NumberedRow]:
        """Yield the data rows. Blank rows are skipped, and so are repeats of the header in concatenated files."""
        if self._is_parquet:
            yield from self._parquet_rows()
            return
        if self._is_json:
            yield from ((line, list(map(row.get, self._header))) for line, row in self._objects())
            return
        for line, row in self._text_rows(self.source.lines(), self._delimiter):
            if line > self._header_line and row != self._header:
                yield line, row

    def _starts_with_an_object(self) -> bool:
        return bool(re.match(r'\s*\{\s*"', next(filter(str.strip, self.source.lines()), "")))

    def _objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for line, text in enumerate(self.source.lines(), 1):
            if text.strip():
                try:
                    row = orjson.loads(text)
                except orjson.JSONDecodeError as error:
                    raise FileError(f"{self.location(line)}: is not JSON ({error.msg})") from None
                if not isinstance(row, dict):
                    raise FileError(f"{self.location(line)}: is not a JSON object")
                yield line, row

    def _text_rows(self, lines: Iterator[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
        csv.field_size_limit(MAX_LINE)
        own: list[str] = []  # the lines of the row that is being read

        def remembered() -> Iterator[str]:
            for line in lines:
                own.append(f"{line}\n")
                yield own[-1]

        reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True)
        start = 1  # the line on which the next row begins
        try:
            for row in reader:
                if len(own) > LONG_CELL_LINES + 1 and not _is_well_quoted(own, delimiter):
                    raise csv.Error(f"a quote is opened here, and not closed for {LONG_CELL_LINES} lines")
                own.clear()
                if row and (row[0].strip("\x1a \t\xa0") or "".join(row).strip("\x1a \t\xa0")):
                    yield start, row
                start = reader.line_num + 1
        except csv.Error as error:
            raise FileError(f"{self.location(start)}: {error}") from None

    def _find_header(self, is_known_name: Callable[[str], bool]) -> None:
        lines = list(islice(self.source.lines(), LONG_CELL_LINES))

        def score(delimiter: str) -> tuple[int, int, int]:
            """Rank a delimiter by the known names that it reveals, then by its rows of equal width, then by that width.

            Names come first because decimal commas split rows as regularly as a delimiter, but not the header.
            """
            rows = [row for _, row in islice(self._text_rows(iter(lines), delimiter), 100)]
            known = max((sum(map(is_known_name, row)) for row in rows[:HEADER_ROWS]), default=0)
            [(width, count), *_] = Counter(len(row) for row in rows if len(row) > 1).most_common() or [(1, 0)]
            return known, count, width

        self._delimiter = max(_DELIMITERS, key=score)
        known, _, width = score(self._delimiter)
        rows = list(
            takewhile(lambda row: row[0] <= SAMPLE_LINES, self._text_rows(self.source.lines(), self._delimiter))
        )
        if not rows:
            raise FileError(f"{self.source}: is empty")
        filled = [sum(bool(cell.strip()) for cell in row) for _, row in rows[:HEADER_ROWS]]
        full_rows = [rows[index] for index, count in enumerate(filled) if count >= min(max(max(filled) - 1, 2), width)]
        named = [(line, row) for line, row in rows[:HEADER_ROWS] if known and sum(map(is_known_name, row)) == known]
        candidates = [row for row in named if row in full_rows] or named or full_rows or rows
        self._header_line, self._header = candidates[0]
        below = (cell for line, row in rows if line > self._header_line for cell in row)
        self.cells = CellParser(
            self.source.decimal or decimal_separator(below), dots_are_ambiguous=self._delimiter == ";"
        )

    def _parquet(self) -> Any:
        arrow = pyarrow()
        try:
            return arrow.parquet.ParquetFile(self.source.path)
        except arrow.ArrowException as error:
            raise FileError(f"{self.source}: cannot be read as Parquet ({error})") from None

    def _parquet_rows(self) -> Iterator[NumberedRow]:
        file = self._parquet()
        rows_read = 0
        # An embedding is a list of thousands, each of which becomes a Python object.
        groups = list(map(file.metadata.row_group, range(min(file.num_row_groups, 1))))
        width = sum(
            group.column(n).num_values / (group.num_rows or 1) for group in groups for n in range(group.num_columns)
        )
        for batch in file.iter_batches(int(min(max(PARQUET_BATCH_VALUES / (width or 1), 100), 10_000))):
            yield from enumerate(zip(*(column.to_pylist() for column in batch.columns), strict=True), rows_read + 1)
            rows_read += len(batch)
            self.source.on_progress(rows_read / file.metadata.num_rows)


class FeatureColumns:
    """Reads the features: the columns named features.NAME if there are any, and otherwise all that are not taken."""

    def __init__(self, table: DataTable, taken: set[int | None], ignored: Sequence[str]) -> None:
        taken = taken | {table.require("--ignore", name) for name in ignored}
        others = {name: index for name, index in table.names.items() if index not in taken}
        prefixed = {
            name[len("features.") :]: index for name, index in others.items() if name.lower().startswith("features.")
        }
        self._columns = list((prefixed or others).items())
        self._value = table.cells.value

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self._columns]

    def of(self, row: Sequence[Any]) -> dict[str, Any]:
        features = {}
        name = ""
        try:
            for name, index in self._columns:
                if (value := self._value(row[index])) is not None:
                    features[name] = value
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        return features
