"""Reads a campaign's history topic."""

import re
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import orjson

from satchel.bus.base import Bus, BusError, BusRefusalError, Extent, Partition
from satchel.bus.reading import read_ranges
from satchel.cli.common.connection import Connection, connect
from satchel.cli.common.lines import as_line, place_of
from satchel.cli.common.options import UsageError, parse_time
from satchel.cli.common.set_aside import SetAside
from satchel.cli.common.terminal import warn
from satchel.contract.campaign.definition import Campaign
from satchel.contract.forgetting import Forgotten
from satchel.offline.report.history import parse_round
from satchel.service.config.topics import ShardPartitions
from satchel.service.journal.recovery import recover
from satchel.service.journal.scrubbing import Scrubber

if TYPE_CHECKING:  # it loads the plotting library, which a copy does not need
    from satchel.offline.report.timeline import Timeline


class NothingNewError(Exception):
    pass


class Since:
    """Where to begin in a history: at a time of writing, or at a mark, which has an offset for each partition.

    Only a mark neither misses nor repeats a row, as a record may be committed a while after its time.
    """

    def __init__(self, text: str | None) -> None:
        is_mark = text is not None and re.fullmatch(r"@\d{1,18}(,\d{1,18})*", text := text.strip())
        self.offsets = list(map(int, text[1:].split(","))) if text and is_mark else None
        self.time = None if text is None or is_mark else parse_time("--since", text)
        self.next_mark = ""

    async def ranges(self, bus: Bus, partitions: list[Partition]) -> dict[Partition, Extent]:
        extents = {partition: await bus.extent(partition) for partition in partitions}
        self.next_mark = "@" + ",".join(str(extent.end) for extent in extents.values())
        if self.offsets is None:
            return extents
        pairs = list(zip(extents.values(), self.offsets, strict=False))
        if len(self.offsets) != len(extents) or any(offset > extent.end for extent, offset in pairs):
            raise UsageError(f"--since: the mark is not one of this history, which ends at {self.next_mark}")
        if any(offset < extent.first for extent, offset in pairs):
            warn("Warning: retention has removed rows since that mark, which this export lacks.")
        starts = (Extent(max(extent.first, offset), extent.end) for extent, offset in pairs)
        return dict(zip(partitions, starts, strict=True))


async def _partitions(bus: Bus, campaign: Campaign) -> list[Partition]:
    topic = campaign.topic("history")
    return [Partition(topic, number) for number in range((await bus.partition_counts()).get(topic, 0))]


async def _batches(
    bus: Bus, partitions: list[Partition], since: Since | None = None
) -> AsyncIterator[list[tuple[str, bytes]]]:
    """Every record that the partitions hold now, with its location."""
    ranges = await (since := since or Since(None)).ranges(bus, partitions)
    starts, ends = ({partition: extent[side] for partition, extent in ranges.items()} for side in range(2))
    async with aclosing(read_ranges(bus, starts, ends)) as batches:
        async for partition, records in batches:
            wanted = (record for record in records if since.time is None or record.timestamp >= int(1000 * since.time))
            yield [(place_of(partition, record), record.value or b"") for record in wanted]


def add_rounds(timeline: "Timeline", events: Iterable[tuple[str, bytes]], set_aside: SetAside) -> None:
    for _, closed in set_aside.read(events, parse_round):
        closed.add_to(timeline)


async def read_timeline(bus: Bus, campaign: Campaign, set_aside: SetAside) -> "Timeline":
    from satchel.offline.report.timeline import Timeline

    partitions = await _partitions(bus, campaign)
    timeline = Timeline(campaign, by_time=len(partitions) > 1)
    async for batch in _batches(bus, partitions):
        add_rounds(timeline, batch, set_aside)
    return timeline


async def _forgotten_by(connection: Connection) -> Forgotten:
    """Kafka keeps the records of forgotten rounds, so whoever reads its history must leave them out."""
    campaign, forgotten = connection.campaign, Forgotten()
    partitions = ShardPartitions(campaign, 0)
    try:
        if (await connection.bus.extent(partitions.control)).end and (own := await recover(connection.bus, partitions)):
            forgotten = own.shard.forgotten
    except (BusError, BusRefusalError) as error:
        if campaign.subject:
            warn(f"Warning: forgotten rounds may be among these, as the journal cannot be read: {error}")
    if campaign.retention:
        forgotten.expired_before = time.time() - campaign.retention
    return forgotten


async def copy_history(
    campaign: Path, kafka: str | None, bus: Path | None, copy: Path, since: Since | None = None
) -> str:
    """Write the history events that can be read to `copy`, and return the topic's name."""

    def checked(event: bytes) -> bytes:
        parse_round(event)
        event.decode()  # one stray byte would otherwise refuse the whole file
        if forgotten.count or forgotten.expired_before:
            with suppress(ValueError, LookupError, TypeError, AttributeError):  # the log's reader names the fault
                return as_line(orjson.dumps(left) if (left := scrubber.history(orjson.loads(event))) else event)
        return as_line(event)

    set_aside = SetAside()
    async with connect(campaign, kafka, bus, create=False) as connection:
        scrubber = Scrubber(forgotten := await _forgotten_by(connection))
        with copy.open("wb") as file:
            async for batch in _batches(connection.bus, connection.partitions("history"), since):
                file.writelines(line for _, line in set_aside.read(batch, checked))
    set_aside.sum_up()
    if not copy.stat().st_size:
        if since and (since.offsets, since.time) != (None, None):
            raise NothingNewError
        raise UsageError(f"no round of {connection.campaign.name!r} has closed yet, so its history is empty")
    return connection.campaign.topic("history")
