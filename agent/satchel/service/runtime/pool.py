"""Keeps a worker running on each shard that the group gives this process."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace

from satchel.bus.base import HEARTBEAT_SECONDS, Bus, BusError, FencedError, Membership
from satchel.service.config.topics import check_partitions
from satchel.service.inputs.offsets import OffsetPoller
from satchel.service.learner.supervisor import Supervisor
from satchel.service.runtime.startup import start_worker
from satchel.service.runtime.worker import Assignment

log = logging.getLogger("satchel")

WATCH_SECONDS = 0.05
CHECK_PARTITIONS_SECONDS = 30.0
# A fenced worker has most likely lost its shard. Starting again before it hears so would fence its successor.
FENCED_SECONDS = 4 * HEARTBEAT_SECONDS


class WorkerPool:
    """Safety never rests on the group: two workers that both believe they hold a shard fence each other."""

    def __init__(self, bus: Bus, membership: Membership, job: Assignment, on_deciding: Callable[[], None]) -> None:
        self._bus, self._membership, self._job, self._on_deciding = bus, membership, job, on_deciding
        self._survey = OffsetPoller(bus, job.campaign, job.shards, job.clock)
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._held: frozenset[int] = frozenset()
        self._stopping = False

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop`, when each shard finishes its batch and writes a checkpoint, or until the bus fails."""
        readings, checked_at = self._job.readings, time.monotonic()
        try:
            while not stop.is_set():
                await self._follow_the_group()
                if time.monotonic() - checked_at > CHECK_PARTITIONS_SECONDS:
                    checked_at = time.monotonic()
                    check_partitions(self._job.campaign, await self._bus.partition_counts(), self._job.shards)
                await asyncio.sleep(WATCH_SECONDS)
            self._stopping = True
            await asyncio.gather(*(task for shard, task in self._tasks.items() if shard in readings.shards))
        finally:
            readings.assigned = None
            for task in self._tasks.values():
                task.cancel()
            await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def _follow_the_group(self) -> None:
        """While shards are being dealt, those in hand go on being served: most will stay."""
        numbers, readings = await self._membership.numbers(), self._job.readings
        if numbers is not None:
            if numbers != readings.assigned:
                log.info("holding shards", extra={"shards": sorted(numbers), "of": self._job.shards})
            self._held = readings.assigned = numbers
            readings.stalled = {partition for partition in readings.stalled if partition.number in numbers}
        for shard, task in list(self._tasks.items()):
            if task.done():
                self._tasks.pop(shard).result()
        for shard in (numbers or frozenset()) - self._tasks.keys():
            self._tasks[shard] = asyncio.create_task(self._serve(shard))

    async def _serve(self, shard: int) -> None:
        """Once: the next look at the group starts it again, if the shard is still ours."""
        try:
            await self._decide(replace(self._job, shard=shard))
        except FencedError:
            log.info("another writer took a shard over", extra={"shard": shard})
            await asyncio.sleep(0 if self._stopping else FENCED_SECONDS)
        except BusError:
            if shard in self._held:
                raise

    async def _decide(self, job: Assignment) -> None:
        try:
            async with start_worker(self._bus, job, self._survey) as worker:
                self._on_deciding()
                place = {"campaign": job.campaign.name, "shard": job.shard}
                log.info("deciding", extra=place | {"rounds": worker.shard.rounds})
                learner = Supervisor(job.settings, job.readings, worker.shard, worker.warm)
                learning = [asyncio.create_task(learner.run())] if job.shard == 0 else []
                try:
                    while job.shard in self._held and not self._stopping:
                        await worker.step(learner.latest)
                        if learning and learning[0].done():
                            learning[0].result()
                finally:
                    for task in learning:
                        task.cancel()
                    await asyncio.gather(*learning, return_exceptions=True)
                if job.shard in self._held:
                    await worker.checkpoint()
                log.info("stopped", extra=place | {"rounds": worker.shard.rounds})
        finally:
            job.readings.withdraw(job.shard)
