"""A campaign's workers on the embedded bus, stepped by hand with clocks that the test sets."""

import json
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count, islice

from satchel.bus.base import Partition
from satchel.bus.partitioning import partitions_of
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.core.sharding.messages import ShardMessage
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from satchel.storage.packing import unpack


class Cluster:
    def __init__(self, bus, stack, campaign, shards, now):
        self.bus, self._stack, self.campaign, self.shards, self.now = bus, stack, campaign, shards, now
        self.clock_errors = [0] * shards
        self.metrics, self.workers = MetricsState(campaign), {}
        self._numbers = count()
        self.registry = None

    async def start(self, shard, campaign=None):
        """It replaces the shard's worker, which writes no checkpoint."""

        def clock():
            return self.now + self.clock_errors[shard]

        settings = Settings.model_construct()
        assignment = Assignment(
            campaign or self.campaign, settings, self.metrics, shard, self.shards, clock, registry=self.registry
        )
        self.workers[shard] = await self._stack.enter_async_context(start_runner(self.bus, assignment))

    async def tick(self, times=1, policy=None, only=None):
        for _ in range(times):
            self.now += 0.25
            for shard in range(self.shards) if only is None else only:
                await self.workers[shard].step(None if shard else policy, wait=False)

    async def send(self, role, events, shard=0):
        await self.bus.send(self._partition(role, shard), [(None, json.dumps(event).encode()) for event in events])

    async def ask(self, shard, rounds, **fields):
        """Send new contexts whose ids belong to this shard, and return the ids."""
        names = (f"n{number}" for number in self._numbers)
        ids = list(islice((name for name in names if partitions_of([name.encode()], self.shards) == [shard]), rounds))
        await self.send("contexts", [{"id": name, **fields} for name in ids], shard)
        return ids

    async def values(self, role):
        """By partition and offset."""
        return {
            (shard, record.offset): record.value
            for shard in range(1 if role == "control" else self.shards)
            for record in await read_all(self.bus, self._partition(role, shard))
        }

    async def events(self, role):
        return list(map(json.loads, (await self.values(role)).values()))

    async def messages_during(self, work):
        """What the shards write to each other meanwhile."""
        before = await self.values("inbox")
        await work
        written = (await self.values("inbox")).items()
        return [unpack(value, ShardMessage) for place, value in written if place not in before]

    def _partition(self, role, shard):
        return Partition(self.campaign.topic(role), shard)


@asynccontextmanager
async def running(path, campaign, shards, now=6000.0):
    async with AsyncExitStack() as stack:
        bus = await SqliteBus.connect(path)
        stack.push_async_callback(bus.close)
        await ensure_topics(bus, campaign, shards)
        cluster = Cluster(bus, stack, campaign, shards, now)
        for shard in range(shards):
            await cluster.start(shard)
        yield cluster
