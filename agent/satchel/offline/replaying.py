"""Decides recorded or plain events again. Recovery books what the journal says; this asks the policies."""

import os
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import msgspec
import orjson

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.campaign.edits import with_retired
from satchel.contract.events import Reason
from satchel.contract.text import json_lines
from satchel.core.events.decision import Decision
from satchel.core.events.parsed import BadEventError, ParsedContext, ParsedControl, ParsedOutcome
from satchel.core.events.parser import EventParser
from satchel.core.events.rounds import DecisionRecord
from satchel.core.shard import Shard, ShardState
from satchel.core.sharding.report import report_of
from satchel.core.status import Status, status_of
from satchel.offline.recording import RecordingError, file_items, unpacked
from satchel.storage.items import Checkpoint
from satchel.storage.packing import pack, unpack

PLAIN_BATCH = 20
_PLAIN_INSTEAD = "replay the plain contexts and outcomes instead"

T = TypeVar("T")
Path = str | os.PathLike[str]
Events = Path | Iterable["Mapping[str, Any] | bytes | Stamped | None"]


class Stamped(NamedTuple):
    """A context from a topic. Its record's time stands in where it has none of its own."""

    value: bytes | None
    time: float


@dataclass(frozen=True)
class Difference:
    round: int
    recorded: Decision
    replayed: Decision


@dataclass
class Replay:
    """docs/reference/library.md explains each field."""

    status: Status
    decisions: list[Decision]
    first_difference: Difference | None = None
    changes: dict[tuple[str, str], int] = field(default_factory=dict)
    recorded_status: Status | None = None
    refused: list[str] = field(default_factory=list)


def replay(
    campaign: Campaign | Path,
    recording: Path | None = None,
    *,
    contexts: Events | None = None,
    outcomes: Events = (),
    seed: int = 0,
    delay: int = 0,
) -> Replay:
    """Run a recording again, or plain contexts and outcomes: files of JSON lines, or the events themselves."""
    campaign = campaign if isinstance(campaign, Campaign) else Campaign.load(campaign)
    if recording is not None and contexts is None:
        return replay_recording(campaign, lambda: file_items(recording), recording)
    if recording is None and contexts is not None:
        return _replay_plain(campaign, _events(contexts, "context"), _events(outcomes, "outcome"), seed, delay)
    raise ValueError("give either a recording or contexts")


def replay_recording(campaign: Campaign, items: Callable[[], Iterable[bytes]], source: object) -> Replay:
    is_as_recorded = _is_as_recorded(campaign, items(), source)
    pairs: dict[int, tuple[Shard, Shard]] = {}
    decisions, first_difference = [], None
    changes: Counter[tuple[str, str]] = Counter()
    diverged: set[str] = set()
    for item in unpacked(items(), source):
        if isinstance(item, Checkpoint):
            pairs[item.shard.number] = _two_shards(campaign, item, is_as_recorded)
            continue
        if item.shard not in pairs:
            raise RecordingError(f"{source} cannot be replayed: it does not begin with a checkpoint")
        recorded, replayed = pairs[item.shard]
        item.begin(recorded)
        item.begin(replayed)
        intake = EventParser(recorded.campaign)
        requests = [intake.context(choice.context) for choice in item.decisions]
        for request, time in zip(requests, item.context_times, strict=True):
            request.time = time
        again = msgspec.structs.replace(
            item, outcomes=[report for report in item.outcomes if report.id not in diverged]
        )
        again.run(replayed, requests)
        replayed.join.drain()
        item.redo(recorded)
        was = {choice.id: choice for choice in item.decisions}
        for choice in again.decisions:
            before, now = was[choice.id].decision(recorded.names), choice.decision(replayed.names)
            decisions.append(now)
            if before != now and first_difference is None:
                first_difference = Difference(choice.number, before, now)
            if before.action != now.action:
                changes[before.action, now.action] += 1
                diverged.add(choice.id)
                _settle_as_expected(replayed, choice)
    if not pairs:
        raise RecordingError(f"{source} holds no run to replay")
    recorded_status, status = (
        status_of(shards[0], list(map(report_of, shards)))
        for shards in zip(*(pairs[n] for n in sorted(pairs)), strict=True)
    )
    return Replay(status, decisions, first_difference, dict(changes), recorded_status)


def _is_as_recorded(campaign: Campaign, items: Iterable[bytes], source: object) -> bool:
    """Whether the run ended with this campaign, so that it is replayed with its own edits."""
    last, was_edited = None, False
    for item in unpacked(items, source):
        if isinstance(item, Checkpoint):
            last = last or item.shard.campaign
        elif item.campaign:
            last, was_edited = item.campaign, True
    if last and (ended := Campaign.model_validate_json(last)) == campaign.model_copy(
        update={"actions": with_retired(ended, campaign)}
    ):
        return True
    if was_edited:
        raise RecordingError(f"the campaign was edited during this run, so it needs its last form; {_PLAIN_INSTEAD}")
    return False


def _two_shards(campaign: Campaign, checkpoint: Checkpoint, is_as_recorded: bool) -> tuple[Shard, Shard]:
    """One as it was recorded, and one under the campaign that is given."""
    state = checkpoint.shard
    recorded = Shard.restore(unpack(pack(state), ShardState), campaign)
    if is_as_recorded:
        return recorded, Shard.restore(state, campaign)
    was = recorded.campaign
    campaign = campaign.model_copy(update={"actions": with_retired(was, campaign)})
    if campaign.shape != was.shape or (campaign.period, campaign.time_zone) != (was.period, was.time_zone):
        raise RecordingError(
            "the recorded policies fit only a campaign with no new action, and the same resources, period, goals and "
            f"learner; {_PLAIN_INSTEAD}"
        )
    if recorded.shards > 1 and (campaign.budgets, campaign.horizon) != (was.budgets, was.horizon):
        raise RecordingError(
            "a run on several partitions replays with its recorded grants, so its budgets and horizon cannot change; "
            + _PLAIN_INSTEAD
        )
    replayed = Shard.restore(msgspec.structs.replace(state, campaign=campaign.model_dump_json()), campaign)
    if budgets := {name: amount for name, amount in campaign.budgets.items() if amount != was.budgets.get(name)}:
        replayed.apply_control(ParsedControl(budgets))
    return recorded, replayed


def _settle_as_expected(shard: Shard, choice: DecisionRecord) -> None:
    """Nobody saw what another action would have brought, so it closes at its mean cost and the default reward."""
    if choice.id in shard.join.open:
        own = shard.policy.costs.mean[shard.policy.actions.index(shard.names[choice.action])]
        means = zip(shard.problem.resources, own.tolist(), strict=True)
        shard.join.observe(
            [ParsedOutcome(choice.id, None, {name: mean for name, mean in means if mean}, None, True)], shard.now
        )


def _events(events: Events, kind: str) -> Iterator[tuple[str, object]]:
    """Each after its place, for messages."""
    if not isinstance(events, str | os.PathLike):
        yield from ((f"{kind} {number}", event) for number, event in enumerate(events))
        return
    with open(events, "rb") as file:
        try:
            yield from ((f"{events}, line {number}", line) for number, line in json_lines(file))
        except ValueError as error:
            raise RecordingError(f"{events}: {error}") from None


def _replay_plain(
    campaign: Campaign,
    contexts: Iterator[tuple[str, object]],
    outcomes: Iterator[tuple[str, object]],
    seed: int,
    delay: int,
) -> Replay:
    """Time is the contexts' own, and each round's outcomes follow it by `delay` rounds, so no clock has a say."""
    agent, intake = Agent(campaign, seed), EventParser(campaign)
    result = Replay(agent.status(), [])

    def valid(events: Iterator[tuple[str, object]], check: Callable[[object], T]) -> Iterator[tuple[str, object, T]]:
        for place, event in events:
            try:
                yield place, event, check(event)
            except BadEventError as error:
                result.refused.append(f"{place}: {error}")

    def timed(event: object) -> ParsedContext:
        request = intake.context(event.value if isinstance(event, Stamped) else event)
        if request.time is None and campaign.period:
            if not isinstance(event, Stamped):
                raise RecordingError(f"the context {request.id!r} has no time, which a campaign with a period needs")
            request.time = event.time
        return request

    by_id: defaultdict[str, list[tuple[str, Any]]] = defaultdict(list)
    for place, event, report in valid(outcomes, intake.outcome):
        by_id[report.id].append((place, event))
    requests, waiting, now = valid(contexts, timed), deque[list[Any]](), 0.0
    while batch := [request for _, _, request in islice(requests, PLAIN_BATCH)]:
        now = max(now, *(request.time or 0 for request in batch))
        events = [orjson.loads(request.body) for request in batch]
        decided = [decision for decision in agent.decide(events, now) if decision.reason != Reason.REPEATED]
        result.decisions += decided
        found = [(decision, by_id.pop(decision.id, [])) for decision in decided]
        waiting.append([event for decision, own in found if decision.action != NO_ACTION for _, event in own])
        if len(waiting) * PLAIN_BATCH > delay:
            agent.observe(waiting.popleft(), now)
    agent.observe([event for events in waiting for event in events], now)
    agent.observe([], now + campaign.window)
    result.refused += [f"{place}: id: no context has this id" for own in by_id.values() for place, _ in own]
    result.status = agent.status()
    return result
