"""Reading a partition up to a known end."""

import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from satchel.bus.base import Bus, BusError, Partition, Record

STALL_SECONDS = 90.0  # longer than an abandoned transaction can hold a reader back


async def read_range(
    bus: Bus, partition: Partition, start: int, end: int | None
) -> AsyncGenerator[Sequence[Record]]:
    """Batches of the committed records from `start` to just before `end`, or for ever without one."""
    reader = await bus.reader({partition: start})
    try:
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
                raise BusError(f"reading {partition.topic} stalled at offset {position} of {end}")
    finally:
        await reader.close()


async def read_all(bus: Bus, partition: Partition, start: int | None = None) -> list[Record]:
    """Every committed record there is now, from `start` or else the oldest."""
    extent = await bus.extent(partition)
    async with aclosing(
        read_range(bus, partition, extent.first if start is None else start, extent.end)
    ) as batches:
        return [record async for batch in batches for record in batch]
