"""Builds a report's timeline from history events."""

from collections.abc import Iterable
from contextlib import aclosing

import msgspec

from satchel.bus.base import Bus, Partition
from satchel.bus.reading import read_ranges
from satchel.contract.campaign.definition import Campaign
from satchel.contract.events import Standing
from satchel.offline.report.timeline import Timeline


class _DecisionFields(msgspec.Struct):
    action: str
    time: float


class _OutcomeFields(msgspec.Struct):
    reward: float | None
    cost: dict[str, float]


class _HistoryFields(msgspec.Struct):
    """The fields of a history event that a report needs. Decoding only these is faster."""

    round: int
    decision: _DecisionFields
    outcome: _OutcomeFields
    accounts: dict[str, str] = {}
    standing: dict[str, object] | None = None


_parse = msgspec.json.Decoder(_HistoryFields).decode


def add_history(timeline: Timeline, events: Iterable[tuple[str, bytes]]) -> None:
    """`events` are pairs of a location, for error messages, and an event."""
    for location, event in events:
        try:
            closed = _parse(event)
            standing = Standing.model_validate(closed.standing) if closed.standing else None
        except (ValueError, msgspec.DecodeError) as error:
            raise ValueError(
                f"{location}: is not a history event as `satchel tail CAMPAIGN history` prints them ({error})"
            ) from None
        timeline.add(
            closed.round, closed.decision.time, closed.decision.action, closed.outcome.reward, closed.outcome.cost
        )
        timeline.accounts.add(closed.decision.time, closed.accounts, closed.outcome.cost)
        if standing:
            timeline.add_standing(standing)


async def read_history(bus: Bus, campaign: Campaign) -> Timeline:
    topic = campaign.topic("history")
    partitions = [Partition(topic, number) for number in range((await bus.partition_counts())[topic])]
    starts = {partition: (await bus.extent(partition)).first for partition in partitions}
    timeline = Timeline(campaign, by_time=len(partitions) > 1)
    async with aclosing(read_ranges(bus, starts, await bus.ends(partitions))) as batches:
        async for _, records in batches:
            add_history(timeline, ((f"{topic}, offset {record.offset}", record.value or b"") for record in records))
    return timeline
