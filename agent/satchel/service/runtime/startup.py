"""Takes a shard over. Fence, then recover, then read: in any other order the last owner could still be writing."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from satchel.bus.base import Bus, BusRefusalError, OffsetLostError, Partition
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.contract.campaign.edits import edited
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.learning.learned_policy import first_policy
from satchel.service.config.topics import ShardPartitions, repartitioned
from satchel.service.inputs.offsets import OffsetPoller
from satchel.service.journal import entries
from satchel.service.journal.recovery import CheckpointCache, ShardProgress, recover
from satchel.service.runtime.warm_start import warm_up
from satchel.service.runtime.worker import Assignment, Worker

log = logging.getLogger("satchel")


@asynccontextmanager
async def start_worker(bus: Bus, job: Assignment, survey: OffsetPoller | None = None) -> AsyncIterator[Worker]:
    own = ShardPartitions(job.campaign, job.shard, job.shards)
    writer = await bus.writer(own.writer, own.group, own.written, own.inboxes)
    try:
        recovered = await recover(bus, own, CheckpointCache(job.settings.state_dir, own.journal))
        progress = recovered or await _first_progress(bus, job, own)
        if job.settings.warm_start and job.shard == 0:
            use = "ignoring the warm start, as the campaign has run before" if recovered else "using the warm start"
            log.info(use, extra={"file": str(job.settings.warm_start)})
        if progress.shard.shards != job.shards:
            raise repartitioned(job.campaign, progress.shard.shards, job.shards)
        if edit := _edit(progress.shard.campaign, job.campaign, job.shard):
            progress.shard.edit(edit)
        async with open_reader(bus, await _starts(bus, job, own, progress)) as reader:
            survey = survey or OffsetPoller(bus, job.campaign, job.shards, job.clock)
            worker = Worker(bus, reader, writer, job, progress, survey)
            if recovered is None:
                await worker.checkpoint()
            await worker.step(wait=False, edit=edit)
            yield worker
    finally:
        await writer.close()


async def _first_progress(bus: Bus, job: Assignment, own: ShardPartitions) -> ShardProgress:
    # A shard that came of adding partitions would otherwise open with a part of a budget that is all shared out.
    if job.shard and (shards := await entries.shards(bus, own.journal._replace(number=0))) not in (None, job.shards):
        raise repartitioned(job.campaign, shards or 1, job.shards)
    shard = Shard(job.campaign, first_policy(job.campaign), job.settings.seed, job.shard, job.shards)
    positions = own.by_role({partition: (await bus.extent(partition)).first for partition in own.read})
    warm = warm_up(shard, job.settings.warm_start) if job.settings.warm_start else b""
    return ShardProgress(
        shard, positions, Bank.open(shard) if job.shard == 0 and job.shards > 1 else None, b"" if job.shard else warm
    )


async def _starts(bus: Bus, job: Assignment, own: ShardPartitions, progress: ShardProgress) -> dict[Partition, int]:
    starts = own.by_partition(progress.positions)
    committed = await bus.committed(own.group, [*starts, own.journal])
    for partition, offset in starts.items():
        first, end = await bus.extent(partition)
        # Deleting a topic drops the group's offsets on it, which gives away one that has been filled again.
        is_recreated = offset > 0 and own.journal in committed and partition not in committed
        if is_recreated or not first <= offset <= end:
            if not job.settings.skip_lost:
                raise OffsetLostError(partition, offset)
            place = {"topic": partition.topic, "partition": partition.number, "offset": offset, "resuming": first}
            log.warning("skipping input that is lost", extra=place)
            starts[partition] = first
    return starts


def _edit(running: Campaign, given: Campaign, shard: int) -> Campaign | None:
    try:
        wanted = edited(running, given)
    except CampaignError as error:
        raise BusRefusalError(f"the campaign {given.name!r} has been edited: {error}") from None
    if changed := [key for key, value in wanted if value != getattr(running, key)]:
        log.info("taking over the edited campaign", extra={"shard": shard, "changed": changed})
    return wanted if changed else None
