"""Replays plain contexts and outcomes through a new agent.

The time comes from the contexts, and a round's outcomes arrive `delay` rounds after it, so the result never depends
on a clock. An outcome for a subject or an episode arrives at its own time.
"""

import math
import os
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeVar

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.events import Reason
from satchel.contract.text import json_lines
from satchel.core.events.parsed import BadEventError, ParsedContext, ParsedOutcome
from satchel.core.events.parser import EventParser
from satchel.offline.recording import RecordingError
from satchel.offline.replay.result import Replay
from satchel.service.set_aside import read_each

BATCH_ROUNDS = 20

T = TypeVar("T")


class TimedRecord(NamedTuple):
    """An event from a topic, with its record's time. That time is used if the event has none."""

    value: bytes | None
    time: float


Events = str | os.PathLike[str] | Iterable[Mapping[str, Any] | bytes | TimedRecord | None]


def replay_plain(campaign: Campaign, contexts: Events, outcomes: Events, seed: int, delay: int) -> Replay:
    agent = Agent(campaign, seed)
    parser = EventParser(campaign)
    needs_time = campaign.period or any(limit.period or limit.rolling for limit in campaign.limits.values())
    result = Replay(agent.status(), [])

    def valid(events: Events, kind: str, parse: Callable[[object], T]) -> Iterator[tuple[str, object, T]]:
        read = read_each(
            _with_locations(events, kind),
            lambda located: parse(located[1]),
            lambda located, cause: result.refused.append(f"{located[0]}: {cause}"),
        )
        return ((location, event, parsed) for (location, event), parsed in read)

    def parse_context(event: object) -> ParsedContext:
        return parser.context(_value(event))

    def parse_outcome(event: object) -> ParsedOutcome:
        outcome = parser.outcome(_value(event))
        if not outcome.id and outcome.time is None:
            if not isinstance(event, TimedRecord):
                raise BadEventError("time: is missing, and a replay needs it to place an outcome that has no id")
            outcome.time = event.time
        return outcome

    def timed(event: object, context: ParsedContext) -> ParsedContext:
        if context.time is None and (needs_time or has_own_times):
            if not isinstance(event, TimedRecord):
                raise RecordingError(
                    f"the context {context.id!r} has no time, which a budget or limit with a period needs, "
                    "as do outcomes that have no id"
                )
            context.time = event.time
        return context

    unmatched: defaultdict[str, list[tuple[str, Any]]] = defaultdict(list)  # outcomes and their locations, by id
    without_id = []
    for location, event, outcome in valid(outcomes, "outcome", parse_outcome):
        if outcome.id:
            unmatched[outcome.id].append((location, _value(event)))
        else:
            without_id.append((outcome.time, _value(event)))
    by_time, has_own_times = deque(sorted(without_id, key=lambda pair: pair[0])), bool(without_id)

    def deliver_before(time: float) -> None:
        while by_time and by_time[0][0] < time:
            sent_at, event = by_time.popleft()
            agent.observe([event], max(now, sent_at))

    undecided = (timed(event, context) for _, event, context in valid(contexts, "context", parse_context))
    delayed: deque[list[Any]] = deque()  # each batch's outcomes
    now = 0.0
    for batch in _batches(undecided, [time for time, _ in by_time]):
        deliver_before(batch[0].time or 0)
        now = max(now, *(context.time or 0 for context in batch))
        events: list[Any] = [context.body for context in batch]
        decisions = [decision for decision in agent.decide(events, now) if decision.reason != Reason.REPEATED]
        result.decisions += decisions
        batch_outcomes = []
        for decision in decisions:
            matched = unmatched.pop(decision.id, [])
            if decision.action != NO_ACTION:
                batch_outcomes += [event for _, event in matched]
        delayed.append(batch_outcomes)
        if len(delayed) * BATCH_ROUNDS > delay:
            agent.observe(delayed.popleft(), now)
    agent.observe([event for events in delayed for event in events], now)
    end = max(now, by_time[-1][0] if by_time else 0)
    deliver_before(math.inf)
    agent.observe([], end + max(campaign.window, campaign.episode_gap if campaign.episode else 0))  # closes all rounds
    for orphans in unmatched.values():
        result.refused += [f"{location}: id: no context has this id" for location, _ in orphans]
    result.status = agent.status()
    return result


def _value(event: Any) -> Any:
    return event.value if isinstance(event, TimedRecord) else event


def _batches(contexts: Iterable[ParsedContext], breaks: list[float]) -> Iterator[list[ParsedContext]]:
    """No batch spans one of these times, which are in order."""
    for _, between in groupby(contexts, lambda context: bisect_left(breaks, context.time or 0)):
        while batch := list(islice(between, BATCH_ROUNDS)):
            yield batch


def _with_locations(events: Events, kind: str) -> Iterator[tuple[str, object]]:
    """Yield each event's location, for error messages, and the event."""
    if not isinstance(events, str | os.PathLike):
        yield from ((f"{kind} {number}", event) for number, event in enumerate(events))
        return
    with open(events, "rb") as file:
        try:
            yield from ((f"{events}, line {number}", line) for number, line in json_lines(file))
        except ValueError as error:
            raise RecordingError(f"{events}: {error}") from None
