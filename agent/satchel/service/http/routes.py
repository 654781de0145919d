"""What each route does with a request's body. Nothing here knows the server."""

import asyncio
import json
import logging
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
import orjson

from satchel.bus.base import BusError
from satchel.contract.http import MAX_LIST_LENGTH
from satchel.contract.misspellings import INSPECTED_EVENTS, likely_mistake
from satchel.core.events.addresses import routing_key
from satchel.core.events.lenient import parse_leniently
from satchel.core.events.parsed import BadEventError, ParsedContext
from satchel.core.events.parser import parsed_in_order
from satchel.core.sharding.messages import EXPLAIN, EXPLAIN_MARK, STATUS, DecideResponse
from satchel.service.http.relay import Relay
from satchel.service.inputs.pending import ANSWER_SECONDS, PendingRequests
from satchel.service.set_aside import cause_of, read_each
from satchel.service.telemetry.state import Histogram, MetricsState

log = logging.getLogger("satchel")

MAX_WAITING_EVENTS = 10_000
MAX_WAITING_EXPLANATIONS = 16  # each takes as long as some hundred decisions, and holds its shard's batch back
LATENCY_BOUNDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0]
CODES = ("200", "202", "400", "401", "403", "404", "405", "408", "413", "415", "422", "429", "500", "503")

T = TypeVar("T")
_Request = tuple[list[ParsedContext], list[str], bool]  # the contexts, the ids made for them, and whether it is a list


class HttpError(Exception):
    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def _events(body: bytes) -> tuple[list[Any], bool]:
    """The events, and whether they came as a list."""
    try:
        parsed = orjson.loads(body)
    except orjson.JSONDecodeError:
        try:
            parsed = parse_leniently(body, "the body")
        except BadEventError as error:
            raise HttpError(400, str(error)) from None
    if type(parsed) is not list:
        return [parsed], False
    if len(parsed) > MAX_LIST_LENGTH:
        raise HttpError(413, f"the list has {len(parsed):,} events, and the limit is {MAX_LIST_LENGTH:,}")
    return parsed, True


def _checked(kind: str, events: list[Any], parse: Callable[[Sequence[object]], list[T]]) -> list[T]:
    """Whatever goes wrong in reading an event is the event's fault, and no failure of the service."""
    try:
        return parsed_in_order(kind, events, parse)
    except Exception as error:
        raise HttpError(422, cause_of(error)) from None


def _encoded(event: object) -> bytes:
    with suppress(orjson.JSONEncodeError):
        if b"null" not in (body := orjson.dumps(event)):  # it may stand for NaN, which must be refused
            return body
    try:
        return json.dumps(event).encode()
    except RecursionError:
        raise BadEventError("the event is nested too deeply") from None


def _value(answer: DecideResponse | None) -> bytes:
    if answer is None:
        raise HttpError(503, f"no worker answered in {ANSWER_SECONDS:g} s; send the same request again")
    if answer.is_refusal:
        raise HttpError(422, answer.value.decode())
    return answer.value


class Routes:
    """One campaign's."""

    def __init__(self, pending: PendingRequests, relay: Relay, metrics: MetricsState) -> None:
        self._pending, self._relay, self.metrics = pending, relay, metrics
        self.responses = metrics.http_responses = dict.fromkeys(CODES, 0)
        self._latency = metrics.http_latency = Histogram(LATENCY_BOUNDS)
        self.latencies: list[float] = []  # since the last tick
        self.requests = self.held_bytes = 0  # that the server is reading or answering
        self._waiting = self._explaining = self._inspected = 0
        self._cancellations: set[asyncio.Task[None]] = set()

    def tick(self) -> None:
        self._latency.observe(self.latencies)
        self.latencies = []
        self._pending.give_up()
        self._pending.ask_again()

    async def finish(self, seconds: float) -> None:
        """Wait up to this long for the requests in hand, and then tell their callers to try again."""
        deadline = time.monotonic() + seconds
        while self.requests and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        self._pending.give_up(after=0)

    async def decide(self, body: bytes, has_caller: Callable[[], bool]) -> bytes:
        contexts, unnamed, is_list = self._plain_request(body) or self._any_request(body)
        self._check_room(len(contexts))
        futures, values = [self._pending.ask(context) for context in contexts], None
        self._waiting += len(contexts)
        try:
            values = [_value(await future) for future in futures]
        finally:
            self._waiting -= len(contexts)
            if unnamed and not (values and has_caller()):  # nobody else knows these ids, so nobody could cancel them
                self._cancel(unnamed)
        return b"[%s]" % b",".join(values) if is_list else values[0]

    async def outcomes(self, body: bytes, _: Callable[[], bool]) -> bytes:
        events, parser = _events(body)[0], self._pending.parser
        self._check_room(len(events))

        def as_records(some: Sequence[object]) -> list[tuple[bytes, bytes]]:
            values = list(map(_encoded, some))  # checked as the very bytes that a worker will read
            keys = [routing_key(outcome).encode() for outcome in parser.outcomes(values)]
            return list(zip(keys, values, strict=True))

        records = _checked("outcome", events, as_records)
        self._waiting += len(events)
        try:
            await self._relay.write(records)
        except BusError as error:
            raise HttpError(503, f"{error}; send the same request again") from None
        finally:
            self._waiting -= len(events)
        return b'{"accepted":%d}' % len(events)

    async def explain(self, body: bytes, _: Callable[[], bool]) -> bytes:
        if self.metrics.is_standing_by:
            raise HttpError(503, "workers of an older release hold the campaign; ask again after the upgrade")
        if self._explaining >= MAX_WAITING_EXPLANATIONS:
            raise HttpError(429, f"the limit of {MAX_WAITING_EXPLANATIONS} explanations are waiting")
        contexts, _unnamed, is_list = self._any_request(body)
        if is_list:
            raise HttpError(422, "send one context, and not a list")
        self._explaining += 1
        try:
            marked = {"id": EXPLAIN + uuid.uuid4().hex, "body": EXPLAIN_MARK + contexts[0].body}
            return _value(await self._pending.ask(msgspec.structs.replace(contexts[0], **marked)))
        finally:
            self._explaining -= 1

    async def status(self, _: bytes, __: Callable[[], bool]) -> bytes:
        await self._relay.catch_up()
        return _value(await self._pending.ask(ParsedContext(id=STATUS)))

    def _plain_request(self, body: bytes) -> _Request | None:
        """Most bodies are one good context with an id, on one line. They are taken as they are, which is quicker."""
        if self._inspected < INSPECTED_EVENTS or not body.startswith(b"{") or b"\n" in body:
            return None
        try:
            return [self._pending.parser.context(body)], [], False
        except Exception:  # `_any_request` words the refusal
            return None

    def _any_request(self, body: bytes) -> _Request:
        events, is_list = _events(body)
        self._check_room(len(events))  # before the work of checking them
        unnamed = [event for event in events if type(event) is dict and event.get("id") is None]
        for event in unnamed:
            event["id"] = uuid.uuid4().hex
        contexts = _checked("context", events, self._pending.parser.contexts)
        if self._inspected < INSPECTED_EVENTS:
            self._warn_of_misspelling(events)
        return contexts, [event["id"] for event in unnamed], is_list

    def _check_room(self, events: int) -> None:
        if self._waiting + events > MAX_WAITING_EVENTS:
            raise HttpError(429, f"{self._waiting:,} events are waiting, and the limit is {MAX_WAITING_EVENTS:,}")

    def _cancel(self, ids: list[str]) -> None:
        async def write() -> None:
            with suppress(BusError):  # the rounds then close with their windows
                await self._relay.write(
                    [(each.encode(), orjson.dumps({"id": each, "cancelled": True})) for each in ids]
                )

        self._cancellations.add(task := asyncio.create_task(write()))
        task.add_done_callback(self._cancellations.discard)

    def _warn_of_misspelling(self, events: list[Any]) -> None:
        self._inspected, campaign = self._inspected + len(events), self._pending.campaign
        inspected = read_each(events[:INSPECTED_EVENTS], lambda event: likely_mistake("context", event, campaign))
        for _, misspelling in inspected:
            if misspelling:
                log.warning("an event may be misspelt", extra={"kind": "context", "cause": misspelling})
                self._inspected = INSPECTED_EVENTS
                return
