"""Logs as tables: a row for each round."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec

from satchel.contract.times import parse_timestamp
from satchel.learning.problem.context import ActionCosts, ActionObject
from satchel.offline.logs.logged_round import LoggedRound, UnusableRow, checked_round
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import DataTable, FeatureColumns, column_key

_DEFAULT_NAMES = {
    "action": ("action", "arm", "chosen action"),
    "reward": ("reward",),
    "propensity": ("propensity", "propensity score", "probability", "prob", "pscore", "action prob"),
}
UNRATED_COLUMN = "reward_unknown"  # tells an export's unrated rounds from a reward that was lost
NESTED_FIELDS = {
    "actions": list[str | ActionObject] | None,
    "action_terms": ActionCosts | None,
    "action_features": dict[str, dict[str, Any] | None] | None,
    "probabilities": dict[str, float] | None,
}


@dataclass(frozen=True)
class ColumnNames:
    """The user's names for a table's columns or a JSON line's fields, where they differ from the defaults."""

    action: str | None = None
    reward: str | None = None
    propensity: str | None = None
    costs: Sequence[str] = ()  # RESOURCE=COLUMN, or a column that is named as its resource
    ignored: Sequence[str] = ()
    resources: Sequence[str] = ()  # the campaign's resources: a column with such a name is a cost
    unrated: bool = False  # whether a missing reward means that the round was not rated

    def candidates(self, role: str) -> tuple[str, ...]:
        return (given,) if (given := getattr(self, role)) else _DEFAULT_NAMES[role]

    def named_costs(self) -> dict[str, str]:
        """The name of each cost's column, by resource."""
        return {cost.partition("=")[0]: cost.partition("=")[2] or cost for cost in self.costs}


def _amount_columns(table: DataTable, prefix: str) -> dict[str, int]:
    """The indices of the columns named PREFIX_NAME, by NAME."""
    found = ((re.fullmatch(rf"{prefix}[._ :-]+(.+)", name, re.I), index) for name, index in table.names.items())
    return {match[1]: index for match, index in found if match}


class TabularLog:
    def __init__(self, source: InputFile, columns: ColumnNames) -> None:
        known = {column_key(name) for role in _DEFAULT_NAMES for name in columns.candidates(role)}
        self._table = table = DataTable(source, lambda cell: column_key(cell) in known)
        self._required = [table.require(f"--{role}", *columns.candidates(role)) for role in _DEFAULT_NAMES]
        self._costs = {name: table.require("--cost", column) for name, column in columns.named_costs().items()}
        prefixed = {
            name: index for name, index in _amount_columns(table, "cost").items() if index not in self._required
        }
        if not self._costs:
            self._costs = prefixed | {
                name: index for name in columns.resources if (index := table.find(name)) is not None
            }
            if not self._costs and (index := table.find("cost")) not in (None, *self._required):
                self._costs = {columns.resources[0] if len(columns.resources) == 1 else "cost": index or 0}
        self._values = _amount_columns(table, "values")
        self._nested_fields = {field: index for field in NESTED_FIELDS if (index := table.find(field)) is not None}
        self._id, self._time = table.find("id"), table.find("time", "timestamp")
        self._may_be_unrated, self._unrated = columns.unrated, table.names.get(UNRATED_COLUMN)
        taken = [*self._required, self._id, self._time, self._unrated, table.find("cost")]
        taken += [
            index for named in (prefixed, self._costs, self._values, self._nested_fields) for index in named.values()
        ]
        self._features = FeatureColumns(table, set(taken), columns.ignored)
        if len(set(self._required)) < len(self._required):
            raise FileError(f"{source}: the action, the reward and the propensity need a column each")

    def rounds(self) -> Iterator[LoggedRound | UnusableRow]:
        for line, row in self._table.rows():
            try:
                self._table.check_width(row)
                yield self._round(line, row)
            except (ValueError, msgspec.ValidationError) as error:
                yield UnusableRow(line, str(error))

    def _round(self, line: int, row: Sequence[Any]) -> LoggedRound:
        cells = self._table.cells
        action, reward, propensity = self._required
        fields: dict[str, Any] = {"features": self._features.of(row)}
        for field, named in (("cost", self._costs), ("values", self._values)):
            if named:
                fields[field] = {
                    name: amount for name, index in named.items() if (amount := self._number(row, index)) is not None
                }
        for field, index in self._nested_fields.items():
            fields[field] = msgspec.convert(cells.value(row[index]), NESTED_FIELDS[field])
        if self._id is not None:
            fields["id"] = cells.name(row[self._id])
        if self._time is not None:
            fields["time"] = time_of(cells.value(row[self._time]))
        is_marked = self._unrated is not None and bool(cells.value(row[self._unrated]))
        fields["may_be_unrated"] = self._may_be_unrated or is_marked
        return checked_round(
            line, cells.name(row[action]), self._number(row, propensity), self._number(row, reward), **fields
        )

    def _number(self, row: Sequence[Any], index: int) -> float | None:
        try:
            return self._table.cells.number(row[index])
        except ValueError as error:
            name = next(name for name, column in self._table.names.items() if column == index)
            raise ValueError(f"{name}: {error}") from None


def time_of(value: object) -> float | None:
    """Epoch seconds, or None if the value cannot be read. That is no error, because no estimate uses the time."""
    with suppress(ValueError):
        if isinstance(time := parse_timestamp(value), float):
            return time
    return None
