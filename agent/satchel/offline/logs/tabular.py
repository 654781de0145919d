"""Logs as tables: a row for each round."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec

from satchel.contract.times import parse_timestamp
from satchel.offline.logs.logged import Logged, Unread, checked
from satchel.offline.tables.files import FileError, Source
from satchel.offline.tables.table import Features, Table, key

_USUAL = {
    "action": ("action", "arm", "chosen action"),
    "reward": ("reward",),
    "propensity": ("propensity", "propensity score", "probability", "prob", "pscore", "action prob"),
}
NESTED = {
    "actions": list[str] | None,
    "action_features": dict[str, dict[str, Any] | None] | None,
    "probabilities": dict[str, float] | None,
}


@dataclass(frozen=True)
class Columns:
    """Names for a table's columns or a JSON line's fields, where they are not the usual ones."""

    action: str | None = None
    reward: str | None = None
    propensity: str | None = None
    costs: Sequence[str] = ()  # RESOURCE=COLUMN, or a column that is named as its resource
    ignored: Sequence[str] = ()
    resources: Sequence[str] = ()  # a campaign's: a column of such a name needs no flag

    def candidates(self, role: str) -> tuple[str, ...]:
        return (given,) if (given := getattr(self, role)) else _USUAL[role]

    def named_costs(self) -> dict[str, str]:
        return {cost.partition("=")[0]: cost.partition("=")[2] or cost for cost in self.costs}


def _amount_columns(table: Table, prefix: str) -> dict[str, int]:
    found = ((re.fullmatch(rf"{prefix}[._ :-]+(.+)", name, re.I), place) for name, place in table.names.items())
    return {match[1]: place for match, place in found if match}


class TabularLog:
    def __init__(self, source: Source, columns: Columns) -> None:
        known = {key(name) for role in _USUAL for name in columns.candidates(role)}
        self._table = table = Table(source, lambda cell: key(cell) in known)
        self._roles = [table.require(f"--{role}", *columns.candidates(role)) for role in _USUAL]
        self._costs = {name: table.require("--cost", column) for name, column in columns.named_costs().items()}
        marked = {name: place for name, place in _amount_columns(table, "cost").items() if place not in self._roles}
        if not self._costs:
            self._costs = marked | {name: at for name in columns.resources if (at := table.find(name)) is not None}
            if not self._costs and (place := table.find("cost")) not in (None, *self._roles):
                self._costs = {columns.resources[0] if len(columns.resources) == 1 else "cost": place or 0}
        self._values = _amount_columns(table, "values")
        self._nested = {field: place for field in NESTED if (place := table.find(field)) is not None}
        self._id, self._time = table.find("id"), table.find("time", "timestamp")
        taken = [*self._roles, self._id, self._time, table.find("cost")]
        taken += [place for named in (marked, self._costs, self._values, self._nested) for place in named.values()]
        self._features = Features(table, set(taken), columns.ignored)
        if len(set(self._roles)) < len(self._roles):
            raise FileError(f"{source}: the action, the reward and the propensity need a column each")

    def rounds(self) -> Iterator[Logged | Unread]:
        for line, row in self._table.rows():
            try:
                self._table.check_width(row)
                yield self._round(line, row)
            except (ValueError, msgspec.ValidationError) as error:
                yield Unread(line, str(error))

    def _round(self, line: int, row: Sequence[Any]) -> Logged:
        cells, (action, reward, propensity) = self._table.cells, self._roles
        rest: dict[str, Any] = {"features": self._features.of(row)}
        for field, named in (("cost", self._costs), ("values", self._values)):
            if named:
                rest[field] = {name: n for name, place in named.items() if (n := self._number(row, place)) is not None}
        for field, place in self._nested.items():
            rest[field] = msgspec.convert(cells.value(row[place]), NESTED[field])
        if self._id is not None:
            rest["id"] = cells.name(row[self._id])
        if self._time is not None:
            rest["time"] = time_of(cells.value(row[self._time]))
        return checked(line, cells.name(row[action]), self._number(row, propensity), self._number(row, reward), **rest)

    def _number(self, row: Sequence[Any], place: int) -> float | None:
        try:
            return self._table.cells.number(row[place])
        except ValueError as error:
            raise ValueError(
                f"{next(name for name, at in self._table.names.items() if at == place)}: {error}"
            ) from None


def time_of(value: object) -> float | None:
    """No estimate uses it, so one that cannot be read is only left out."""
    with suppress(ValueError):
        if isinstance(time := parse_timestamp(value), float):
            return time
    return None
