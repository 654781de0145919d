"""Writes a log in another format. A first pass finds the columns and the actions."""

import csv
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal

import orjson

from satchel.offline.logs import dsjson, json_lines
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.logs.reader import Log
from satchel.offline.logs.tabular import NESTED_FIELDS, UNRATED_COLUMN
from satchel.offline.tables.cells import escape_formula
from satchel.offline.tables.files import MAX_COLUMNS, FileError
from satchel.offline.tables.formats.parquet import pyarrow
from satchel.storage.files import create_private

FormatName = Literal["jsonl", "csv", "parquet", "dsjson"]
ROW_GROUP_CELLS = 2_000_000
ROW_GROUP_CHARACTERS = 32 << 20  # a cell may hold a prompt, an embedding or a thousand candidates


def _json(value: object) -> bytes:
    return orjson.dumps(value, default=str)


def _cells(logged: LoggedRound) -> dict[str, Any]:
    """A round as one row. Each feature, cost and value gets a column, and anything deeper stays JSON in one cell."""
    cells: dict[str, Any] = {}
    for field, value in json_lines.to_event(logged).items():
        is_spread = isinstance(value, dict) and field not in NESTED_FIELDS
        cells |= {f"{field}.{name}": inner for name, inner in value.items()} if is_spread else {field: value}
    if logged.reward is None:
        cells[UNRATED_COLUMN] = True
    return {name: _json(value).decode() if isinstance(value, dict | list) else value for name, value in cells.items()}


def export(log: Log, out: Path, file_format: FormatName) -> int:
    """Returns the number of rounds. The file appears only once it is complete."""
    column_types: dict[str, set[type]] = {}
    actions: dict[str, None] = {}  # DSJSON lists these for a round that does not list its own
    count = unrated = 0
    is_subsampled = needs_actions = False
    for logged in log.rounds():
        count += 1
        is_subsampled = is_subsampled or logged.weight != 1
        unrated += logged.reward is None
        needs_actions = needs_actions or (file_format == "dsjson" and not (logged.actions or logged.probabilities))
        if len(actions) <= MAX_COLUMNS:
            actions[logged.action] = None
        if file_format in ("csv", "parquet"):
            for name, value in _cells(logged).items():
                column_types.setdefault(name, set()).add(type(value))
        if len(column_types) > MAX_COLUMNS or (needs_actions and len(actions) > MAX_COLUMNS):
            raise FileError(f"{log.source}: has over {MAX_COLUMNS:,} columns or actions; export it as jsonl")
    if log.unite_spellings() and needs_actions:
        actions = dict.fromkeys(logged.action for logged in log.rounds())
    if is_subsampled and file_format != "dsjson":
        log.faults.warn("Only DSJSON carries pdrop, so the rounds' weights are left out.")
    if unrated and file_format == "dsjson":
        if unrated == count:
            raise FileError(f"{log.source}: has no rated round, and DSJSON can hold no other; export it as jsonl")
        log.faults.warn(f"Left out {unrated:,} unrated round{'s' * (unrated > 1)}, as DSJSON needs a reward.")
        count -= unrated
    partial = out.with_name(f"{out.name}.partial")
    is_gzipped = out.suffix == ".gz" and file_format != "parquet"
    try:
        partial.unlink(missing_ok=True)
        with create_private(partial) as raw, gzip.GzipFile("", "wb", 3, raw) if is_gzipped else raw as file:
            if file_format == "csv":
                _write_csv(log.rounds(), list(column_types), file)
            elif file_format == "parquet":
                _write_parquet(log.rounds(), column_types, file)
            elif file_format == "jsonl":
                file.writelines(_json(json_lines.to_event(logged)) + b"\n" for logged in log.rounds())
            else:
                names, rated = list(actions), (logged for logged in log.rounds() if logged.reward is not None)
                file.writelines(_json(dsjson.to_event(logged, names)) + b"\n" for logged in rated)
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


def _row_group(rounds: Iterator[LoggedRound], columns: int) -> list[dict[str, Any]]:
    rows, characters = [], 0
    for cells in map(_cells, rounds):
        rows.append(cells)
        characters += sum(len(cell) for cell in cells.values() if type(cell) is str)
        if len(rows) * columns >= ROW_GROUP_CELLS or characters >= ROW_GROUP_CHARACTERS:
            break
    return rows


def _write_parquet(
    rounds: Iterator[LoggedRound], column_types: dict[str, set[type]], file: IO[bytes] | gzip.GzipFile
) -> None:
    arrow = pyarrow()
    numeric = {name for name, seen in column_types.items() if seen <= {int, float, bool, type(None)}}
    schema = arrow.schema([(name, arrow.float64() if name in numeric else arrow.string()) for name in column_types])
    with arrow.parquet.ParquetWriter(file, schema) as writer:
        while rows := _row_group(rounds, len(column_types)):
            typed = [
                {name: (float if name in numeric else str)(cell) for name, cell in row.items() if cell is not None}
                for row in rows
            ]
            writer.write_table(arrow.Table.from_pylist(typed, schema))
