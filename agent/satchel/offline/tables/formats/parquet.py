"""Reads the rows of a Parquet file with pyarrow."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from typing import Any

from satchel.contract.errors import install_command
from satchel.offline.tables.files import FileError, InputFile, NumberedRow

MAGIC = b"PAR1"
BATCH_VALUES = 1_000_000
BATCH_BYTES = 16 << 20
MAX_BATCH_ROWS = 10_000


def pyarrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise FileError(f"Parquet needs pyarrow: `{install_command('pyarrow')}`") from None
    return pyarrow


def _as_json(cell: Any) -> Any:
    """A context is JSON, which has no types for times."""
    if isinstance(cell, dict):
        return {name: _as_json(inner) for name, inner in cell.items()}
    if isinstance(cell, list):
        return list(map(_as_json, cell))
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    return cell.isoformat() if isinstance(cell, date | time) else cell


class ParquetRows:
    def __init__(self, source: InputFile) -> None:
        source.refuse_flags("Parquet", encoding=source.encoding, sheet=source.sheet)
        self._source, self._arrow = source, pyarrow()
        with self._explained():
            self._file = self._arrow.parquet.ParquetFile(source.path)
            self.header: list[str] = self._file.schema_arrow.names

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (self._arrow.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
            raise FileError(f"{self._source}: cannot be read as Parquet ({str(error).strip()[:200]})") from None

    def _batches(self) -> Iterator[tuple[int, Any]]:
        """Each with its first row's number. An embedding is a list of thousands, and each becomes a Python object."""
        metadata, size, first = self._file.metadata, float(MAX_BATCH_ROWS), 1
        for group in map(metadata.row_group, range(min(metadata.num_row_groups, 1))):
            values = sum(group.column(index).num_values for index in range(group.num_columns))
            size = min(
                size, group.num_rows * min(BATCH_VALUES / (values or 1), BATCH_BYTES / (group.total_byte_size or 1))
            )
        for batch in self._file.iter_batches(max(int(size), 1)):
            yield first, batch
            first += len(batch)
            self._source.on_progress(first / (metadata.num_rows + 1))

    def _in_microseconds(self, kind: Any) -> Any:
        """Python's times hold no nanoseconds, and pyarrow refuses to drop them unasked."""
        arrow, types = self._arrow, self._arrow.types
        if types.is_timestamp(kind):
            return arrow.timestamp("us", kind.tz)
        if types.is_duration(kind) or types.is_time64(kind):
            return arrow.duration("us") if types.is_duration(kind) else arrow.time64("us")
        if types.is_struct(kind):
            return arrow.struct([field.with_type(self._in_microseconds(field.type)) for field in kind])
        if types.is_map(kind):
            return arrow.map_(kind.key_type, self._in_microseconds(kind.item_type))
        if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
            return arrow.large_list(self._in_microseconds(kind.value_type))
        return kind

    def _cells(self, column: Any) -> list[Any]:
        if "[ns" in str(column.type):
            column = column.cast(self._in_microseconds(column.type), safe=False)
        cells: list[Any] = column.to_pylist()
        if self._arrow.types.is_decimal(column.type):
            return [cell if cell is None else float(cell) for cell in cells]
        if self._arrow.types.is_map(column.type):
            cells = [cell if cell is None else {str(key): value for key, value in cell} for cell in cells]
        return list(map(_as_json, cells)) if re.search("time|date|duration", str(column.type)) else cells

    def _rows(self, first: int, batch: Any) -> Iterator[NumberedRow]:
        return enumerate(zip(*map(self._cells, batch.columns), strict=True), first)

    def __iter__(self) -> Iterator[NumberedRow]:
        with self._explained():
            for first, batch in self._batches():
                yield from self._rows(first, batch)

    def last(self, count: int) -> list[NumberedRow]:
        rows: list[NumberedRow] = []
        with self._explained():
            for first, batch in self._batches():
                skipped = max(len(batch) - count, 0)
                rows = [*rows, *self._rows(first + skipped, batch.slice(skipped))][-count:]
        return rows
