"""DSJSON, the log of Azure Personalizer and of Vowpal Wabbit's --dsjson."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec

from satchel.learning.problem.context import ActionCosts, ActionObject
from satchel.offline.logs.logged_round import DETAILS, LoggedRound, UnusableRow, checked_round
from satchel.offline.logs.named_fields import TAGS, ColumnNames
from satchel.offline.logs.vw_forms import check_distinct
from satchel.offline.tables.dates import TimeColumn

# Vowpal Wabbit ignores a top-level object of this name. Inside an action, it reads one as a namespace.
SATCHEL_KEY = "satchel"
TIME_KEY = "Timestamp"


class _SatchelFields(msgspec.Struct):
    cost: dict[str, float] = {}
    values: dict[str, float] = {}
    knows_probabilities: bool = True
    action_terms: ActionCosts | None = None
    priced: list[ActionObject] = []  # the actions that had costs of their own in this round
    details: dict[str, str | int | float | bool] = {}


class _DsjsonEvent(msgspec.Struct):
    c: dict[str, Any]  # the context, with the offered actions under _multi
    a: list[int] = []  # the actions' numbers from 1, with the chosen one first
    p: list[float] = []  # their probabilities, in the same order
    cost: float | None = msgspec.field(name="_label_cost", default=None)
    probability: float | None = msgspec.field(name="_label_probability", default=None)
    index: int | None = msgspec.field(name="_labelIndex", default=None)
    action: int | None = msgspec.field(name="_label_Action", default=None)
    skip: bool = msgspec.field(name="_skipLearn", default=False)
    pdrop: float = 0.0  # the probability with which such an event was dropped from the log
    id: str | None = msgspec.field(name="EventId", default=None)
    time: str | float | None = msgspec.field(name=TIME_KEY, default=None)
    extra: _SatchelFields = msgspec.field(name=SATCHEL_KEY, default_factory=_SatchelFields)


def matches(event: dict[str, Any]) -> bool:
    return isinstance(event.get("c"), dict) and ("_multi" in event["c"] or "_label_cost" in event)


def is_checkpoint(line: str) -> bool:
    """The service notes how far it has read its queues on lines that hold an array."""
    return line.lstrip().startswith("[") and line.rstrip().endswith("]")


def read(
    line: int, fields: dict[str, Any], columns: ColumnNames, found: set[str], times: TimeColumn
) -> LoggedRound | UnusableRow:
    """The names of --cost and --ignore that are fields of the event itself are added to `found`."""
    event = msgspec.convert(fields, _DsjsonEvent)
    if event.skip:
        return UnusableRow(line, "it is marked _skipLearn", is_bad=False)
    offered = msgspec.convert(event.c.get("_multi", [{}] * len(event.a)), list[dict[str, Any]])
    index = event.index
    if index is None:
        number = event.action or (event.a[0] if event.a else 0)
        index = number - 1
    if not 0 <= index < len(offered):
        raise ValueError(f"the chosen action is number {index + 1} of {len(offered)}")
    if not 0 <= event.pdrop < 1:
        raise ValueError(f"pdrop is {event.pdrop:g}, and must be from 0 to below 1")
    names = [_name({} if TAGS in columns.ignored else action, position) for position, action in enumerate(offered)]
    check_distinct(names)
    found |= fields.keys() & columns.ignored
    billed = {name: fields[name] for name in columns.named_costs().values() if name in fields}
    cost = event.extra.cost | msgspec.convert(billed, dict[str, float], strict=False) if billed else event.extra.cost
    probabilities = {names[a - 1]: p for a, p in zip(event.a, event.p, strict=False) if 0 < a <= len(names)}
    priced = {action.id: action for action in event.extra.priced}
    return checked_round(
        line,
        names[index],
        probabilities.get(names[index]) if event.probability is None else event.probability,
        None if event.cost is None else 0 - event.cost,
        may_be_unrated=columns.unrated,
        features=_features(event.c),
        actions=[priced.get(name, name) for name in names],
        action_terms=event.extra.action_terms,
        action_features={
            name: features for name, action in zip(names, offered, strict=True) if (features := _features(action))
        },
        probabilities=probabilities if len(probabilities) == len(names) and event.extra.knows_probabilities else None,
        cost=cost,
        values=event.extra.values,
        id=event.id,
        time=times.seconds(line, event.time) if columns.needs_time else None,
        details={name: value for name, value in event.extra.details.items() if type(value) is DETAILS.get(name)}
        or None,
        weight=1 / (1 - event.pdrop),
    )


def _name(action: dict[str, Any], position: int) -> str:
    """An action's name is its tag, or its id as Personalizer writes it, or else its number from 1."""
    inner = action["i"] if isinstance(action.get("i"), dict) else {}
    names = action.get("_tag"), inner.get("id"), action.get("id"), position + 1
    return next(str(name) for name in names if name not in (None, ""))


def _features(fields: dict[str, Any]) -> dict[str, Any]:
    """A list of objects is merged into one namespace. Keys that begin with _ are not features, except for _text."""
    features: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, list) and value and all(isinstance(part, dict) for part in value):
            value = {key: inner for part in value for key, inner in part.items()}
        if name == "_text" and isinstance(value, str):
            features[name] = value.split()
        elif not name.startswith("_") and name != SATCHEL_KEY:
            features[name] = _features(value) if isinstance(value, dict) else value
    return features


def to_event(logged: LoggedRound, every_action: Sequence[str]) -> dict[str, Any]:
    """The labels must come before the key c, or Vowpal Wabbit loses them."""
    assert logged.reward is not None  # the format cannot say that a round was not rated
    probabilities = logged.probabilities or {}
    allowed = set(logged.actions or probabilities)
    names = [name for name, probability in probabilities.items() if probability > 0 or name in allowed]
    if not names:
        names = list(logged.actions or every_action)
    if logged.action not in names:
        names.append(logged.action)
    index = names.index(logged.action)
    even_share = (1 - logged.propensity) / max(len(names) - 1, 1)  # for an action whose probability is unknown
    order = [index, *(position for position in range(len(names)) if position != index)]
    described = logged.action_features or {}
    offered = [
        {"_tag": name, SATCHEL_KEY: {"action": name}, **_for_vowpal_wabbit(described.get(name) or {})} for name in names
    ]
    stamp = {} if logged.time is None else {TIME_KEY: datetime.fromtimestamp(logged.time, UTC).isoformat()}
    own: dict[str, Any] = {"cost": logged.cost, "values": logged.values, "knows_probabilities": bool(probabilities)}
    if logged.action_terms is not None:
        own["action_terms"] = msgspec.to_builtins(logged.action_terms)
    if logged.details:
        own["details"] = logged.details
    if logged.costs:
        own["priced"] = [{"id": name, **msgspec.to_builtins(costs)} for name, costs in logged.costs.items()]
    return {
        "_label_cost": 0 - logged.reward,
        "_label_probability": logged.propensity,
        "_label_Action": index + 1,
        "_labelIndex": index,
        **stamp,
        "Version": "1",
        "EventId": logged.id or str(logged.line),
        **({"pdrop": 1 - 1 / logged.weight} if logged.weight != 1 else {}),
        "a": [position + 1 for position in order],
        "c": _for_vowpal_wabbit(logged.features or {}) | {"_multi": offered},
        "p": [logged.propensity, *(probabilities.get(names[position], even_share) for position in order[1:])],
        SATCHEL_KEY: own,
    }


def _for_vowpal_wabbit(features: dict[str, Any]) -> dict[str, Any]:
    """Vowpal Wabbit drops an event that has a list of strings, and reads a key that begins with _ as a directive."""
    readable = {}
    for name, value in features.items():
        if isinstance(value, list) and not all(type(item) in (int, float) for item in value):
            pairs = (
                (item, 1) if isinstance(item, str) else (str(position), item) for position, item in enumerate(value)
            )
            value = dict(pairs)
        if value not in (None, [], {}) and value == value:  # NaN differs from itself
            safe_name = f"f{name}" if name.startswith("_") else name
            readable[safe_name] = _for_vowpal_wabbit(value) if isinstance(value, dict) else value
    return readable
