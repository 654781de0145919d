"""Reads a round from named columns. A table's row and a JSON line are read by the same rules."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import msgspec

from satchel.learning.problem.context import ActionCosts, ActionObject
from satchel.offline.logs.logged_round import (
    CANCELLED,
    DETAILS,
    MAX_AMOUNT,
    MIN_PROPENSITY,
    LoggedRound,
    UnusableRow,
    checked_amendment,
    checked_cost,
    checked_round,
)
from satchel.offline.logs.named_fields import DEFAULT_NAMES, ColumnNames, NamedFields
from satchel.offline.tables.cells import FAILED_LOOKUP, CellParser
from satchel.offline.tables.columns import Header, column_key
from satchel.offline.tables.cost_names import logged_resource, unmatched_costs
from satchel.offline.tables.dates import TimeColumn
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import DataTable, FeatureColumns, holds_words

UNRATED_COLUMN = "reward_unknown"  # tells an export's unrated rounds from a reward that was lost
NESTED_FIELDS = {
    "actions": list[str | int | ActionObject] | None,
    "action_terms": ActionCosts | None,
    "action_features": dict[str, dict[str, Any] | None] | None,
    "probabilities": dict[str, float] | None,
}
OWN_FIELDS = {"id", "time", "timestamp", "features", "values", UNRATED_COLUMN, *NESTED_FIELDS, *DETAILS}
VALUE_COLUMN = re.compile(r"values(?:\.|[_ :-]+)(.+)", re.I | re.S)
_COST_FIX = "name a cost with --cost RESOURCE=COLUMN, and leave a column out with --ignore"


class RoundColumns:
    """Which column is what. `sample` gives a column's first cells, and `times` the reader of a column of times."""

    def __init__(
        self,
        source: InputFile,
        header: Header,
        columns: ColumnNames,
        cells: CellParser,
        sample: Callable[[Any], list[Any]],
        times: Callable[[Any], TimeColumn],
    ) -> None:
        self._source, self._header, self._cells, self._sample = source, header, cells, sample
        self.action, self._reward, self._propensity = (
            header.named(*columns.candidates(role)) for role in DEFAULT_NAMES
        )
        self.constant = columns.constant_propensity() if self._propensity is None else None
        if self.constant is not None and not MIN_PROPENSITY <= self.constant <= 1:
            raise FileError(f"--propensity: {columns.propensity} is no column, and no number above 0 and at most 1")
        self.id, self._time = header.find("id"), header.find("time", "timestamp")
        self._times = times(self._time) if self._time is not None and columns.needs_time else None
        self._may_be_unrated, self._unrated = columns.unrated, header.names.get(UNRATED_COLUMN)
        self._closed_by = header.names.get("closed_by")
        # In any other log, a column such as group is a feature.
        is_own = {"reason", "policy"} <= header.names.keys()
        own = DETAILS if self._closed_by is not None else ("reason", "policy") * ("probabilities" in header.names)
        self._details = {name: header.names[name] for name in own if is_own and name in header.names}
        self._nested = {field: place for field in NESTED_FIELDS if (place := header.find(field)) is not None}
        self.feature_object, self._value_object = self._object_column("features"), self._object_column("values")
        self._values = {found[1]: at for name, at in header.names.items() if (found := VALUE_COLUMN.fullmatch(name))}
        self._sole_resource = columns.resources[0] if len(columns.resources) == 1 else "cost"
        self._roles: dict[str, list[Any]] = {
            "the action": [self.action],
            "the reward": [self._reward],
            "the propensity": [self._propensity],
            "the id": [self.id],
            "the time": [self._time],
            "values": [*self._values.values(), self._value_object],
            "details of the decision": [
                *self._nested.values(),
                self._unrated,
                *(self._details.values() or [self._closed_by]),
            ],
        }
        self.taken = {self.feature_object, *(place for places in self._roles.values() for place in places)}
        self._find_costs(columns)
        if self.constant is not None and (replaced := header.find(*DEFAULT_NAMES["propensity"])) not in self.taken:
            self._unused.add(replaced)
            self.taken.add(replaced)
        self.found = {*columns.ignored} - {*header.not_ignored} | (self._costs.keys() if columns.costs else set())

    def _object_column(self, name: str) -> Any:
        if (place := self._header.find(name)) is not None:
            with suppress(ValueError):
                if all(isinstance(self._cells.value(cell), dict | None) for cell in self._sample(place)):
                    return place
        return None

    def _find_costs(self, columns: ColumnNames) -> None:
        header = self._header
        found = {
            place: resource
            for name, place in header.names.items()
            if place not in self.taken and (resource := logged_resource(name, columns.resources)) is not None
            if not holds_words(self._sample(place), self._cells)
        }
        self._bare_cost = next((place for place, resource in found.items() if not resource), None)
        self._costs: dict[str, Any] = {}  # by resource, or with --cost by the name that it gives
        if named := columns.named_costs():
            places = {field: header.named(field, f"cost {field}") for field in named.values()}
            self._costs = {field: place for field, place in places.items() if place is not None}
            self._roles |= {f"the cost in {resource}": [places[field]] for resource, field in named.items()}
        else:
            for place, resource in found.items():
                if resource and self._costs.setdefault(resource, place) == place:
                    self._roles[f"the cost in {resource}"] = [place]
        # A bare cost beside named ones is likely their sum, unless it holds an amount for each resource.
        if (named or self._costs) and self._object_column("cost") is None:
            self._bare_cost = None
        self._roles["the cost"] = [self._bare_cost]
        self._unused = found.keys() - {self._bare_cost, *self._costs.values()}
        self.taken |= {*found, *self._costs.values()}

    def describe(self, features: dict[str, Any]) -> tuple[str, list[str]]:
        """What was taken for what, and the warnings. `features` has the places of the features."""
        header, kept = self._header, set(features.values())
        left = [at for at in header.names.values() if at in self._unused or not (at in self.taken or at in kept)]
        roles = self._roles | {"features": [*features.values(), self.feature_object], "nothing": left}
        own = [name for name, place in features.items() if name == header.name_of[place]]
        warnings = unmatched_costs(own, "taken as a feature", _COST_FIX)
        constant = f" Every propensity is {self.constant:g}." if self.constant else ""
        return header.describe(roles) + constant, warnings + unmatched_costs(
            (header.name_of[at] for at in left), "left out", _COST_FIX
        )

    def read(
        self, line: int, row: Any, features: dict[str, Any], is_unrated: bool = False
    ) -> LoggedRound | UnusableRow:
        cells, place = self._cells, None
        value, number = cells.value, cells.number
        if (
            not self._details
            and self._closed_by is not None
            and str(row[self._closed_by]).strip().lower() == "cancelled"
        ):
            return UnusableRow(line, CANCELLED, is_bad=False)
        fields: dict[str, Any] = {"features": features}
        cost, values = {}, {}
        try:
            action = None if (place := self.action) is None else cells.name(row[place])
            reward = None if (place := self._reward) is None else number(row[place])
            propensity = self.constant if (place := self._propensity) is None else number(row[place])
            if (place := self._bare_cost) is not None and (bare := value(row[place])) is not None:
                cost = self._amounts(bare if type(bare) is dict else {self._sole_resource: bare})
            elif place is not None:
                self._note_missing_cost(line, row[place], place)
            for name, place in self._costs.items():
                if (amount := number(row[place])) is not None:
                    cost[name] = amount
                else:
                    self._note_missing_cost(line, row[place], place)
            if (place := self._value_object) is not None:
                values = self._amounts(self._object(row[place]))
            for name, place in self._values.items():
                if (amount := number(row[place])) is not None:
                    values[name] = amount
            if (place := self.feature_object) is not None:
                fields["features"] = self._object(row[place])
            for field, place in self._nested.items():
                fields[field] = msgspec.convert(value(row[place]), NESTED_FIELDS[field], strict=False)
            if fields.get("actions"):
                fields["actions"] = [str(entry) if type(entry) is int else entry for entry in fields["actions"]]
            for field, place in self._details.items():
                if (detail := self._detail(DETAILS[field], row[place])) is not None:
                    fields.setdefault("details", {})[field] = detail
            if (place := self.id) is not None:
                fields["id"] = cells.name(row[place])
            if self._times is not None:
                fields["time"] = self._times.seconds(line, row[self._time])
            if (place := self._unrated) is not None and value(row[place]):
                is_unrated = True
        except (ValueError, OverflowError, msgspec.ValidationError) as error:
            hint = " (or leave the column out with --ignore)" * (place in self._nested.values())
            raise ValueError(f"{self._header.name_of[place]}: {error}{hint}") from None
        if self._details and fields.get("details", {}).get("closed_by") == "amendment":
            return checked_amendment(line, action, propensity, reward, cost=cost, values=values, **fields)
        # The usual round needs few of the checks, which are slow beside the rest.
        is_usual = propensity and reward is not None and MIN_PROPENSITY <= propensity <= 1 and abs(reward) <= MAX_AMOUNT
        if action and propensity and is_usual and not (values or self._nested):
            return LoggedRound(
                line=line, action=action, propensity=propensity, reward=reward, cost=checked_cost(cost), **fields
            )
        is_unrated |= self._may_be_unrated
        return checked_round(line, action, propensity, reward, is_unrated, cost=cost, values=values, **fields)

    def _detail(self, kind: type, cell: Any) -> Any:
        read: Any = self._cells.name if kind is str else self._cells.value if kind is bool else self._cells.number
        if (detail := read(cell)) is not None and kind is int and not abs(detail) < 2**63:
            raise ValueError("is too large")
        return None if detail is None else kind(detail)

    def _note_missing_cost(self, line: int, cell: Any, place: Any) -> None:
        if cell == FAILED_LOOKUP:
            cause = f"{self._header.name_of[place]} is {cell}, which counts as no cost; a formula may have failed"
            self._source.warn_once(cause, f"Warning: {self._source}, line {line:,}: {cause}.")

    def has_reward(self) -> bool:
        return self._reward is not None

    def _object(self, cell: Any) -> dict[str, Any]:
        if not isinstance(value := self._cells.value(cell), dict | None):
            raise ValueError("should hold names and their values")
        return value or {}

    def _amounts(self, cells: dict[str, Any]) -> dict[str, float]:
        return {name: amount for name, cell in cells.items() if (amount := self._cells.number(cell)) is not None}


class TabularLog:
    def __init__(self, source: InputFile, columns: ColumnNames, named: NamedFields) -> None:
        known = columns.keys()
        names = {"id", *columns.keys("action")}
        self._table = table = DataTable(source, lambda cell: column_key(cell) in known, names, columns.ignored)
        is_needed = columns.constant_propensity() is None and (columns.needs_propensity or columns.propensity)
        roles = [role for role in DEFAULT_NAMES if role != "propensity" or is_needed]
        hint = (
            "--propensity, which also takes a number" + "; only `satchel import` needs none" * columns.needs_propensity
        )
        flags = {role: f"--{role}" for role in roles} | {"propensity": hint}
        if len({table.require(flags[role], *columns.candidates(role)) for role in roles}) < len(roles):
            raise FileError(f"{source}: the action, the reward and the propensity need a column each")

        def times(index: int) -> TimeColumn:
            return TimeColumn(source, table.cells, table.sample(index), lambda: table.column(index))

        self._columns = RoundColumns(source, table, columns, table.cells, table.sample, times)
        named.found |= self._columns.found
        places = table.features(self._columns.taken) if self._columns.feature_object is None else {}
        self._features = FeatureColumns(places, table)
        if not any(str(cell).startswith("{") for index in table.name_of for cell in table.sample(index)[:100]):
            # With no objects in the cells, a flag can only mean a column, so a wrong one is refused at once.
            table.check_ignored()
            for field in columns.named_costs().values():
                table.require("--cost", field, f"cost {field}")
        summary, warnings = self._columns.describe(places)
        source.tell(summary)
        for warning in warnings:
            source.warn(warning)

    def rounds(self) -> Iterator[LoggedRound | UnusableRow]:
        check_width, read, features = self._table.check_width, self._columns.read, self._features.of
        for line, row in self._table.rows():
            try:
                check_width(row)
                yield read(line, row, features(row))
            except ValueError as error:
                yield UnusableRow(line, str(error))
