"""Turns events into the core's inputs, or refuses them with the field and the cause.

The pydantic models define what is accepted. An event that is already spelled plainly skips them for
a quicker check that accepts nothing more; a property test holds the two together.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
import orjson
from pydantic import BaseModel, ValidationError

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign import NO_ACTION, Campaign
from satchel.contract.events import (
    MAX_DEPTH,
    MAX_EVENT_BYTES,
    MAX_ID_LENGTH,
    MAX_VALUES,
    Context,
    Control,
    Final,
    Outcome,
)
from satchel.contract.problems import explain, shown, unknown
from satchel.contract.times import MAX_EPOCH_SECONDS
from satchel.learning.situation import Situation

_Id = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]
_STRICT_JSON = orjson.OPT_PASSTHROUGH_DATETIME | orjson.OPT_PASSTHROUGH_DATACLASS
_NOT_PLAIN = (msgspec.ValidationError, orjson.JSONDecodeError, orjson.JSONEncodeError, UnicodeError)
_PLAIN_FEATURES = (dict, type(None))
_FEW = 16  # fewer contexts are checked as quickly one by one
_AT_ONCE = 1024  # contexts in one piece of JSON, which bounds the buffer of a huge batch
_LINE_BREAK = orjson.Fragment(b"\n")  # compact JSON has none of its own
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{"))

Model = TypeVar("Model", bound=BaseModel)


class BadEventError(ValueError):
    """The message names the field and the cause."""


class Request(Situation, kw_only=True, gc=False):
    """A checked context. `body` is its JSON, which outlives the caller's objects."""

    features: Any = None  # a dict or None, checked apart: as a dict here it would be copied
    id: _Id
    time: Annotated[float, msgspec.Meta(ge=0, lt=MAX_EPOCH_SECONDS)] | None = None
    body: bytes = b""


class Source(msgspec.Struct, array_like=True, gc=False):
    """Where a record came from, kept in case it ends up among the dead letters."""

    partition: int
    offset: int
    value: bytes | None


class Report(msgspec.Struct, omit_defaults=True, gc=False):
    """A checked outcome."""

    id: _Id
    reward: float | None = None
    cost: dict[str, Annotated[float, msgspec.Meta(ge=0, le=MAX_AMOUNT)]] | None = None
    outcome_id: _Id | None = None
    final: Final = False
    values: dict[str, float] | None = None
    source: Source | None = None


_Requests, _Reports = list[Request], list[Report]


class Intake:
    def __init__(self, campaign: Campaign) -> None:
        self._actions = dict.fromkeys([*campaign.actions, NO_ACTION]).keys()
        self._resources = campaign.limits.keys()
        self._values, self._budgets = campaign.values, campaign.budgets
        self._rewards = campaign.min_reward, campaign.max_reward

    def context(self, event: object) -> Request:
        """From a dict, a Context or a record's bytes."""
        request = None
        try:
            if type(event) is dict:
                request = msgspec.convert(event, Request)
                # orjson's result keeps a buffer of several KiB, so only a copy is worth holding.
                request.body = bytes(memoryview(orjson.dumps(event, option=_STRICT_JSON)))
            elif type(event) is bytes and len(event) <= MAX_EVENT_BYTES:
                request = msgspec.convert(orjson.loads(event), Request)
                request.body = event
        except _NOT_PLAIN:
            request = None
        if request is None or type(request.features) not in _PLAIN_FEATURES:
            request = _respelled_context(event)
        _check_limits(request.body)
        if request.actions or request.action_features:
            self._check_actions(request)
        return request

    def contexts(self, events: Sequence[object]) -> list[Request]:
        """The same as `context` for each, and quicker where they are all plain dicts, or all plain records."""
        requests: list[Request] = []
        for start in range(0, len(events), _AT_ONCE):
            some = events[start : start + _AT_ONCE]
            plain = _plain_contexts(some) or _plain_records(some)
            for request in plain:
                if request.actions or request.action_features:
                    self._check_actions(request)
            requests += plain or map(self.context, some)
        return requests

    def _check_actions(self, request: Request) -> None:
        for field, names in (("actions", request.actions), ("action_features", request.action_features)):
            for name in names or ():
                if name not in self._actions:
                    raise BadEventError(f"{field}: {unknown('action', name, self._actions)}")

    def outcome(self, event: object) -> Report:
        """From a dict, an Outcome or a record's bytes."""
        try:
            plain = orjson.loads(event) if type(event) is bytes and len(event) <= MAX_EVENT_BYTES else event
            report = msgspec.convert(plain, Report)
        except _NOT_PLAIN:
            outcome = _validated(event, Outcome)
            cost = {name: amount for name, amount in (outcome.cost or {}).items() if amount is not None}
            values = {name: number for name, number in (outcome.values or {}).items() if number is not None}
            report = Report(outcome.id, outcome.reward, cost, outcome.outcome_id, outcome.final, values or None)
        self._check_reports((report,))
        return report

    def outcomes(self, events: Sequence[object]) -> list[Report]:
        """The same as `outcome` for each, and quicker where they are all plainly spelled."""
        try:
            reports = msgspec.convert(_parsed(events, MAX_EVENT_BYTES) or events, _Reports)
        except _NOT_PLAIN:
            return list(map(self.outcome, events))
        self._check_reports(reports)
        return reports

    def _check_reports(self, reports: Iterable[Report]) -> None:
        (lowest, highest), resources = self._rewards, self._resources
        for report in reports:
            report.source = None  # ours to set: in an event it is one more unknown field
            if report.reward and not lowest <= report.reward <= highest:
                _validated({"id": report.id, "reward": report.reward}, Outcome)  # which names one that is not finite
                raise BadEventError(
                    f"reward: {report.reward!r} is outside the campaign's min_reward and max_reward, "
                    f"{lowest:g} to {highest:g}"
                )
            if not report.id.isascii() or (report.outcome_id and not report.outcome_id.isascii()):
                _validated({"id": report.id, "outcome_id": report.outcome_id}, Outcome)  # half a surrogate pair
            for resource in report.cost or ():
                if resource not in resources:
                    raise BadEventError(f"cost: {unknown('resource', resource, resources)}")
            if report.values:
                self._check_values(report.values)

    def control(self, event: object) -> Control:
        control = _validated(event, Control)
        if not control.budgets and control.paused is None:
            raise BadEventError('the event should have "budgets" or "paused"')
        if stray := [resource for resource in control.budgets if resource not in self._budgets]:
            raise BadEventError(f"budgets: {unknown('resource', stray[0], self._budgets)}")
        return control

    def _check_values(self, values: dict[str, float]) -> None:
        for name, number in values.items():
            if name not in self._values:
                raise BadEventError(f"values: {unknown('value', name, self._values)}")
            lowest, highest = self._values[name]
            if number and not lowest <= number <= highest:
                raise BadEventError(f"values.{name}: {number!r} is outside its range, {lowest:g} to {highest:g}")


def _plain_contexts(events: Sequence[object]) -> list[Request]:
    """All of them within the limits, or none if any is not plainly spelled."""
    if len(events) < _FEW or set(map(type, events)) != {dict}:
        return []
    separated: list[object] = [_LINE_BREAK] * (2 * len(events) + 1)
    separated[1::2] = events
    try:
        requests = msgspec.convert(events, _Requests)
        text = orjson.dumps(separated, option=_STRICT_JSON)
    except _NOT_PLAIN:
        return []
    characters = np.frombuffer(text, np.uint8)
    breaks = np.flatnonzero(characters == ord("\n"))
    if len(breaks) != len(events) + 1:  # a fragment of the caller's own
        return []
    starts, ends = breaks[:-1] + 2, breaks[1:] - 1  # inside the commas
    for request, start, end in zip(requests, starts.tolist(), ends.tolist(), strict=True):
        if type(request.features) not in _PLAIN_FEATURES:
            return []
        request.body = text[start:end]
    brackets = np.flatnonzero(characters | 0x20 == ord("{")).searchsorted(breaks)  # "[" differs by that bit alone
    for place in np.flatnonzero(_may_pass_a_limit(ends - starts, brackets[1:] - brackets[:-1])).tolist():
        _check_limits(requests[place].body)
    return requests


def _parsed(events: Sequence[Any], most_bytes: int) -> list[object]:
    """None of them, unless all are records of up to this size."""
    if set(map(type, events)) != {bytes} or max(map(len, events)) > most_bytes:
        return []
    return list(map(orjson.loads, events))


def _plain_records(events: Sequence[Any]) -> list[Request]:
    try:
        requests = msgspec.convert(_parsed(events, 2 * MAX_VALUES), _Requests)
    except _NOT_PLAIN:
        return []
    for request, body in zip(requests, events, strict=False):
        if type(request.features) not in _PLAIN_FEATURES:
            return []
        if len(body.translate(None, _NOT_BRACKETS)) > MAX_DEPTH:
            _check_limits(body)
        request.body = body
    return requests


def _validated(event: object, model: type[Model]) -> Model:
    if event is None:
        raise BadEventError("the event is empty (a tombstone)")
    if isinstance(event, bytes):
        event = _parse_leniently(event)
    elif isinstance(event, model):
        event = dict(event)  # checked again, as a model's fields can be assigned to
    if not isinstance(event, Mapping):
        raise BadEventError(f"the event should be a JSON object, not {shown(event)}")
    try:
        return model.model_validate(dict(event))
    except ValidationError as error:
        raise BadEventError("; ".join(explain(error))) from None


def _parse_leniently(value: bytes) -> object:
    """Takes what orjson does not: a byte-order mark, NaN, and integers of any size."""
    _check_size(value)
    try:
        return json.loads(value.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise BadEventError(f"the event is not UTF-8 text (at byte {error.start})") from None
    except RecursionError:
        raise BadEventError(f"the event is nested more than {MAX_DEPTH} levels deep") from None
    except json.JSONDecodeError as error:
        near = shown(error.doc[error.pos : error.pos + 20])
        raise BadEventError(
            f"the event is not JSON: {error.msg.lower()} at character {error.pos + 1}, {near}"
        ) from None
    except ValueError as error:
        raise BadEventError(f"the event is not JSON: {error}") from None


def _respelled_context(event: object) -> Request:
    fields = {name: value for name, value in _validated(event, Context) if value is not None}
    try:
        body = bytes(memoryview(orjson.dumps(_plain(fields, "", 1))))
    except orjson.JSONEncodeError as error:
        raise BadEventError(f"features: {error}") from None
    request = msgspec.convert(orjson.loads(body), Request)
    request.body = body
    return request


def _plain(value: Any, place: str, depth: int) -> object:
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
        return {str(key): _plain(item, f"{place}.{key}", depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = value if isinstance(value, list | tuple) else sorted(value, key=str)
        return [_plain(item, place, depth + 1) for item in items]
    if isinstance(value, Decimal | float) or (isinstance(value, int) and abs(value) >= 2**63):
        return float(Decimal(value))
    if hasattr(value, "isoformat"):
        return value.isoformat()
    try:
        orjson.dumps(value)
    except orjson.JSONEncodeError:
        raise BadEventError(f"{place[1:60]}: JSON cannot carry {shown(value)}") from None
    return value


def _check_size(value: bytes) -> None:
    if len(value) > MAX_EVENT_BYTES:
        raise BadEventError(f"the event has {len(value):,} bytes, and the limit is {MAX_EVENT_BYTES:,}")


def _may_pass_a_limit(length: Any, brackets: Any) -> Any:
    """For one event, or for arrays of them."""
    return (length > 2 * MAX_VALUES) | (brackets > MAX_DEPTH)


def _check_limits(body: bytes) -> None:
    """Walks only the rare event whose length or brackets leave room to be past a limit."""
    if not _may_pass_a_limit(len(body), len(body.translate(None, _NOT_BRACKETS))):
        return
    _check_size(body)
    level, values = [orjson.loads(body)], 0
    for _ in range(MAX_DEPTH):
        inside = [item for outer in level for item in (outer.values() if type(outer) is dict else outer)]
        values += len(inside)
        level = [item for item in inside if type(item) is dict or type(item) is list]
    if level:
        raise BadEventError(f"features: are nested more than {MAX_DEPTH} levels deep")
    if values > MAX_VALUES:
        raise BadEventError(f"features: the event has {values:,} values, and the limit is {MAX_VALUES:,}")
