"""Carries out --cost and --ignore where they name no column, but a part of a round in any format."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from satchel.contract.errors import shown
from satchel.offline.logs.logged_round import LoggedRound, checked_cost
from satchel.offline.tables.amounts import as_number
from satchel.offline.tables.cells import CellParser
from satchel.offline.tables.columns import column_key, listed
from satchel.offline.tables.files import FileError, InputFile

DEFAULT_NAMES = {
    "action": ("action", "arm", "chosen action"),
    "reward": ("reward",),
    "propensity": ("propensity", "propensity score", "probability", "prob", "pscore", "action prob"),
}
TAGS = "_tag"  # ignoring this names Vowpal Wabbit's actions by their numbers
_MAX_NOTED = 100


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
    needs_time: bool = True  # no estimate uses it
    needs_propensity: bool = True  # a warm start can do without

    def constant_propensity(self) -> float | None:
        """The number that stands in place of a column's name, as 0.5, 50% or 1/3. A column of that name comes first."""
        if fraction := re.fullmatch(r"(\d{1,9}) ?/ ?([1-9]\d{0,8})", self.propensity or ""):
            return int(fraction[1]) / int(fraction[2])
        return as_number((self.propensity or "").replace(",", "."), ".")

    def candidates(self, role: str) -> tuple[str, ...]:
        return (given,) if (given := getattr(self, role)) else DEFAULT_NAMES[role]

    def keys(self, *roles: str) -> set[str]:
        return {column_key(name) for role in roles or DEFAULT_NAMES for name in self.candidates(role)}

    def named_costs(self) -> dict[str, str]:
        """The name of each cost's column, by resource."""
        return {cost.partition("=")[0]: cost.partition("=")[2] or cost for cost in self.costs}


def _take(fields: dict[str, Any], wanted: str, taken: list[Any], outer: str = "") -> dict[str, Any]:
    """The fields without those whose name or dotted path has this key. Their values are added to `taken`."""
    kept = {}
    for name, value in fields.items():
        if wanted in (column_key(name), column_key(outer + name)):
            taken.append(value)
        else:
            kept[name] = _take(value, wanted, taken, f"{outer}{name}.") if isinstance(value, dict) else value
    return kept


class NamedFields:
    """A reader adds to `found` the names that it has as columns, and files such a cost under its column's name."""

    def __init__(self, source: InputFile, columns: ColumnNames) -> None:
        self._source = source
        self._costs, self._ignored = columns.named_costs(), columns.ignored
        self._number = CellParser(source.decimal or ".").number
        self._unused: dict[str, None] = {}  # the costs that --cost leaves out
        self.found = {TAGS}
        self.is_needed = bool(self._costs or self._ignored)

    def apply(self, logged: LoggedRound) -> None:
        if self._costs:
            rest = logged.cost
            amounts = {}
            for field in dict.fromkeys(self._costs.values()):
                taken: list[Any] = []
                rest = _take(rest, column_key(field), taken, "cost.")
                amounts[field] = self._amount(field, taken or self._take_feature(logged, field))
            if len(self._unused) < _MAX_NOTED:
                self._unused |= dict.fromkeys(rest)
            named = {resource: amounts[field] for resource, field in self._costs.items()}
            logged.cost = {name: amount for name, amount in named.items() if amount is not None}
            if not logged.is_amendment:
                checked_cost(logged.cost)
        for name in self._ignored:
            self._take_feature(logged, name)
            if not self._costs:
                logged.cost = self._without_cost(logged.cost, name)

    def _without_cost(self, cost: dict[str, float], name: str) -> dict[str, float]:
        kept = {
            key: amount for key, amount in cost.items() if column_key(name) not in ("cost", column_key(f"cost {key}"))
        }
        if len(kept) < len(cost):
            self.found.add(name)
        return kept

    def _amount(self, field: str, values: list[Any]) -> float | None:
        if not values:
            return None
        self.found.add(field)
        try:
            return self._number(values[0])
        except ValueError as error:
            raise ValueError(f"{field}: {error}") from None

    def _take_feature(self, logged: LoggedRound, name: str) -> list[Any]:
        """Remove a feature from the round and its candidates. Returns its values for the round and its action."""
        own: list[Any] = []
        others: list[Any] = []
        key = column_key(name)
        logged.features = logged.features and _take(logged.features, key.removeprefix("features "), own)
        logged.action_features = logged.action_features and {
            action: features and _take(features, key, own if action == logged.action else others)
            for action, features in logged.action_features.items()
        }
        if own or others:
            self.found.add(name)
        return own

    def close(self, warn: Callable[[str], None]) -> None:
        for name in self._costs.values():
            if name not in self.found:
                raise FileError(f"{self._source}: no round has a field {shown(name)}, which --cost names")
        for name in self._ignored:  # one command may serve many logs, of which only some have the field
            if name not in self.found:
                warn(f"Warning: no round has a field {shown(name)}, which --ignore names.")
        if self._unused:
            warn(f"Warning: left out the costs in {listed(self._unused)}, which --cost does not name.")
