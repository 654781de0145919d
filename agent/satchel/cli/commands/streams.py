"""Commands that move JSON lines into and out of a topic."""

import sys
from collections.abc import Iterator, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common.lines import STANDARD_INPUT, as_lines, event_lines
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError

if TYPE_CHECKING:
    from satchel.bus.base import Message, Record
    from satchel.contract.campaign.definition import Campaign

SEND_BATCH = 2000


class Input(StrEnum):
    CONTEXTS = "contexts"
    OUTCOMES = "outcomes"


class Topic(StrEnum):
    CONTEXTS = "contexts"
    OUTCOMES = "outcomes"
    CONTROL = "control"
    DECISIONS = "decisions"
    HISTORY = "history"
    DEAD_LETTERS = "dead-letters"


def send(
    campaign: CampaignFile,
    topic: Annotated[Input, typer.Argument(case_sensitive=False)],
    file: Annotated[Path, typer.Argument(help="JSON lines; standard input by default.")] = STANDARD_INPUT,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Send events, one a line. A bad one is named, and sent all the same to become a dead letter."""
    import asyncio

    from satchel.cli.common.connection import visit
    from satchel.cli.common.feeding import batches_as_ready

    async def send_all() -> None:
        if file != STANDARD_INPUT and not file.is_fifo():
            for _ in _sendable(file):  # a file that fails halfway would otherwise be half sent
                pass
        async with visit(campaign, kafka, bus, create=True) as here:
            sent, name = 0, here.campaign.topic(topic)
            try:
                async for batch in batches_as_ready(_messages(here.campaign, topic, file), SEND_BATCH):
                    await here.send(name, batch)
                    sent += len(batch)
            finally:
                typer.echo(f"Sent {sent:,} to {name}.", err=True)

    asyncio.run(send_all())


def _sendable(file: Path) -> Iterator[tuple[str, bytes]]:
    from satchel.contract.events import MAX_EVENT_BYTES

    for place, line in event_lines(file):
        if len(line) > MAX_EVENT_BYTES:
            raise UsageError(f"{place}: has {len(line):,} bytes, and an event's limit is {MAX_EVENT_BYTES:,}")
        yield place, line


def _messages(campaign: "Campaign", topic: Input, file: Path) -> "Iterator[Message]":
    from satchel.cli.common.event_checks import Vetting

    vetting = Vetting(campaign, topic.removesuffix("s"))
    for place, line in _sendable(file):
        event_id = vetting.id_of(place, line)
        yield None if event_id is None else event_id.encode(), line
    if vetting.faults:
        typer.echo(f"{vetting.faults:,} of the events will go to the dead letters.", err=True)


def tail(
    campaign: CampaignFile,
    topic: Annotated[Topic, typer.Argument(case_sensitive=False)] = Topic.DECISIONS,
    kafka: Kafka = None,
    bus: BusFile = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on printing new records.")] = False,
    last: Annotated[int | None, typer.Option("--last", "-n", min=0, help="Begin with the last N records.")] = None,
) -> None:
    """Print a topic's committed records, one a line, each partition's from its oldest."""
    import asyncio
    from contextlib import aclosing

    from satchel.bus.reading import offset_of_last, read_ranges
    from satchel.cli.common.connection import visit

    async def print_all() -> None:
        async with visit(campaign, kafka, bus, create=follow) as here:
            extents = {own: await here.bus.extent(own) for own in here.partitions(topic.replace("-", "_"))}
            starts, ends = ({own: extent[side] for own, extent in extents.items()} for side in (0, 1))
            if last is not None:
                starts = {own: await offset_of_last(here.bus, own, extent, last) for own, extent in extents.items()}
                latest = [record async for _, records in read_ranges(here.bus, starts, ends) for record in records]
                if len(extents) > 1:
                    latest.sort(key=lambda record: record.timestamp)
                _print(latest[-last:])
                starts = ends
            async with aclosing(read_ranges(here.bus, starts, None if follow else ends)) as batches:
                async for _, records in batches:
                    _print(records)

    asyncio.run(print_all())


def _print(records: "Sequence[Record]") -> None:
    sys.stdout.buffer.writelines(as_lines(records))
    sys.stdout.buffer.flush()
