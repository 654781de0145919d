"""Writes a log in another format. A first pass finds the columns and the actions."""

import csv
import gzip
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Literal

import orjson

from satchel.offline.logs import dsjson, json_lines
from satchel.offline.logs.logged_round import DETAILS, USUAL_DETAILS, LoggedRound
from satchel.offline.logs.reader import Log
from satchel.offline.logs.tabular import NESTED_FIELDS, UNRATED_COLUMN
from satchel.offline.tables.cells import escape_formula
from satchel.offline.tables.files import MAX_COLUMNS, FileError
from satchel.offline.tables.formats.parquet import pyarrow
from satchel.storage.files import create_private

FormatName = Literal["jsonl", "csv", "parquet", "dsjson"]
ROW_GROUP_CELLS = 2_000_000
ROW_GROUP_CHARACTERS = 32 << 20  # a cell may hold a prompt, an embedding or a thousand candidates
_USUAL_COLUMNS = {"id": str, "action": str, "propensity": float, "reward": float, "time": float}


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


class _Survey:
    """The first pass."""

    def __init__(self, source: object, rounds: Iterator[LoggedRound], file_format: FormatName) -> None:
        self.column_types: dict[str, set[type]] = {}
        self.actions: dict[str, None] = {}  # DSJSON lists these for a round that does not list its own
        self.count = self.unrated = self.amendments = 0
        self.is_subsampled = self.needs_actions = False
        for logged in rounds:
            self._add(logged, file_format)
            if len(self.column_types) > MAX_COLUMNS or (self.needs_actions and len(self.actions) > MAX_COLUMNS):
                raise FileError(f"{source}: has over {MAX_COLUMNS:,} columns or actions; export it as jsonl")

    def settle_columns(self, resources: Iterable[str]) -> None:
        """So that each export of a history fits the same table, and begins with the same columns."""
        if "closed_by" in self.column_types or not self.count:
            usual = _USUAL_COLUMNS | {name: DETAILS[name] for name in USUAL_DETAILS}
            usual |= {f"cost.{name}": float for name in resources}
            self.column_types = {name: {kind} for name, kind in usual.items()} | self.column_types

    def _add(self, logged: LoggedRound, file_format: FormatName) -> None:
        self.count += 1
        self.is_subsampled |= logged.weight != 1
        self.unrated += logged.reward is None
        self.amendments += logged.is_amendment
        self.needs_actions |= file_format == "dsjson" and not (logged.actions or logged.probabilities)
        if len(self.actions) <= MAX_COLUMNS:
            self.actions[logged.action] = None
        if file_format in ("csv", "parquet"):
            for name, value in _cells(logged).items():
                self.column_types.setdefault(name, set()).add(type(value))


def _is_since(logged: LoggedRound, since: float, source: object) -> bool:
    if (time := (logged.details or {}).get("amended_at", logged.time)) is None:
        raise FileError(f"{source}, line {logged.line:,}: has no time, which --since needs")
    return bool(time >= since)


def export(
    log: Log | None, out: Path, file_format: FormatName, since: float | None = None, resources: Iterable[str] = ()
) -> int:
    """Returns the number of rounds. The file appears only once it is complete. Without a log it has no rows.

    DSJSON is for learning, so it has each round once, as amended. The other formats have every row with an amount.
    A table has a cost column for each of the `resources`, whether or not a row has such a cost.
    """
    source, warn = (log.source, log.faults.warn) if log else (None, print)

    def rounds() -> Iterator[LoggedRound]:
        rows = log.rounds(for_sums=file_format != "dsjson") if log else iter(())
        return rows if since is None else (row for row in rows if _is_since(row, since, source))

    found = _Survey(source, rounds(), file_format)
    if log and (log.take_additions() | (log.unite_spellings() and found.needs_actions)):
        found = _Survey(source, rounds(), file_format)
    found.settle_columns(resources)
    if found.is_subsampled and file_format != "dsjson":
        warn("Only DSJSON carries pdrop, so the rounds' weights are left out.")
    if (unrated := found.unrated) and file_format == "dsjson":
        if unrated == found.count:
            raise FileError(f"{source}: has no rated round, and DSJSON can hold no other; export it as jsonl")
        warn(f"Left out {unrated:,} unrated round{'s' * (unrated > 1)}, as DSJSON needs a reward.")
        found.count -= unrated
    partial = out.with_name(f"{out.name}.partial")
    is_gzipped = out.suffix == ".gz" and file_format != "parquet"
    try:
        partial.unlink(missing_ok=True)
        with create_private(partial) as raw, gzip.GzipFile("", "wb", 3, raw) if is_gzipped else raw as file:
            if file_format == "csv":
                _write_csv(rounds(), list(found.column_types), file)
            elif file_format == "parquet":
                _write_parquet(rounds(), found.column_types, file)
            elif file_format == "jsonl":
                file.writelines(_json(json_lines.to_event(logged)) + b"\n" for logged in rounds())
            else:
                names, rated = list(found.actions), (logged for logged in rounds() if logged.reward is not None)
                file.writelines(_json(dsjson.to_event(logged, names)) + b"\n" for logged in rated)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    if log and found.amendments:
        log.source.tell(f"Wrote {found.amendments:,} late costs and revisions, as rows whose closed_by is amendment.")
    return found.count - found.amendments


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
