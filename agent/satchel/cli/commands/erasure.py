"""What `satchel control forget` waits for, before its event and after it."""

import asyncio
import time
from contextlib import suppress

from satchel.bus.base import BusError, BusRefusalError, OffsetLostError
from satchel.cli.common.connection import Connection
from satchel.service.config.topics import ShardPartitions
from satchel.service.journal.recovery import recover

CATCH_UP_SECONDS = 2.0
ERASING_SECONDS = 60.0


async def let_workers_catch_up(connection: Connection) -> bool:
    """A context that is decided after the event is a new round. Returns whether none is waiting any more."""
    bus, group = connection.bus, ShardPartitions(connection.campaign, 0).group
    with suppress(BusRefusalError):  # this user may not be allowed to see these topics
        for role in ("contexts", "inbox"):
            ends, deadline = await bus.ends(connection.partitions(role)), time.monotonic() + CATCH_UP_SECONDS
            while any(
                at < ends[each] for each, at in (dict.fromkeys(ends, 0) | await bus.committed(group, ends)).items()
            ):
                if time.monotonic() > deadline:
                    return role == "inbox"  # whose offset may rest before a transaction's marker
                await asyncio.sleep(0.05)
    return True


async def wait_until_erased(connection: Connection) -> bool:
    """Call it once the event is applied. Returns False if the workers take longer, or the journal cannot be read."""
    bus, count, deadline = connection.bus, None, time.monotonic() + ERASING_SECONDS
    for number in range(len(connection.partitions("journal"))):
        partitions, seen = ShardPartitions(connection.campaign, number), None
        while True:
            try:
                if seen != (checkpoint := await bus.committed(partitions.group, [partitions.journal])):
                    if progress := await recover(bus, partitions):
                        count = progress.shard.forgotten.count if count is None else count
                        if progress.erased >= count:
                            break
                    seen = checkpoint
            except (BusError, OffsetLostError):
                pass  # the journal is being trimmed
            except BusRefusalError:
                return False
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.1)
    return True
