"""Keeps a runner running on each shard that the group gives this process."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace

from satchel.bus.base import HEARTBEAT_SECONDS, Bus, BusError, FencedError, Membership
from satchel.contract.campaign.definition import Campaign
from satchel.service.config.topics import check_partitions
from satchel.service.inputs.offsets import OffsetPoller
from satchel.service.learner.pool import LearnerPool
from satchel.service.learner.training import WorkerTraining
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import HeldShard, start_runner, take_over

log = logging.getLogger("satchel")

GROUP_POLL_SECONDS = 0.1
CHECK_PARTITIONS_SECONDS = 30.0
# A fenced runner has most likely lost its shard. Starting again before it hears so would fence its successor.
FENCED_SECONDS = 4 * HEARTBEAT_SECONDS


class RunnerPool:
    """Safety does not depend on the group. If two runners both believe that they hold a shard, one fences the other."""

    def __init__(
        self,
        bus: Bus,
        membership: Membership,
        assignment: Assignment,
        learners: LearnerPool,
        on_deciding: Callable[[], None],
    ) -> None:
        self._bus, self._membership, self._assignment, self._on_deciding = bus, membership, assignment, on_deciding
        self._offset_poller = OffsetPoller(bus, assignment.campaign, assignment.shards, assignment.clock)
        self._learners = learners
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._held: frozenset[int] = frozenset()
        self._stopping = False

    def edit(self, campaign: Campaign) -> None:
        """Each runner finishes its batch, and hands its shard to a new one with no recovery."""
        self._assignment = assignment = replace(self._assignment, campaign=campaign)
        self._offset_poller = OffsetPoller(self._bus, campaign, assignment.shards, assignment.clock)

    async def run(self, stop: asyncio.Event) -> None:
        """Run until `stop` is set or the bus fails. On `stop`, each shard finishes its batch and checkpoints."""
        metrics = self._assignment.metrics
        checking = asyncio.create_task(self._keep_checking_partitions())
        try:
            while not stop.is_set():
                await self._follow_the_group()
                if checking.done():
                    checking.result()
                await asyncio.sleep(GROUP_POLL_SECONDS)
            self._stopping = True
            await asyncio.gather(*(task for shard, task in self._tasks.items() if shard in metrics.shards))
        finally:
            metrics.assigned, metrics.is_standing_by = None, False
            for task in (checking, *self._tasks.values()):
                task.cancel()
            await asyncio.gather(checking, *self._tasks.values(), return_exceptions=True)

    async def _keep_checking_partitions(self) -> None:
        """Raise if partitions were added. A check that gets no answer is no reason to stop shards that are working."""
        while True:
            await asyncio.sleep(CHECK_PARTITIONS_SECONDS)
            try:
                counts = await self._bus.partition_counts()
            except BusError as error:
                log.info("put off the check of the topics' partitions", extra={"cause": error})
            else:
                check_partitions(self._assignment.campaign, counts, self._assignment.shards)

    async def _follow_the_group(self) -> None:
        """During a rebalance, the shards that are held go on being served, because most of them will stay."""
        metrics, shards = self._assignment.metrics, self._assignment.shards
        assigned = await self._membership.assigned()
        if assigned is not None:
            if self._membership.is_standing_by and not metrics.is_standing_by:
                log.warning("standing by until the workers of an older release, which cannot read its format, stop")
            metrics.is_standing_by = self._membership.is_standing_by
            if assigned != metrics.assigned:
                log.info("holding shards", extra={"shards": sorted(assigned), "of": self._assignment.shards})
            self._held = metrics.assigned = assigned
            if metrics.is_ready:
                metrics.has_settled, metrics.has_failed = True, False
            metrics.stalled = {partition for partition in metrics.stalled if partition.number % shards in assigned}
        for shard, task in list(self._tasks.items()):
            if task.done():
                del self._tasks[shard]
                if not task.cancelled():
                    task.result()  # raises what the task raised
            elif shard not in self._held and shard not in metrics.shards and not task.cancelling():
                task.cancel()  # it is still starting, and would fence the shard's new owner
        for shard in (assigned or frozenset()) - self._tasks.keys():
            self._tasks[shard] = asyncio.create_task(self._serve(shard))

    async def _serve(self, shard: int) -> None:
        """Run one runner to its end. The next poll of the group starts another, if this process keeps the shard."""
        try:
            await self._hold(shard)
        except FencedError:
            log.info("another writer took a shard over", extra={"shard": shard})
            await asyncio.sleep(0 if self._stopping else FENCED_SECONDS)
        except BusError:
            if shard in self._held:
                raise

    async def _hold(self, shard: int) -> None:
        metrics, pending = self._assignment.metrics, self._assignment.pending
        try:
            async with take_over(self._bus, replace(self._assignment, shard=shard)) as held:
                while await self._run_until_edited(replace(self._assignment, shard=shard), held):
                    pass
        finally:
            metrics.withdraw(shard)
            if pending:
                pending.leave(shard)
            if shard == 0:
                await self._learners.release(metrics.campaign)
                metrics.learner_up, metrics.solving_since = False, None

    async def _run_until_edited(self, assignment: Assignment, held: HeldShard) -> bool:
        """Returns False if it stopped for another reason."""
        shard = assignment.shard
        async with start_runner(self._bus, assignment, self._offset_poller, held) as runner:
            self._on_deciding()
            details = {"campaign": assignment.campaign.name, "shard": shard}
            log.info("deciding", extra=details | {"rounds": runner.shard.rounds})
            learner = WorkerTraining(assignment.settings, assignment.metrics, runner.shard, runner.warm_start)
            if shard == 0:
                self._learners.host(learner)
            while shard in self._held and not self._stopping:
                if self._assignment.campaign is not assignment.campaign:
                    return True
                await runner.step(learner.latest)
                learner.follow_amounts()
                if shard == 0 and learner.must_restart():
                    self._learners.host(learner)
                await self._learners.isolate_if_suspect(learner)
            if shard in self._held:
                await runner.checkpoint()
            log.info("stopped", extra=details | {"rounds": runner.shard.rounds})
        return False
