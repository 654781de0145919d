"""Satchel's own JSON lines: history events, or flat objects with an action, a propensity and a reward."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import msgspec

from satchel.contract.errors import unknown
from satchel.offline.logs.logged_round import DETAILS, LoggedRound, UnusableRow
from satchel.offline.logs.named_fields import DEFAULT_NAMES, ColumnNames, NamedFields
from satchel.offline.logs.tabular import OWN_FIELDS, VALUE_COLUMN, RoundColumns
from satchel.offline.tables.cells import CellParser
from satchel.offline.tables.columns import FEATURE_PREFIX, Header, column_key
from satchel.offline.tables.cost_names import logged_resource, looks_like_a_cost
from satchel.offline.tables.dates import TimeColumn
from satchel.offline.tables.files import InputFile
from satchel.offline.tables.formats.json_objects import keep_as_written, parse_object

MAX_WARNINGS = 5
_DECISION_FIELDS = ("policy", "reason")  # of Satchel's own decisions, and no features
_HISTORY_PARTS = ("context", "decision", "outcome")


class JsonRounds:
    """Each line has its own columns. Lines that differ only in their features share one `RoundColumns`."""

    def __init__(
        self, source: InputFile, columns: ColumnNames, named: NamedFields, sample: Sequence[dict[str, Any]]
    ) -> None:
        self._source, self._columns, self._named, self._sample = source, columns, named, sample
        self._cells = CellParser(source.decimal or ".")
        flagged = [*columns.named_costs().values(), *columns.ignored]
        flagged += DEFAULT_NAMES["propensity"] if columns.constant_propensity() else ()
        self._keys = columns.keys() | set(map(column_key, [*OWN_FIELDS, *flagged]))
        self._history_keys = self._keys | {"cost"}
        self._has_role = lru_cache(maxsize=50_000)(self._could_have_role)
        self._layout = lru_cache(maxsize=1000)(self._new_layout)
        self.times = lru_cache(maxsize=100)(self._new_times)
        self._warnings: set[str] = set()
        self._is_described = False

    def _could_have_role(self, name: str) -> bool:
        is_cost = looks_like_a_cost(name) or logged_resource(name, self._columns.resources) is not None
        is_prefixed = name.lower().startswith(FEATURE_PREFIX) or bool(VALUE_COLUMN.fullmatch(name))
        return is_cost or is_prefixed or name in _DECISION_FIELDS or column_key(name) in self._keys

    def _cells_of(self, name: str) -> list[Any]:
        return [] if name in ("features", "values") else [event[name] for event in self._sample if name in event]

    def _new_times(self, name: str) -> TimeColumn:
        def every_cell() -> Iterator[Any]:
            for line in self._source.lines():
                with suppress(ValueError):
                    yield parse_object(line).get(name)

        return TimeColumn(self._source, self._cells, self._cells_of(name), every_cell)

    def _plan(self, names: Sequence[str]) -> tuple[RoundColumns, dict[str, str]]:
        header = Header(self._source, {name: name for name in names}, self._columns.ignored)
        plan = RoundColumns(self._source, header, self._columns, self._cells, self._cells_of, self.times)
        return plan, header.features({*plan.taken, *_DECISION_FIELDS}) if plan.feature_object is None else {}

    def _new_layout(self, names: tuple[str, ...]) -> tuple[RoundColumns, dict[str, str], bool]:
        """The plan for these fields, those of them that are features, and whether a line's other fields are too."""
        plan, features = self._plan(names)
        self._named.found |= plan.found
        for warning in plan.describe(features)[1]:
            if warning not in self._warnings and len(self._warnings) < MAX_WARNINGS:
                self._warnings.add(warning)
                self._source.warn(warning)
        is_flat = plan.feature_object is None and not any(name.lower().startswith(FEATURE_PREFIX) for name in names)
        return plan, features, is_flat

    def read(self, line: int, text: str, event: dict[str, Any]) -> LoggedRound | UnusableRow:
        is_history = "decision" in event and all(isinstance(event.get(part), dict) for part in _HISTORY_PARTS)
        if is_history:
            event = self._flattened(event)
        names = tuple(filter(self._has_role, event))
        plan, places, is_flat = self._layout(names)
        if not (self._is_described or is_history):
            self._is_described = True
            whole, features = self._plan(list(event))
            self._source.tell(whole.describe(features)[0])
        if plan.action is None or not plan.has_reward():
            self._check_flags(event)
        if not is_history:
            keep_as_written(text, event, (plan.action, plan.id))
        features = {name: event[place] for name, place in places.items() if event[place] is not None}
        if is_flat:
            features = {
                name: value
                for name, value in event.items()
                if value is not None and (name in places or name not in names)
            }
        # A null reward means unrated, but a field that is absent may be misspelt.
        return plan.read(line, event, features, is_unrated=plan.has_reward())

    def _flattened(self, event: dict[str, Any]) -> dict[str, Any]:
        """A context's own cost or group is ignored, as the service ignores it."""
        context = {name: value for name, value in event["context"].items() if name != "cost" and name not in DETAILS}
        fields = (
            dict.fromkeys(("features", "reason", "policy", "closed_by"))
            | context
            | event["decision"]
            | event["outcome"]
            | _details(event)
        )
        kept = {name: value for name, value in fields.items() if column_key(name) in self._history_keys}
        return kept | {"action_terms": event.get("terms")}

    def _check_flags(self, event: dict[str, Any]) -> None:
        for role in DEFAULT_NAMES:
            given = getattr(self._columns, role)
            is_needed = given and not (role == "reward" and self._columns.unrated)
            is_needed = is_needed and not (role == "propensity" and self._columns.constant_propensity())
            if is_needed and column_key(given) not in map(column_key, event):
                raise ValueError(f"--{role}: {unknown('field', given, event)}")


def _details(event: dict[str, Any]) -> dict[str, Any]:
    """Those of a history event that are not in its decision or its outcome."""
    episode, amendment = (
        part if isinstance(part := event.get(name), dict) else {} for name in ("episode", "amendment")
    )
    details = {
        "subject": event.get("subject"),
        "episode": episode.get("key"),
        "episode_first": episode.get("first"),
        "context_dropped": event.get("context_dropped") is True or None,
        "amended_at": amendment.get("time"),
        "rates": amendment.get("rates"),
    }
    return {name: value for name, value in details.items() if value is not None}


def to_event(logged: LoggedRound) -> dict[str, Any]:
    decision = {"action": logged.action, "propensity": logged.propensity, "probabilities": logged.probabilities}
    outcome = {"reward": logged.reward, "cost": logged.cost, "values": logged.values, "time": logged.time}
    known = {name: value for name, value in (decision | outcome).items() if name == "reward" or value not in (None, {})}
    terms = {} if logged.action_terms is None else {"action_terms": msgspec.to_builtins(logged.action_terms)}
    return logged.context() | known | (logged.details or {}) | terms
