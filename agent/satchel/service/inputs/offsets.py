"""Polls the end offsets of the inputs, once for all the shards of a process."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from satchel.bus.base import Bus, BusError, Partition
from satchel.contract.campaign.definition import Campaign
from satchel.service.config.topics import ShardPartitions
from satchel.service.inputs.watermark import MAX_NOTES
from satchel.service.sources.topics import count_partitions

POLL_INTERVAL_SECONDS = 0.25


class EndOffsets(NamedTuple):
    time: float
    ends: dict[Partition, int]
    # By input topic. Every record sent to the topic before this time is either with the shard that it belongs to,
    # or in that shard's inbox before the offset in `ends`.
    forwarded_until: dict[str, float]


class OffsetPoller:
    def __init__(self, bus: Bus, campaign: Campaign, shards: int, clock: Callable[[], float]) -> None:
        self._bus, self._campaign, self._clock, self._shards = bus, campaign, clock, shards
        self._group = ShardPartitions(campaign, 0).group
        self._polling = asyncio.Lock()
        self._source_counts: dict[str, int] | None = None
        self._has_two_hops = bool(campaign.subject or campaign.episode)
        self._inboxes = ShardPartitions(campaign, 0, shards).inboxes
        self._watch({})

    def _watch(self, source_counts: dict[str, int]) -> None:
        campaign, shards = self._campaign, self._shards
        all_shards = [ShardPartitions(campaign, number, shards, source_counts) for number in range(shards)]
        self._inputs = [partition for shard in all_shards for partition in shard.inputs]
        # An item for each topic whose records are forwarded. `_unconsumed` is in the same order.
        topics = campaign.topic("contexts"), campaign.topic("outcomes"), *source_counts
        self._topics = [[partition for partition in self._inputs if partition.topic == topic] for topic in topics]
        self._forget()

    async def source_counts(self) -> dict[str, int]:
        """The number of partitions of each source's topic. All the shards of a process go by the same numbers."""
        if self._source_counts is None:
            counts = await count_partitions(self._bus, self._campaign)
            if self._source_counts is None:  # another shard may have asked meanwhile
                self._source_counts = counts
                self._watch(counts)
        return self._source_counts

    async def _check_source_counts(self) -> None:
        """A partition that the topic's owner adds may hold outcomes, so no window may close until it is read too."""
        if known := self._source_counts:
            for topic, count in (await self._bus.partition_counts(known.keys())).items():
                if count > known[topic]:
                    raise BusError(f"the source {topic} has grown from {known[topic]} to {count} partitions")

    def _forget(self) -> None:
        self._unconsumed: list[deque[EndOffsets]] = [deque() for _ in self._topics]  # ends not yet reached by all
        self._latest = EndOffsets(-float("inf"), {}, {partitions[0].topic: 0.0 for partitions in self._topics})
        self._at_home = self._latest.forwarded_until  # the same, for the first hop alone
        self._unrelayed: deque[EndOffsets] = deque()  # each with `_at_home` as it was

    async def latest(self) -> EndOffsets:
        """Return the same object until the next poll is due. Only the shard that makes that poll waits for it."""
        now = self._clock()  # read before the offsets, so that they cover all that was sent by then
        if abs(now - self._latest.time) >= POLL_INTERVAL_SECONDS and not self._polling.locked():
            async with self._polling:
                if now < self._latest.time:  # the clock has gone back
                    self._forget()
                await self._check_source_counts()
                forwarded_until = await self._forwarded_until() if self._shards > 1 else {}
                self._latest = EndOffsets(now, await self._bus.ends(self._inputs), forwarded_until)
                if self._shards > 1:
                    self._remember(self._latest)
        return self._latest

    def _remember(self, end_offsets: EndOffsets) -> None:
        notes = [(unconsumed, end_offsets) for unconsumed in self._unconsumed]
        if self._has_two_hops:
            notes.append((self._unrelayed, end_offsets._replace(forwarded_until=self._at_home)))
        for unconsumed, note in notes:
            if len(unconsumed) >= MAX_NOTES:
                unconsumed.pop()
            unconsumed.append(note)

    async def _forwarded_until(self) -> dict[str, float]:
        """A shard commits its offsets with what it forwards, so the group's offsets show how far forwarding has got.

        Where rounds go by subject or episode, an event's home may forward it again, so the inboxes must be read too.
        """
        committed = await self._bus.committed(self._group, self._inputs)
        times = self._at_home = dict(self._at_home)
        for partitions, unconsumed in zip(self._topics, self._unconsumed, strict=True):
            while unconsumed and all(
                committed.get(partition, 0) >= unconsumed[0].ends[partition] for partition in partitions
            ):
                times[partitions[0].topic] = unconsumed.popleft().time
        if not self._has_two_hops:
            return times
        times, unrelayed = self._latest.forwarded_until, self._unrelayed
        while unrelayed and all(committed.get(inbox, 0) >= unrelayed[0].ends[inbox] for inbox in self._inboxes):
            times = unrelayed.popleft().forwarded_until
        return times
