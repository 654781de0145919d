"""DSJSON, the log of Azure Personalizer and of Vowpal Wabbit's --dsjson."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec

from satchel.offline.logs.logged import Logged, Unread, checked
from satchel.offline.logs.tabular import time_of

OWN = "satchel"  # Vowpal Wabbit ignores a top-level object of this name, and takes one in an action for a namespace


class _Own(msgspec.Struct):
    cost: dict[str, float] = {}
    values: dict[str, float] = {}
    knows_probabilities: bool = True


class _Event(msgspec.Struct):
    c: dict[str, Any]
    a: list[int] = []
    p: list[float] = []
    cost: float | None = msgspec.field(name="_label_cost", default=None)
    probability: float | None = msgspec.field(name="_label_probability", default=None)
    index: int | None = msgspec.field(name="_labelIndex", default=None)
    action: int | None = msgspec.field(name="_label_Action", default=None)
    skip: bool = msgspec.field(name="_skipLearn", default=False)
    pdrop: float = 0.0
    id: str | None = msgspec.field(name="EventId", default=None)
    time: str | None = msgspec.field(name="Timestamp", default=None)
    own: _Own = msgspec.field(name=OWN, default_factory=_Own)


def is_one(event: dict[str, Any]) -> bool:
    return isinstance(event.get("c"), dict) and ("_multi" in event["c"] or "_label_cost" in event)


def read(line: int, fields: dict[str, Any]) -> Logged | Unread:
    event = msgspec.convert(fields, _Event)
    if event.skip:
        return Unread(line, "it is marked _skipLearn", is_bad=False)
    if "_slots" in event.c:
        raise ValueError("has slots, and Satchel takes one action a round")
    offered = msgspec.convert(event.c.get("_multi", [{}] * len(event.a)), list[dict[str, Any]])
    index = event.index if event.index is not None else (event.action or (event.a or [0])[0]) - 1
    if not 0 <= index < len(offered):
        raise ValueError(f"the chosen action is number {index + 1} of {len(offered)}")
    if not 0 <= event.pdrop < 1:
        raise ValueError(f"pdrop is {event.pdrop:g}, and must be from 0 to below 1")
    names = [_name(action, place) for place, action in enumerate(offered)]
    if len(set(names)) < len(names):
        raise ValueError("two of its actions have the same name")
    chances = {names[a - 1]: p for a, p in zip(event.a, event.p, strict=False) if 0 < a <= len(names)}
    return checked(
        line,
        names[index],
        chances.get(names[index]) if event.probability is None else event.probability,
        None if event.cost is None else 0 - event.cost,
        features=_features(event.c),
        actions=names,
        action_features={name: own for name, action in zip(names, offered, strict=True) if (own := _features(action))},
        probabilities=chances if len(chances) == len(names) and event.own.knows_probabilities else None,
        cost=event.own.cost,
        values=event.own.values,
        id=event.id,
        time=time_of(event.time),
        weight=1 / (1 - event.pdrop),
    )


def _name(action: dict[str, Any], place: int) -> str:
    """Its tag, or its id as Personalizer writes it, or else its number from 1."""
    inner = action["i"] if isinstance(action.get("i"), dict) else {}
    return str(action.get("_tag") or inner.get("id") or action.get("id") or place + 1)


def _features(fields: dict[str, Any]) -> dict[str, Any]:
    """A list of objects is one namespace, and a key that begins with _ is no feature."""
    features: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, list) and value and all(isinstance(part, dict) for part in value):
            value = {key: inner for part in value for key, inner in part.items()}
        if name == "_text" and isinstance(value, str):
            features[name] = value.split()
        elif not name.startswith("_") and name != OWN:
            features[name] = _features(value) if isinstance(value, dict) else value
    return features


def written(logged: Logged, every_action: Sequence[str]) -> dict[str, Any]:
    """The labels come before c, or Vowpal Wabbit loses them."""
    chances = logged.probabilities or {}
    names = [name for name, chance in chances.items() if chance > 0 or name in (logged.actions or chances)] or list(
        logged.actions or every_action
    )
    names += [] if logged.action in names else [logged.action]
    index, rest = names.index(logged.action), (1 - logged.propensity) / max(len(names) - 1, 1)
    order = [index, *(place for place in range(len(names)) if place != index)]
    described = logged.action_features or {}
    offered = [{"_tag": name, OWN: {"action": name}, **_readable(described.get(name) or {})} for name in names]
    stamp = {} if logged.time is None else {"Timestamp": datetime.fromtimestamp(logged.time, UTC).isoformat()}
    return {
        "_label_cost": 0 - logged.reward,
        "_label_probability": logged.propensity,
        "_label_Action": index + 1,
        "_labelIndex": index,
        **stamp,
        "Version": "1",
        "EventId": logged.id or str(logged.line),
        **({"pdrop": 1 - 1 / logged.weight} if logged.weight != 1 else {}),
        "a": [place + 1 for place in order],
        "c": _readable(logged.features or {}) | {"_multi": offered},
        "p": [logged.propensity, *(chances.get(names[place], rest) for place in order[1:])],
        OWN: {"cost": logged.cost, "values": logged.values, "knows_probabilities": bool(chances)},
    }


def _readable(features: dict[str, Any]) -> dict[str, Any]:
    """Vowpal Wabbit drops an event with a list of strings, and takes a key that begins with _ as an order."""
    readable = {}
    for name, value in features.items():
        if isinstance(value, list) and not all(type(item) in (int, float) for item in value):
            pairs = ((item, 1) if isinstance(item, str) else (str(place), item) for place, item in enumerate(value))
            value = dict(pairs)
        if value not in (None, [], {}) and value == value:
            readable[f"f{name}" if name.startswith("_") else name] = (
                _readable(value) if isinstance(value, dict) else value
            )
    return readable
