"""Writes a log in another format. A first reading finds the columns and the actions."""

import csv
import gzip
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any, Literal

import orjson

from satchel.offline.logs import dsjson, json_lines
from satchel.offline.logs.logged import Logged
from satchel.offline.logs.reading import Log
from satchel.offline.logs.tabular import NESTED
from satchel.offline.tables.cells import harmless
from satchel.offline.tables.files import FileError
from satchel.offline.tables.table import MAX_COLUMNS, pyarrow

Format = Literal["jsonl", "csv", "parquet", "dsjson"]


def _json(value: object) -> bytes:
    return orjson.dumps(value, default=str)


def _cells(logged: Logged) -> dict[str, Any]:
    """What lies deeper than a feature, a cost or a value stays JSON, in one cell."""
    cells: dict[str, Any] = {}
    for field, value in json_lines.written(logged).items():
        is_spread = isinstance(value, dict) and field not in NESTED
        cells |= {f"{field}.{name}": inner for name, inner in value.items()} if is_spread else {field: value}
    return {name: _json(value).decode() if isinstance(value, dict | list) else value for name, value in cells.items()}


def export(log: Log, out: Path, form: Format) -> int:
    """Returns the number of rounds. Nothing is written unless all of it is."""
    kinds: dict[str, set[type]] = {}
    actions: dict[str, None] = {}
    count, is_thinned = 0, False
    for logged in log.rounds():
        count, is_thinned = count + 1, is_thinned or logged.weight != 1
        actions[logged.action] = None
        for name, value in _cells(logged).items() if form in ("csv", "parquet") else ():
            kinds.setdefault(name, set()).add(type(value))
        if max(len(kinds), len(actions) * (form == "dsjson")) > MAX_COLUMNS:
            raise FileError(f"{log.source}: has over {MAX_COLUMNS:,} columns or actions; export it as jsonl")
    if is_thinned and form != "dsjson":
        log.faults.warn("Only DSJSON carries pdrop, so the rounds' weights are left out.")
    partial = out.with_name(f"{out.name}.partial")
    try:
        with gzip.open(partial, "wb", 3) if out.suffix == ".gz" and form != "parquet" else partial.open("wb") as file:
            if form == "csv":
                _write_csv(log.rounds(), list(kinds), file)
            elif form == "parquet":
                _write_parquet(log.rounds(), kinds, file)
            else:
                names = list(actions)
                events = (json_lines.written(r) if form == "jsonl" else dsjson.written(r, names) for r in log.rounds())
                file.writelines(_json(event) + b"\n" for event in events)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    return count


def _write_csv(rounds: Iterator[Logged], names: list[str], file: Any) -> None:
    with io.TextIOWrapper(file, "utf-8", newline="") as text:
        # Quotes keep a cell whole in a spreadsheet that would cut it at a semicolon or a tab.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(harmless, names))
        for cells in map(_cells, rounds):
            writer.writerow(harmless(cell) if isinstance(cell, str) else cell for cell in map(cells.get, names))


def _write_parquet(rounds: Iterator[Logged], kinds: dict[str, set[type]], file: IO[bytes] | gzip.GzipFile) -> None:
    arrow = pyarrow()
    numeric = {name for name, seen in kinds.items() if seen <= {int, float, bool, type(None)}}
    schema = arrow.schema([(name, arrow.float64() if name in numeric else arrow.string()) for name in kinds])
    with arrow.parquet.ParquetWriter(file, schema) as writer:
        while rows := list(map(_cells, islice(rounds, max(2_000_000 // len(kinds), 1)))):
            typed = [
                {name: (float if name in numeric else str)(cell) for name, cell in row.items() if cell is not None}
                for row in rows
            ]
            writer.write_table(arrow.Table.from_pylist(typed, schema))
