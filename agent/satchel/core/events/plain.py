"""Reads a batch of events quickly, with msgspec. It accepts nothing that `lenient` would refuse.

Where a field is not plainly spelled, that field is respelled in the whole batch. If that does not help, the function
gives up and returns nothing. A property test holds the two ways together.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np
import orjson

from satchel.contract.events import MAX_EVENT_BYTES, Context, Outcome
from satchel.contract.spellings import CONTEXT_SPELLINGS, OUTCOME_SPELLINGS, Spellings, as_entries, as_list
from satchel.core.events.lenient import parse_leniently
from satchel.core.events.parsed import ParsedContext, ParsedOutcome
from satchel.core.events.size_limits import may_pass_a_limit, within_limits
from satchel.learning.problem.context import candidates_in

_STRICT_JSON = orjson.OPT_PASSTHROUGH_DATETIME | orjson.OPT_PASSTHROUGH_DATACLASS
_PLAIN_FEATURES = (dict, type(None))
_MIN_BATCH = 16  # fewer contexts are written as quickly one by one
_LINE_BREAK = orjson.Fragment(b"\n")  # marks where each event ends, as compact JSON has no line break of its own
_FIELD_AT_FAULT = re.compile(r"at `\$\[0\]\[\d+\]\.(\w+)")


class _Contexts(msgspec.Struct, array_like=True):
    """msgspec keeps what it has worked out for a struct, but would read a list's type anew in each call."""

    events: list[ParsedContext]


class _Outcomes(msgspec.Struct, array_like=True):
    events: list[ParsedOutcome]


T = TypeVar("T", _Contexts, _Outcomes)


def plain_outcomes(events: Sequence[object]) -> list[ParsedOutcome]:
    try:
        return _converted(_objects(events, Outcome)[0], _Outcomes, OUTCOME_SPELLINGS)[0].events
    except Exception:  # whatever it was, `lenient` will name it
        return []


def plain_contexts(events: Sequence[Any]) -> list[ParsedContext]:
    try:
        objects, is_json = _objects(events, Context)
        read, respelled = _converted(objects, _Contexts, CONTEXT_SPELLINGS)
        try:
            is_as_sent = is_json and respelled is objects
            return _with_bodies(read.events, list(map(within_limits, events)) if is_as_sent else _bodies(respelled))
        except (orjson.JSONEncodeError, msgspec.ValidationError):  # NumPy's values, or an action's spelling
            objects = [
                each | {"actions": as_entries(each["actions"])} if "actions" in each else each for each in respelled
            ]
            bodies = _bodies(objects, as_list)
            return _with_bodies(msgspec.convert([orjson.loads(b"[%s]" % b",".join(bodies))], _Contexts).events, bodies)
    except Exception:
        return []


def _with_bodies(contexts: list[ParsedContext], bodies: list[bytes]) -> list[ParsedContext]:
    for place, context in enumerate(contexts):
        if type(context.features) not in _PLAIN_FEATURES:
            return []
        context.body = body = bodies[place]
        if context.candidates is not None:
            context.candidates = candidates_in(body)
            if context.candidates is None:  # NaN or infinity, which JSON writes as null
                return []
    return contexts


def _objects(events: Sequence[Any], model: type) -> tuple[Sequence[Any], bool]:
    """The events as dicts, and whether they came as strict JSON."""
    kinds = set(map(type, events))
    if kinds == {dict}:
        return events, False
    if kinds == {model}:
        return [{name: value for name, value in vars(event).items() if value is not None} for event in events], False
    if kinds != {bytes} or max(map(len, events)) > MAX_EVENT_BYTES:
        raise ValueError("not plain")
    try:
        return list(map(orjson.loads, events)), True
    except orjson.JSONDecodeError:
        return [parse_leniently(event, "the event") for event in events], False


def _converted(objects: Sequence[Any], kind: type[T], spellings: Spellings) -> tuple[T, Sequence[Any]]:
    """The structs, and the objects that they were made of. Raises KeyError where respelling does not help."""
    try:
        return msgspec.convert((objects,), kind), objects
    except msgspec.ValidationError as error:
        field = found[1] if (found := _FIELD_AT_FAULT.search(str(error))) else ""
    untried = dict(spellings)
    respell = untried.pop(field)
    respelled = [each | {field: respell(each[field])} if field in each else each for each in objects]
    return _converted(respelled, kind, untried)


def _bodies(objects: Sequence[Any], default: Callable[[Any], object] | None = None) -> list[bytes]:
    """Writes the JSON of a whole batch in one call, and cuts each event's body out of it."""
    if len(objects) < _MIN_BATCH:  # orjson's result keeps a buffer of several KiB alive, so hold a copy
        return [within_limits(bytes(memoryview(orjson.dumps(each, default, _STRICT_JSON)))) for each in objects]
    separated: list[object] = [_LINE_BREAK] * (2 * len(objects) + 1)
    separated[1::2] = objects
    text = orjson.dumps(separated, default, _STRICT_JSON)
    characters = np.frombuffer(text, np.uint8)
    breaks = np.flatnonzero(characters == ord("\n"))
    starts, ends = breaks[:-1] + 2, breaks[1:] - 1  # inside the commas
    bodies = [text[start:end] for start, end, _ in zip(starts.tolist(), ends.tolist(), objects, strict=True)]
    brackets = np.flatnonzero(characters | 0x20 == ord("{")).searchsorted(breaks)  # "[" differs by that bit alone
    for place in np.flatnonzero(may_pass_a_limit(ends - starts, brackets[1:] - brackets[:-1])).tolist():
        bodies[place] = within_limits(bodies[place])
    return bodies
