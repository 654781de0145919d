"""Where the inputs end, as all of a worker's shards look it up together."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from satchel.bus.base import Bus, Partition
from satchel.contract.campaign.definition import Campaign
from satchel.service.config.topics import ShardPartitions
from satchel.service.inputs.watermark import MAX_NOTES

SURVEY_SECONDS = 0.25


class EndOffsets(NamedTuple):
    time: float
    ends: dict[Partition, int]
    # By input topic: whatever was sent to any of its partitions before this time is with its own shard, or else
    # in that shard's inbox, before the end that `ends` gives.
    forwarded: dict[str, float]


class OffsetPoller:
    def __init__(self, bus: Bus, campaign: Campaign, shards: int, clock: Callable[[], float]) -> None:
        self._bus, self._clock, self._shards = bus, clock, shards
        every = [ShardPartitions(campaign, number, shards) for number in range(shards)]
        self._group, self._read = every[0].group, [partition for own in every for partition in own.read]
        self._inputs = [[own.contexts for own in every], [own.outcomes for own in every]]
        self._unconsumed: list[deque[EndOffsets]] = [deque(), deque()]
        self._last = EndOffsets(-float("inf"), {}, {partitions[0].topic: 0.0 for partitions in self._inputs})
        self._looking = asyncio.Lock()

    async def look(self) -> EndOffsets:
        """The same object until it is time to look again. Only one shard waits for that."""
        now = self._clock()  # read before the offsets, so that they cover all that was sent by then
        if abs(now - self._last.time) >= SURVEY_SECONDS and not self._looking.locked():
            async with self._looking:
                forwarded = await self._forwarded() if self._shards > 1 else {}
                self._last = EndOffsets(now, await self._bus.ends(self._read), forwarded)
                for looks in self._unconsumed if self._shards > 1 else ():
                    if len(looks) >= MAX_NOTES:
                        looks.pop()
                    looks.append(self._last)
        return self._last

    async def _forwarded(self) -> dict[str, float]:
        """A shard commits its offsets with what it forwards, so the group's offsets show how far that has got."""
        committed = await self._bus.committed(self._group, self._read)
        times = dict(self._last.forwarded)
        for partitions, looks in zip(self._inputs, self._unconsumed, strict=True):
            while looks and all(committed.get(partition, 0) >= looks[0].ends[partition] for partition in partitions):
                times[partitions[0].topic] = looks.popleft().time
        return times
