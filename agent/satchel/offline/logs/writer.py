"""Writes a log in another format. A first pass finds the columns and the actions."""

import csv
import gzip
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any, Literal

import orjson

from satchel.offline.logs import dsjson, json_lines
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.logs.reader import Log
from satchel.offline.logs.tabular import NESTED_FIELDS
from satchel.offline.tables.cells import escape_formula
from satchel.offline.tables.files import FileError
from satchel.offline.tables.table import MAX_COLUMNS, pyarrow

FormatName = Literal["jsonl", "csv", "parquet", "dsjson"]


def _json(value: object) -> bytes:
    return orjson.dumps(value, default=str)


def _cells(logged: LoggedRound) -> dict[str, Any]:
    """A round as one row. Each feature, cost and value gets a column, and anything deeper stays JSON in one cell."""
    cells: dict[str, Any] = {}
    for field, value in json_lines.to_event(logged).items():
        is_spread = isinstance(value, dict) and field not in NESTED_FIELDS
        cells |= {f"{field}.{name}": inner for name, inner in value.items()} if is_spread else {field: value}
    return {name: _json(value).decode() if isinstance(value, dict | list) else value for name, value in cells.items()}


def export(log: Log, out: Path, file_format: FormatName) -> int:
    """Returns the number of rounds. The file appears only once it is complete."""
    column_types: dict[str, set[type]] = {}
    actions: dict[str, None] = {}
    count = 0
    is_subsampled = False
    for logged in log.rounds():
        count += 1
        is_subsampled = is_subsampled or logged.weight != 1
        actions[logged.action] = None
        if file_format in ("csv", "parquet"):
            for name, value in _cells(logged).items():
                column_types.setdefault(name, set()).add(type(value))
        if len(column_types) > MAX_COLUMNS or (file_format == "dsjson" and len(actions) > MAX_COLUMNS):
            raise FileError(f"{log.source}: has over {MAX_COLUMNS:,} columns or actions; export it as jsonl")
    if is_subsampled and file_format != "dsjson":
        log.faults.warn("Only DSJSON carries pdrop, so the rounds' weights are left out.")
    partial = out.with_name(f"{out.name}.partial")
    is_gzipped = out.suffix == ".gz" and file_format != "parquet"
    try:
        with gzip.open(partial, "wb", 3) if is_gzipped else partial.open("wb") as file:
            if file_format == "csv":
                _write_csv(log.rounds(), list(column_types), file)
            elif file_format == "parquet":
                _write_parquet(log.rounds(), column_types, file)
            else:
                names = list(actions)
                events = (
                    json_lines.to_event(logged) if file_format == "jsonl" else dsjson.to_event(logged, names)
                    for logged in log.rounds()
                )
                file.writelines(_json(event) + b"\n" for event in events)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    return count


def _write_csv(rounds: Iterator[LoggedRound], names: list[str], file: Any) -> None:
    with io.TextIOWrapper(file, "utf-8", newline="") as text:
        # Quotes keep a cell whole in a spreadsheet that would cut it at a semicolon or a tab.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(escape_formula, names))
        for cells in map(_cells, rounds):
            writer.writerow(escape_formula(cell) if isinstance(cell, str) else cell for cell in map(cells.get, names))


def _write_parquet(
    rounds: Iterator[LoggedRound], column_types: dict[str, set[type]], file: IO[bytes] | gzip.GzipFile
) -> None:
    arrow = pyarrow()
    numeric = {name for name, seen in column_types.items() if seen <= {int, float, bool, type(None)}}
    schema = arrow.schema([(name, arrow.float64() if name in numeric else arrow.string()) for name in column_types])
    with arrow.parquet.ParquetWriter(file, schema) as writer:
        while rows := list(map(_cells, islice(rounds, max(2_000_000 // len(column_types), 1)))):
            typed = [
                {name: (float if name in numeric else str)(cell) for name, cell in row.items() if cell is not None}
                for row in rows
            ]
            writer.write_table(arrow.Table.from_pylist(typed, schema))
