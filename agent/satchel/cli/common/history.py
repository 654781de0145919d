"""Reads a campaign's history topic."""

from collections.abc import AsyncIterator, Iterable
from contextlib import aclosing
from pathlib import Path
from typing import TYPE_CHECKING

from satchel.bus.base import Bus, Partition
from satchel.bus.reading import read_ranges
from satchel.cli.common.connection import connect
from satchel.cli.common.lines import as_line, place_of
from satchel.cli.common.options import UsageError
from satchel.cli.common.set_aside import SetAside
from satchel.contract.campaign.definition import Campaign
from satchel.offline.report.history import parse_round

if TYPE_CHECKING:  # it loads the plotting library, which a copy does not need
    from satchel.offline.report.timeline import Timeline


async def _partitions(bus: Bus, campaign: Campaign) -> list[Partition]:
    topic = campaign.topic("history")
    return [Partition(topic, number) for number in range((await bus.partition_counts()).get(topic, 0))]


async def _batches(bus: Bus, partitions: list[Partition]) -> AsyncIterator[list[tuple[str, bytes]]]:
    """Every record that the partitions hold now, with its location."""
    starts = {partition: (await bus.extent(partition)).first for partition in partitions}
    async with aclosing(read_ranges(bus, starts, await bus.ends(starts))) as batches:
        async for partition, records in batches:
            yield [(place_of(partition, record), record.value or b"") for record in records]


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


async def copy_history(campaign: Path, kafka: str | None, bus: Path | None, copy: Path) -> str:
    """Write the history events that can be read to `copy`, and return the topic's name."""

    def checked(event: bytes) -> bytes:
        parse_round(event)
        event.decode()  # one stray byte would otherwise refuse the whole file
        return as_line(event)

    set_aside = SetAside()
    async with connect(campaign, kafka, bus, create=False) as connection:
        with copy.open("wb") as file:
            async for batch in _batches(connection.bus, connection.partitions("history")):
                file.writelines(line for _, line in set_aside.read(batch, checked))
    set_aside.sum_up()
    if not copy.stat().st_size:
        raise UsageError(f"no round of {connection.campaign.name!r} has closed yet, so its history is empty")
    return connection.campaign.topic("history")
