"""Commands that move JSON lines into and out of a topic."""

import sys
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.lines import STANDARD_INPUT, event_lines
from satchel.cli.options import BusFile, CampaignFile, Kafka, UsageError

if TYPE_CHECKING:
    from satchel.bus.base import Message
    from satchel.contract.campaign import Campaign

SEND_BATCH = 2000


class Input(StrEnum):
    CONTEXTS = "contexts"
    OUTCOMES = "outcomes"


class Topic(StrEnum):
    CONTEXTS = "contexts"
    OUTCOMES = "outcomes"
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

    from satchel.bus.base import Partition
    from satchel.cli.connection import campaign_bus
    from satchel.cli.feeding import batches_as_ready

    async def send_all() -> None:
        if file != STANDARD_INPUT and not file.is_fifo():
            for _ in _sendable(file):  # a file that fails halfway would otherwise be half sent
                pass
        async with campaign_bus(campaign, kafka, bus, create=True) as (loaded, opened):
            sent, partition = 0, Partition(loaded.topic(topic), 0)
            try:
                async for batch in batches_as_ready(_messages(loaded, topic, file), SEND_BATCH):
                    await opened.send(partition, batch)
                    sent += len(batch)
            finally:
                typer.echo(f"Sent {sent:,} to {partition.topic}.", err=True)

    asyncio.run(send_all())


def _sendable(file: Path) -> Iterator[tuple[str, bytes]]:
    from satchel.contract.events import MAX_EVENT_BYTES

    for place, line in event_lines(file):
        if len(line) > MAX_EVENT_BYTES:
            raise UsageError(f"{place}: has {len(line):,} bytes, and an event's limit is {MAX_EVENT_BYTES:,}")
        yield place, line


def _messages(campaign: "Campaign", topic: Input, file: Path) -> "Iterator[Message]":
    from satchel.cli.vetting import Vetting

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
    """Print a topic's committed records, one a line, from the oldest."""
    import asyncio
    from contextlib import aclosing

    from satchel.bus.base import Partition
    from satchel.bus.reading import offset_of_last, read_range
    from satchel.cli.connection import campaign_bus

    async def print_all() -> None:
        async with campaign_bus(campaign, kafka, bus, create=follow) as (loaded, opened):
            partition = Partition(loaded.topic(topic.replace("-", "_")), 0)
            extent = await opened.extent(partition)
            start = extent.first if last is None else await offset_of_last(opened, partition, extent, last)
            async with aclosing(read_range(opened, partition, start, None if follow else extent.end)) as batches:
                async for records in batches:
                    # In JSON a raw line break can only be spacing, so dropping it changes nothing.
                    sys.stdout.buffer.writelines(b" ".join((r.value or b"null").splitlines()) + b"\n" for r in records)
                    sys.stdout.buffer.flush()

    asyncio.run(print_all())
