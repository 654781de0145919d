"""A table's header and rows, from delimited text or Parquet."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

from satchel.contract.errors import unknown
from satchel.offline.tables.cells import Cells, as_text, decimal_mark
from satchel.offline.tables.files import MAX_LINE, FileError, Source

SAMPLE_LINES = 2000
HEADER_ROWS = 30  # the header must be among the first so many
MAX_COLUMNS = 20_000
_DELIMITERS = ",;\t|"
_PARQUET, _WORKBOOKS = b"PAR1", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how such files start

Row = tuple[int, Sequence[Any]]  # after its line


def key(name: str) -> str:
    """What is left of a column's name, however it was typed."""
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip() or name.strip()


def is_binary(head: bytes) -> bool:
    return head.startswith((_PARQUET, *_WORKBOOKS))


def pyarrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise FileError("Parquet needs pyarrow; install Satchel's extra, as with `pip install '.[parquet]'`") from None
    return pyarrow


class Table:
    """`names` has no unnamed column, such as an index. `recognises` tells a header's cell from a title's."""

    def __init__(self, source: Source, recognises: Callable[[str], bool] = lambda _: False) -> None:
        self.source, head = source, source.head()
        if head.startswith(_WORKBOOKS):
            raise FileError(f"{source}: is a workbook or an archive; save the sheet as CSV")
        self._is_parquet, self._header_line = head.startswith(_PARQUET), 0
        if self._is_parquet:
            self._header, self.cells = list(self._parquet().schema_arrow.names), Cells(".", False)
        else:
            self._find_header(recognises)
        named = [(as_text(name.strip()), place) for place, name in enumerate(self._header)]
        named = [(name, place) for name, place in named if not re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name)]
        if twice := [name for name, count in Counter(name.casefold() for name, _ in named).items() if count > 1]:
            raise FileError(f"{source}: two columns are named {twice[0]!r}; rename one")
        if len(named) > MAX_COLUMNS:
            raise FileError(f"{source}: has {len(named):,} columns, and the limit is {MAX_COLUMNS:,}")
        self.names = dict(named)

    def find(self, *wanted: str) -> int | None:
        """The place of the first of these that the table has."""
        for name in wanted:
            alike = [name] if name in self.names else [own for own in self.names if key(own) == key(name)]
            if len(alike) > 1:
                raise FileError(f"{self.source}: {name!r} could be the column {alike[0]!r} or {alike[1]!r}")
            if alike:
                return self.names[alike[0]]
        return None

    def require(self, flag: str, *wanted: str) -> int:
        if (place := self.find(*wanted)) is None:
            raise FileError(f"{self.source}: {unknown('column', wanted[0], self.names)} (name it with {flag})")
        return place

    def place(self, line: int) -> str:
        return f"{self.source}, {'row' if self._is_parquet else 'line'} {line:,}"

    def check_width(self, row: Sequence[Any]) -> None:
        width, needed = len(self._header), max(self.names.values(), default=0) + 1
        if len(row) != width and (len(row) < needed or any(cell.strip() for cell in row[width:])):
            raise ValueError(f"has {len(row)} cells, and the header has {width}")

    def rows(self) -> Iterator[Row]:
        """Without blank rows, or the header where files were joined."""
        if self._is_parquet:
            yield from self._parquet_rows()
            return
        for line, row in self._text_rows(self.source.lines(), self._delimiter):
            if line > self._header_line and row != self._header:
                yield line, row

    def _text_rows(self, lines: Iterator[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
        csv.field_size_limit(MAX_LINE)
        reader, start = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True), 1
        try:
            for row in reader:
                if reader.line_num - start > 100:
                    raise csv.Error("a quote is opened here, and not closed for 100 lines")
                if row and (row[0].strip("\x1a \t\xa0") or "".join(row).strip("\x1a \t\xa0")):
                    yield start, row
                start = reader.line_num + 1
        except csv.Error as error:
            raise FileError(f"{self.place(start)}: {error}") from None

    def _find_header(self, recognises: Callable[[str], bool]) -> None:
        lines = list(islice(self.source.lines(), SAMPLE_LINES))

        def fit(delimiter: str) -> tuple[int, int, int]:
            """Decimal commas are as regular as delimiters, but the header has none."""
            rows = [row for _, row in islice(self._text_rows(iter(lines[:100]), delimiter), 100)]
            known = max((sum(map(recognises, row)) for row in rows[:HEADER_ROWS]), default=0)
            [(width, count), *_] = Counter(len(row) for row in rows if len(row) > 1).most_common() or [(1, 0)]
            return known, count, width

        self._delimiter = max(_DELIMITERS, key=fit)
        known, _, width = fit(self._delimiter)
        rows = list(islice(self._text_rows(iter(lines), self._delimiter), SAMPLE_LINES))
        if not rows:
            raise FileError(f"{self.source}: is empty")
        filled = [sum(bool(cell.strip()) for cell in row) for _, row in rows[:HEADER_ROWS]]
        whole = [rows[place] for place, count in enumerate(filled) if count >= min(max(max(filled) - 1, 2), width)]
        named = [(line, row) for line, row in rows[:HEADER_ROWS] if known and sum(map(recognises, row)) == known]
        self._header_line, self._header = ([row for row in named if row in whole] or named or whole or rows)[0]
        below = (cell for line, row in rows if line > self._header_line for cell in row)
        self.cells = Cells(self.source.decimal or decimal_mark(below), self._delimiter == ";")

    def _parquet(self) -> Any:
        arrow = pyarrow()
        try:
            return arrow.parquet.ParquetFile(self.source.path)
        except arrow.ArrowException as error:
            raise FileError(f"{self.source}: cannot be read as Parquet ({error})") from None

    def _parquet_rows(self) -> Iterator[Row]:
        file, done = self._parquet(), 0
        for batch in file.iter_batches(10_000):
            yield from enumerate(zip(*(column.to_pylist() for column in batch.columns), strict=True), done + 1)
            done += len(batch)
            self.source.on_progress(done / file.metadata.num_rows)


class Features:
    """Reads every column that has no other part to play."""

    def __init__(self, table: Table, taken: set[int | None], ignored: Sequence[str]) -> None:
        taken = taken | {table.require("--ignore", name) for name in ignored}
        others = {name: place for name, place in table.names.items() if place not in taken}
        marked = {name[9:]: place for name, place in others.items() if name.lower().startswith("features.")}
        self._columns, self._value = list((marked or others).items()), table.cells.value

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self._columns]

    def of(self, row: Sequence[Any]) -> dict[str, Any]:
        read, name = {}, ""
        try:
            for name, place in self._columns:
                if (value := self._value(row[place])) is not None:
                    read[name] = value
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        return read
