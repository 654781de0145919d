"""Polls the end offsets of the inputs, once for all the shards of a process."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from satchel.bus.base import Bus, Partition
from satchel.contract.campaign.definition import Campaign
from satchel.service.config.topics import ShardPartitions
from satchel.service.inputs.watermark import MAX_NOTES

POLL_INTERVAL_SECONDS = 0.25


class EndOffsets(NamedTuple):
    time: float
    ends: dict[Partition, int]
    # By input topic. Every record sent to the topic before this time is either with the shard that it belongs to,
    # or in that shard's inbox before the offset in `ends`.
    forwarded_until: dict[str, float]


class OffsetPoller:
    def __init__(self, bus: Bus, campaign: Campaign, shards: int, clock: Callable[[], float]) -> None:
        self._bus, self._clock, self._shards = bus, clock, shards
        all_shards = [ShardPartitions(campaign, number, shards) for number in range(shards)]
        self._group = all_shards[0].group
        self._inputs = [partition for shard in all_shards for partition in shard.inputs]
        # The next two lists have an item for the contexts topic, and one for the outcomes topic.
        self._topics = [[shard.contexts for shard in all_shards], [shard.outcomes for shard in all_shards]]
        self._polling = asyncio.Lock()
        self._forget()

    def _forget(self) -> None:
        self._unconsumed: list[deque[EndOffsets]] = [deque(), deque()]  # ends that some shard has yet to reach
        self._latest = EndOffsets(-float("inf"), {}, {partitions[0].topic: 0.0 for partitions in self._topics})

    async def latest(self) -> EndOffsets:
        """Return the same object until the next poll is due. Only the shard that makes that poll waits for it."""
        now = self._clock()  # read before the offsets, so that they cover all that was sent by then
        if abs(now - self._latest.time) >= POLL_INTERVAL_SECONDS and not self._polling.locked():
            async with self._polling:
                if now < self._latest.time:  # the clock has gone back
                    self._forget()
                forwarded_until = await self._forwarded_until() if self._shards > 1 else {}
                self._latest = EndOffsets(now, await self._bus.ends(self._inputs), forwarded_until)
                if self._shards > 1:
                    self._remember(self._latest)
        return self._latest

    def _remember(self, end_offsets: EndOffsets) -> None:
        for unconsumed in self._unconsumed:
            if len(unconsumed) >= MAX_NOTES:
                unconsumed.pop()
            unconsumed.append(end_offsets)

    async def _forwarded_until(self) -> dict[str, float]:
        """A shard commits its offsets with what it forwards, so the group's offsets show how far forwarding has got."""
        committed = await self._bus.committed(self._group, self._inputs)
        times = dict(self._latest.forwarded_until)
        for partitions, unconsumed in zip(self._topics, self._unconsumed, strict=True):
            while unconsumed and all(
                committed.get(partition, 0) >= unconsumed[0].ends[partition] for partition in partitions
            ):
                times[partitions[0].topic] = unconsumed.popleft().time
        return times
