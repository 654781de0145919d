"""Satchel's own JSON lines: history events, or flat objects with an action, a propensity and a reward."""

from typing import Any

import msgspec

from satchel.offline.logs.logged_round import CANCELLED, DROPPED, LoggedRound, UnusableRow, checked_round
from satchel.offline.logs.tabular import NESTED_FIELDS, ColumnNames, time_of

_FIELD_TYPES = NESTED_FIELDS | {"features": dict[str, Any] | None, "cost": dict[str, float], "values": dict[str, float]}
_NOT_FEATURES = {"id", "time", "timestamp", "policy", "reason", "closed_by", *_FIELD_TYPES}


def read(line: int, event: dict[str, Any], columns: ColumnNames) -> LoggedRound | UnusableRow:
    parts = [event.get(part) for part in ("context", "decision", "outcome")]
    is_history = all(isinstance(part, dict) for part in parts)
    is_dropped = is_history and event.get("context_dropped") is True
    if is_history:
        terms = event.get("terms")
        event = {name: value for part in parts for name, value in (part or {}).items()} | {"action_terms": terms}
    if event.get("closed_by") == "cancelled":
        return UnusableRow(line, CANCELLED, is_bad=False)
    if is_dropped:
        return UnusableRow(line, DROPPED, is_bad=False)
    names = [
        next((name for name in columns.candidates(role) if name in event), role)
        for role in ("action", "propensity", "reward")
    ]
    fields: dict[str, Any] = {}
    if isinstance(event.get("cost"), int | float):
        event = event | {"cost": {columns.resources[0] if len(columns.resources) == 1 else "cost": event["cost"]}}
    for field, field_type in _FIELD_TYPES.items():
        if event.get(field) is not None:
            try:
                fields[field] = msgspec.convert(event[field], field_type, strict=False)
            except msgspec.ValidationError as error:
                raise ValueError(f"{field}: {error}") from None
    if costs := columns.named_costs():
        amounts = event | fields.get("cost", {})
        fields["cost"] = {
            resource: amounts[field] for resource, field in costs.items() if amounts.get(field) is not None
        }
    if "features" not in event and not is_history:
        not_features = {*_NOT_FEATURES, *names, *costs.values()}
        fields["features"] = {name: value for name, value in event.items() if name not in not_features}
    if columns.ignored and fields.get("features"):
        fields["features"] = {name: value for name, value in fields["features"].items() if name not in columns.ignored}
    round_id = None if event.get("id") is None else str(event["id"])
    time = time_of(event.get("time", event.get("timestamp")))
    unrated = columns.unrated or names[2] in event  # a null says so, but a field that is absent may be misspelt
    return checked_round(line, *map(event.get, names), may_be_unrated=unrated, id=round_id, time=time, **fields)


def to_event(logged: LoggedRound) -> dict[str, Any]:
    decision = {"action": logged.action, "propensity": logged.propensity, "probabilities": logged.probabilities}
    outcome = {"reward": logged.reward, "cost": logged.cost, "values": logged.values, "time": logged.time}
    known = {name: value for name, value in (decision | outcome).items() if name == "reward" or value not in (None, {})}
    terms = {} if logged.action_terms is None else {"action_terms": msgspec.to_builtins(logged.action_terms)}
    return logged.context() | known | terms
