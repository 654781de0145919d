"""Ways to read a partition."""

import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager

from satchel.bus.base import Bus, BusError, Extent, Partition, Reader, Record

STALL_SECONDS = 90.0  # longer than an abandoned transaction can hold a reader back


@asynccontextmanager
async def open_reader(bus: Bus, positions: Mapping[Partition, int]) -> AsyncIterator[Reader]:
    reader = await bus.reader(positions)
    try:
        yield reader
    finally:
        await reader.close()


async def read_range(bus: Bus, partition: Partition, start: int, end: int | None) -> AsyncGenerator[Sequence[Record]]:
    """Batches of the committed records from `start` to just before `end`, or for ever without one."""
    async with open_reader(bus, {partition: start}) as reader:
        moved_at = time.monotonic()
        # Commit markers take offsets but are never delivered, so only the position can tell the end.
        while end is None or reader.positions[partition] < end:
            position = reader.positions[partition]
            records = (await reader.poll(0.05, 5000)).get(partition, ())
            if wanted := [record for record in records if end is None or record.offset < end]:
                yield wanted
            if reader.positions[partition] > position:
                moved_at = time.monotonic()
            elif end is not None and time.monotonic() - moved_at > STALL_SECONDS:
                raise BusError(
                    f"reading {partition.topic} stalled at offset {position} of {end}; is a transaction hanging?"
                )


async def read_all(bus: Bus, partition: Partition, start: int | None = None) -> list[Record]:
    """Every committed record there is now, from `start` or else the oldest."""
    first, end = await bus.extent(partition)
    async with aclosing(read_range(bus, partition, first if start is None else start, end)) as batches:
        return [record async for batch in batches for record in batch]


async def offset_of_last(bus: Bus, partition: Partition, extent: Extent, count: int) -> int:
    """Where the last `count` records begin. Markers and aborted records make that further back than it looks."""
    if count == 0:
        return extent.end
    reach = count
    while True:
        start = max(extent.end - reach, extent.first)
        async with aclosing(read_range(bus, partition, start, extent.end)) as batches:
            offsets = [record.offset async for batch in batches for record in batch]
        if len(offsets) >= count or start == extent.first:
            return offsets[-count] if len(offsets) >= count else start
        reach *= 4
