"""Replays plain contexts and outcomes through a new agent.

The time comes from the contexts, and a round's outcomes arrive `delay` rounds after it, so the result never depends
on a clock.
"""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.events import Reason
from satchel.contract.text import json_lines
from satchel.core.events.parsed import ParsedContext
from satchel.core.events.parser import EventParser
from satchel.offline.recording import RecordingError
from satchel.offline.replay.result import Replay
from satchel.service.set_aside import read_each

BATCH_ROUNDS = 20

T = TypeVar("T")


class TimedRecord(NamedTuple):
    """A context from a topic, with its record's time. That time is used if the context has none."""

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
        return parser.context(event.value if isinstance(event, TimedRecord) else event)

    def timed(event: object, context: ParsedContext) -> ParsedContext:
        if context.time is None and needs_time:
            if not isinstance(event, TimedRecord):
                raise RecordingError(
                    f"the context {context.id!r} has no time, which a budget or limit with a period needs"
                )
            context.time = event.time
        return context

    unmatched: defaultdict[str, list[tuple[str, Any]]] = defaultdict(list)  # outcomes and their locations, by id
    for location, event, outcome in valid(outcomes, "outcome", parser.outcome):
        unmatched[outcome.id].append((location, event))

    undecided = valid(contexts, "context", parse_context)
    delayed: deque[list[Any]] = deque()  # each batch's outcomes
    now = 0.0
    while batch := [timed(event, context) for _, event, context in islice(undecided, BATCH_ROUNDS)]:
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
    agent.observe([], now + campaign.window)  # closes the rounds that are still open
    for orphans in unmatched.values():
        result.refused += [f"{location}: id: no context has this id" for location, _ in orphans]
    result.status = agent.status()
    return result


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
