"""Rebuilds a shard from its latest checkpoint and the batches since.

Only committed records are read. A batch that a crash interrupted has no entry and moved no offset, so the next worker
reads its inputs again.
"""

from contextlib import aclosing, suppress

from satchel.bus.base import Bus, OffsetLostError, Partition
from satchel.bus.reading import read_range
from satchel.contract.campaign.definition import Campaign
from satchel.contract.times import present
from satchel.core.batch import Batch
from satchel.core.shard import Shard
from satchel.core.sharding.report import keyed_pages, report_of
from satchel.core.status import Status, status_of
from satchel.core.step import Step
from satchel.service.config.topics import ShardPartitions
from satchel.service.journal import entries
from satchel.service.journal.cache import CheckpointCache
from satchel.service.journal.entries import JournalError
from satchel.service.journal.progress import ShardProgress
from satchel.storage.items import Checkpoint
from satchel.storage.packing import Origin
from satchel.storage.v1.items import JournalKey

TRIES = 3


def _restored(partition: Partition, key: JournalKey, packed: bytes, offset: int, campaign: Campaign) -> ShardProgress:
    checkpoint = entries.read_item(partition, key, packed, Checkpoint)
    return ShardProgress(
        Shard.restore(checkpoint.shard, campaign),
        checkpoint.positions,
        checkpoint.bank,
        checkpoint.warm_start,
        key.sequence,
        offset,
        erased=checkpoint.erased,
    )


async def recover(bus: Bus, partitions: ShardPartitions, cache: CheckpointCache | None = None) -> ShardProgress | None:
    """Return None for a campaign that has never run. This only reads, so a worker must fence before it calls this."""
    for _ in range(TRIES - 1):
        with suppress(OffsetLostError):  # an erasure has trimmed the journal under this reader
            return await _recover(bus, partitions, cache)
    return await _recover(bus, partitions, cache)


async def _recover(bus: Bus, partitions: ShardPartitions, cache: CheckpointCache | None) -> ShardProgress | None:
    journal = partitions.journal
    committed = await bus.committed(partitions.group, [journal, partitions.contexts])
    pointer = committed.get(journal)
    extent = await bus.extent(journal)
    starts = [pointer] if pointer is not None and extent.first < pointer < extent.end else []
    # The pointer is only a short cut. A skipped marker can leave it committed, and its checkpoint aborted.
    for start in (*starts, extent.first):
        progress, saw_batches = await _read_from(bus, partitions, cache, start, extent.end)
        if progress is not None:
            return progress
    if partitions.contexts in committed or saw_batches or extent.first > 0:
        raise JournalError(journal, "the campaign has run before, but no checkpoint is left")
    return None


async def _read_from(
    bus: Bus, partitions: ShardPartitions, cache: CheckpointCache | None, start: int, end: int
) -> tuple[ShardProgress | None, bool]:
    """The shard, if there is a checkpoint between the offsets, and whether there are batches before any."""
    journal, campaign = partitions.journal, partitions.campaign
    progress, read_from = None, start
    async with aclosing(read_range(bus, journal, start, end)) as batches:
        if cache is not None and (records := await anext(batches, None)):
            key = entries.read_key(journal, records[0].offset, records[0].key)
            if key.kind == "checkpoint" and key.part == 0 and (packed := cache.get(key)):
                progress = _restored(journal, key, packed, start, campaign)
                # Commit markers may lie among the parts. The parts that are then read again are passed over.
                read_from = records[0].offset + key.parts

    saw_batches = False
    async with aclosing(entries.items(bus, {journal: read_from}, {journal: end})) as items:
        async for _, key, packed in items:
            if key.kind == "checkpoint":
                progress = _restored(journal, key, packed, start, campaign)
            elif progress is None:
                saw_batches = True
            elif key.sequence != progress.sequence + 1:
                raise JournalError(journal, f"batch {progress.sequence + 1} is missing")
            else:
                origin = Origin(progress.shard.campaign, progress.shard.shards)
                progress.redo(entries.read_item(journal, key, packed, Batch, origin))
    return progress, saw_batches


async def stored_status(bus: Bus, campaign: Campaign, shards: int, now: float) -> tuple[Campaign, Status] | None:
    """The campaign and its status, as the journals have them. Only the first shard stays in memory throughout."""
    first, reports, keyed = None, [], []
    for number in range(shards):
        if progress := await recover(bus, ShardPartitions(campaign, number)):
            progress.shard.apply(Step(now=present(progress.shard.now, now)))  # into the present period
            first = first or progress.shard
            reports.append(report_of(progress.shard))
            keyed += keyed_pages(progress.shard)
    return (first.campaign, status_of(first, reports, keyed, is_live=True)) if first else None
