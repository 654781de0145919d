"""Reads an event that `plain` gave up on: one that is invalid, or has values such as dates, sets or decimals.

The pydantic models in `satchel.contract.events` decide what is accepted, and word the refusals.
"""

import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, TypeVar

import msgspec
import orjson
from pydantic import BaseModel, ValidationError

from satchel.contract.errors import explain, shown
from satchel.contract.events import MAX_DEPTH, Context, OfferedAction, Outcome
from satchel.core.events.parsed import BadEventError, ParsedContext, ParsedOutcome, refusing
from satchel.core.events.size_limits import check_size, within_limits
from satchel.learning.problem.context import candidates_in

Event = TypeVar("Event", bound=BaseModel)


def validated(event: object, model: type[Event]) -> Event:
    if event is None:
        raise BadEventError("the event is empty (a tombstone)")
    if isinstance(event, bytes):
        check_size(event)
        event = parse_leniently(event, "the event")
    elif isinstance(event, model):
        event = dict(event)  # checked again, as a model's fields can be assigned to
    if not isinstance(event, Mapping):
        raise BadEventError(f"the event should be a JSON object, not {shown(event)}")
    try:
        return model.model_validate(dict(event))
    except ValidationError as error:
        raise BadEventError("; ".join(explain(error))) from None


def parse_leniently(value: bytes, subject: str) -> object:
    """Takes what orjson does not: a byte-order mark, NaN, and integers of any size."""
    try:
        return json.loads(value.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise BadEventError(f"{subject} is not UTF-8 text (at byte {error.start})") from None
    except RecursionError:
        raise BadEventError(f"{subject} is nested more than {MAX_DEPTH} levels deep") from None
    except json.JSONDecodeError as error:
        near = shown(error.doc[error.pos : error.pos + 20])
        raise BadEventError(
            f"{subject} is not JSON: {error.msg.lower()} at character {error.pos + 1}, {near}"
        ) from None
    except ValueError as error:
        raise BadEventError(f"{subject} is not JSON: {error}") from None


@refusing
def lenient_context(event: object) -> ParsedContext:
    fields = {name: value for name, value in validated(event, Context) if value is not None}
    if "actions" in fields:
        fields["actions"] = [entry if isinstance(entry, str) else _as_object(entry) for entry in fields["actions"]]
    try:
        body = bytes(memoryview(orjson.dumps(as_json_value(fields, "", 1))))
    except orjson.JSONEncodeError as error:
        raise BadEventError(f"features: {error}") from None
    context = msgspec.convert(orjson.loads(body), ParsedContext)
    context.body, context.candidates = within_limits(body), candidates_in(body)
    return context


def _as_object(entry: OfferedAction) -> dict[str, object]:
    fields = {"features": entry.features, "cost": entry.cost, "max_cost": entry.max_cost}
    return {"id": entry.id} | {name: value for name, value in fields.items() if value}


@refusing
def lenient_outcome(event: object) -> ParsedOutcome:
    outcome = validated(event, Outcome)
    cost = {name: amount for name, amount in (outcome.cost or {}).items() if amount is not None}
    values = {name: number for name, number in (outcome.values or {}).items() if number is not None}
    return ParsedOutcome(
        outcome.id or "",
        outcome.reward,
        cost,
        outcome.outcome_id,
        outcome.final,
        values or None,
        None,
        bool(outcome.cancelled),
        bool(outcome.partial),
        bool(outcome.replaces),
        outcome.subject,
        outcome.episode,
        outcome.time,
    )


def as_json_value(value: Any, place: str, depth: int) -> object:
    """A Python value as JSON can carry it. NaN and infinity become null later, and so mean absent."""
    if type(value) is float:  # first, as an embedding has hundreds
        return value
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas's two other ways to say absent
        return None
    if hasattr(value, "tolist"):  # NumPy's and pandas's arrays and scalars
        value = value.tolist()
    if isinstance(value, Mapping | list | tuple | set | frozenset) and depth > MAX_DEPTH:
        raise BadEventError(f"{place[1:60]}: is nested more than {MAX_DEPTH} levels deep")
    if isinstance(value, Mapping):
        return {str(key): as_json_value(item, f"{place}.{key}", depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = value if isinstance(value, list | tuple) else sorted(value, key=str)
        return [as_json_value(item, place, depth + 1) for item in items]
    if isinstance(value, Decimal | float) or (isinstance(value, int) and not -(2**63) <= value < 2**64):
        return float(Decimal(value))
    if hasattr(value, "isoformat"):
        return value.isoformat()
    try:
        orjson.dumps(value)
    except orjson.JSONEncodeError:
        raise BadEventError(f"{place[1:60]}: JSON cannot carry {shown(value)}") from None
    return value
