"""Turns a caller's events into request bodies that are safe to send twice, and answers into decisions."""

import struct
import uuid
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import orjson
from pydantic import BaseModel

from satchel.contract.errors import shown
from satchel.contract.http import MAX_BODY_BYTES, MAX_LIST_LENGTH
from satchel.contract.spellings import as_flag
from satchel.core.decision import Decision

Event = dict[str, Any]


class RequestChunk(NamedTuple):
    """As many events as one request may carry."""

    ids: list[object]
    body: bytes


def _copies(kind: str, events: Iterable[Any]) -> Iterator[Event]:
    if isinstance(events, Mapping | BaseModel | str | bytes):
        raise ValueError(f"expected a list of {kind}s; put a single one in brackets")
    for place, event in enumerate(events):
        if not isinstance(event, Mapping | BaseModel):
            raise ValueError(f"{kind} {place}: should be a dict, not {shown(event)}")
        yield dict(event)


def with_ids(contexts: Iterable[Any]) -> list[Event]:
    return [
        each | {"id": uuid.uuid4().hex} if each.get("id") is None else each for each in _copies("context", contexts)
    ]


def with_outcome_ids(outcomes: Iterable[Any]) -> list[Event]:
    """The service knows a repeat of an outcome that closes a named round by its content. Any other needs an id.

    So does a replacement, as a rating may go back to an earlier value, and a part of a bill, as two may be equal.
    """
    events = list(_copies("outcome", outcomes))
    for place, event in enumerate(events):
        costs = event.get("cost")
        amounts = [event.get("reward"), *(costs.values() if isinstance(costs, Mapping) else ())]
        if any(isinstance(amount, float) and amount - amount != 0 for amount in amounts):  # JSON would make it null
            raise ValueError(f"outcome {place}: a reward or a cost should be a finite number")
        closes = as_flag(event.get("final")) is not False or as_flag(event.get("cancelled"))
        may_recur = event.get("id") is None or as_flag(event.get("replaces")) or as_flag(event.get("partial"))
        if event.get("outcome_id") is None and (may_recur or not closes):
            event["outcome_id"] = uuid.uuid4().hex
    return events


def _as_json(value: Any) -> object:
    if isinstance(value, Mapping | BaseModel):
        return dict(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, Decimal | float):
        return float(value)
    return value.isoformat() if hasattr(value, "isoformat") else value.tolist()


def chunks(kind: str, events: list[Event]) -> list[RequestChunk]:
    groups: list[list[tuple[object, bytes]]] = []
    size = 0
    for place, event in enumerate(events):
        try:
            value = orjson.dumps(event, _as_json, orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS)
        except orjson.JSONEncodeError as error:
            raise ValueError(f"{kind} {place}: JSON cannot carry it: {error}") from None
        if not groups or len(groups[-1]) == MAX_LIST_LENGTH or size + len(value) + 2 > MAX_BODY_BYTES:
            groups.append([])
            size = 0
        groups[-1].append((event.get("id"), value))
        size += len(value) + 1
    return [
        RequestChunk([each for each, _ in group], b"[%s]" % b",".join(value for _, value in group)) for group in groups
    ]


def decision(event: Event) -> Decision:
    probabilities, explanation = event["probabilities"], event.get("explanation")
    return Decision(
        event["id"], event["action"], event["propensity"], event["policy"], event["reason"], event["time"],
        tuple(probabilities), struct.pack(f"<{len(probabilities)}d", *probabilities.values()),
        event.get("group"), event.get("suggested"), None if explanation is None else orjson.dumps(explanation),
    )  # fmt: skip
