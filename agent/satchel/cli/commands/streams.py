"""Commands that move JSON lines into and out of a topic."""

import sys
from collections.abc import Iterator, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common.lines import STANDARD_INPUT, as_line, event_lines
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError
from satchel.cli.common.terminal import printable, warn

if TYPE_CHECKING:
    from satchel.bus.base import Message, Record
    from satchel.contract.campaign.definition import Campaign

SEND_BATCH = 2000


class InputTopic(StrEnum):
    CONTEXTS = "contexts"
    OUTCOMES = "outcomes"


class ReadableTopic(StrEnum):
    CONTEXTS = "contexts"
    OUTCOMES = "outcomes"
    CONTROL = "control"
    DECISIONS = "decisions"
    HISTORY = "history"
    DEAD_LETTERS = "dead-letters"


def send(
    campaign: CampaignFile,
    topic: Annotated[InputTopic, typer.Argument(case_sensitive=False)],
    file: Annotated[Path, typer.Argument(help="JSON lines; standard input by default.")] = STANDARD_INPUT,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Send events, one a line. A bad event is listed but still sent, and becomes a dead letter."""
    import asyncio

    from satchel.cli.common.batches import batches_as_ready
    from satchel.cli.common.connection import connect

    oversized: list[str] = []

    async def send_all() -> None:
        if file != STANDARD_INPUT and not file.is_fifo():
            for _ in event_lines(file):  # check the whole file first, so that a bad one is not half sent
                pass
        async with connect(campaign, kafka, bus, create=True) as connection:
            name = connection.campaign.topic(topic)
            sent = 0
            try:
                async for batch in batches_as_ready(_messages(connection.campaign, topic, file, oversized), SEND_BATCH):
                    await connection.send(name, batch)
                    sent += len(batch)
            finally:
                typer.echo(f"Sent {sent:,} to {name}.", err=True)

    asyncio.run(send_all())
    if oversized:
        raise UsageError(f"{len(oversized):,} of the events {'were' if oversized[1:] else 'was'} too large to send")


def _messages(campaign: "Campaign", topic: InputTopic, file: Path, oversized: list[str]) -> "Iterator[Message]":
    """The places of the events that are too large for a topic are added to `oversized`."""
    from satchel.cli.common.event_checks import EventChecker
    from satchel.contract.events import MAX_EVENT_BYTES

    checker = EventChecker(campaign, topic.removesuffix("s"))
    for location, line in event_lines(file):
        if len(line) > MAX_EVENT_BYTES:
            oversized.append(location)
            warn(f"{location}: is larger than an event's limit of {MAX_EVENT_BYTES:,} bytes, and is not sent")
            continue
        event_id = checker.check(location, line)
        yield None if event_id is None else event_id.encode(), line
    if checker.refused:
        typer.echo(f"{checker.refused:,} of the events will go to the dead letters.", err=True)


def tail(
    campaign: CampaignFile,
    topic: Annotated[ReadableTopic, typer.Argument(case_sensitive=False)] = ReadableTopic.DECISIONS,
    kafka: Kafka = None,
    bus: BusFile = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing new records.")] = False,
    last: Annotated[int | None, typer.Option("--last", "-n", min=0, help="Begin with the last N records.")] = None,
) -> None:
    """Print a topic's committed records, one a line, from the oldest in each partition."""
    import asyncio
    from contextlib import aclosing

    from satchel.bus.reading import offset_of_last, read_ranges, readable_extents
    from satchel.cli.common.connection import connect

    async def print_all() -> None:
        async with connect(campaign, kafka, bus, create=follow) as connection:
            partitions = connection.partitions(topic.replace("-", "_"))
            if topic in ("contexts", "outcomes"):
                extents = await readable_extents(connection.bus, partitions)
            else:  # a worker's own transactions are brief, and worth waiting for
                extents = {partition: await connection.bus.extent(partition) for partition in partitions}
            starts = {partition: extent.first for partition, extent in extents.items()}
            ends = {partition: extent.end for partition, extent in extents.items()}
            if last is not None:
                starts = {
                    partition: await offset_of_last(connection.bus, partition, extent, last)
                    for partition, extent in extents.items()
                }
                latest = [
                    record async for _, records in read_ranges(connection.bus, starts, ends) for record in records
                ]
                if len(extents) > 1:
                    latest.sort(key=lambda record: record.timestamp)
                _print(latest[-last:])
                starts = ends
            async with aclosing(read_ranges(connection.bus, starts, None if follow else ends)) as batches:
                async for _, records in batches:
                    _print(records)

    asyncio.run(print_all())


def _print(records: "Sequence[Record]") -> None:
    lines = (as_line(record.value) for record in records)
    if sys.stdout.isatty():  # an input topic holds whatever was sent to it
        lines = (f"{printable(line[:-1].decode(errors='replace'))}\n".encode() for line in lines)
    sys.stdout.buffer.writelines(lines)
    sys.stdout.buffer.flush()
