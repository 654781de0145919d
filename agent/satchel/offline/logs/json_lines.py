"""Satchel's own JSON lines: history events, or flat objects with an action, a propensity and a reward."""

from typing import Any

import msgspec

from satchel.offline.logs.logged import Logged, checked
from satchel.offline.logs.tabular import NESTED, Columns, time_of

_KINDS = NESTED | {"features": dict[str, Any] | None, "cost": dict[str, float], "values": dict[str, float]}
_NO_FEATURES = {"id", "time", "timestamp", "policy", "reason", "closed_by", *_KINDS}


def read(line: int, event: dict[str, Any], columns: Columns) -> Logged:
    parts = [event.get(part) for part in ("context", "decision", "outcome")]
    is_history = all(isinstance(part, dict) for part in parts)
    if is_history:
        event = {name: value for part in parts for name, value in (part or {}).items()}
    names = [
        next((name for name in columns.candidates(role) if name in event), role)
        for role in ("action", "propensity", "reward")
    ]
    rest: dict[str, Any] = {}
    if isinstance(event.get("cost"), int | float):
        event = event | {"cost": {columns.resources[0] if len(columns.resources) == 1 else "cost": event["cost"]}}
    for field, kind in _KINDS.items():
        if event.get(field) is not None:
            try:
                rest[field] = msgspec.convert(event[field], kind, strict=False)
            except msgspec.ValidationError as error:
                raise ValueError(f"{field}: {error}") from None
    if costs := columns.named_costs():
        amounts = event | rest.get("cost", {})
        rest["cost"] = {resource: amounts[field] for resource, field in costs.items() if amounts.get(field) is not None}
    if "features" not in event and not is_history:
        taken = {*_NO_FEATURES, *names, *costs.values()}
        rest["features"] = {name: value for name, value in event.items() if name not in taken}
    if columns.ignored and rest.get("features"):
        rest["features"] = {name: value for name, value in rest["features"].items() if name not in columns.ignored}
    known = None if event.get("id") is None else str(event["id"])
    time = time_of(event.get("time", event.get("timestamp")))
    return checked(line, *map(event.get, names), id=known, time=time, **rest)


def written(logged: Logged) -> dict[str, Any]:
    drawn = {"action": logged.action, "propensity": logged.propensity, "probabilities": logged.probabilities}
    yielded = {"reward": logged.reward, "cost": logged.cost, "values": logged.values, "time": logged.time}
    return logged.context() | {name: value for name, value in (drawn | yielded).items() if value not in (None, {})}
