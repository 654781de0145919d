"""Rebuilds a shard from its latest checkpoint and the batches since."""

import logging
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path

from satchel.bus.base import Bus, Partition
from satchel.bus.reading import read_range
from satchel.contract.campaign.definition import Campaign
from satchel.core.batch import Batch, Positions
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import report_of
from satchel.core.status import Status, status_of
from satchel.service.config.topics import ShardPartitions
from satchel.service.journal import entries
from satchel.service.journal.entries import JournalError
from satchel.storage.files import write_atomically
from satchel.storage.items import Checkpoint
from satchel.storage.v1.items import JournalKey

log = logging.getLogger("satchel")


@dataclass
class ShardProgress:
    """A shard, and how far along the bus it stands."""

    shard: Shard
    positions: Positions
    bank: Bank | None = None
    warm: bytes = b""
    sequence: int = 0
    checkpoint_offset: int = 0
    backlog: int = 0  # roughly the work of redoing the batches since the checkpoint, in events

    def note(self, batch: Batch) -> None:
        self.positions, self.sequence = batch.positions, self.sequence + 1
        self.backlog += len(batch.decisions) + len(batch.outcomes) + (2000 if batch.policy else 20)

    def redo(self, batch: Batch) -> None:
        batch.begin(self.shard)
        if self.bank is not None:
            self.bank.note_reports(self.shard, batch.reports)
            for number, grant in batch.grants.items():
                self.bank.record_grant(number, grant)
        batch.redo(self.shard)
        self.note(batch)


class CheckpointCache:
    """A copy of the latest checkpoint on disk. It is used only where the journal names its very bytes."""

    def __init__(self, folder: Path | None, partition: Partition) -> None:
        self._path = folder and folder / f"{partition.topic}-{partition.number}.checkpoint"

    def get(self, label: JournalKey) -> bytes | None:
        if self._path is None or not self._path.is_file():
            return None
        try:
            packed = self._path.read_bytes()
            if entries.digest(packed) == label.digest:
                return packed
            self._path.replace(self._path.with_suffix(".set-aside"))
            log.warning("set aside a local checkpoint that is not the journal's", extra={"path": self._path})
        except OSError as error:
            log.warning("could not use the local checkpoint", extra={"cause": error})
        return None

    def put(self, packed: bytes) -> None:
        if self._path is not None:
            try:
                write_atomically(self._path, packed)
            except OSError as error:
                log.warning("could not keep a local checkpoint; restarts read the journal's", extra={"cause": error})


def _restored(partition: Partition, label: JournalKey, packed: bytes, offset: int, campaign: Campaign) -> ShardProgress:
    checkpoint = entries.read_item(partition, label, packed, Checkpoint)
    return ShardProgress(
        Shard.restore(checkpoint.shard, campaign),
        checkpoint.positions,
        checkpoint.bank,
        checkpoint.warm_start,
        label.sequence,
        offset,
    )


async def recover(bus: Bus, partitions: ShardPartitions, cache: CheckpointCache | None = None) -> ShardProgress | None:
    """None for a campaign that has never run. It only reads, so a worker must fence before it."""
    partition = partitions.journal
    committed = await bus.committed(partitions.group, [partition, partitions.contexts])
    pointer = committed.get(partition)
    extent = await bus.extent(partition)
    start = pointer if pointer is not None and extent.first <= pointer < extent.end else extent.first
    progress, rest = None, start
    async with aclosing(read_range(bus, partition, start, extent.end)) as batches:
        if cache is not None and (records := await anext(batches, None)):
            label = entries.read_label(partition, records[0].offset, records[0].key)
            if label.kind == "checkpoint" and label.part == 0 and (packed := cache.get(label)):
                progress, rest = (
                    _restored(partition, label, packed, start, partitions.campaign),
                    records[0].offset + label.parts,
                )

    saw_batches = False
    async with aclosing(entries.items(bus, {partition: rest}, {partition: extent.end})) as items:
        async for _, label, packed in items:
            if label.kind == "checkpoint":
                progress = _restored(partition, label, packed, start, partitions.campaign)
            elif progress is None:
                saw_batches = True
            elif label.sequence != progress.sequence + 1:
                raise JournalError(partition, f"batch {progress.sequence + 1} is missing")
            else:
                progress.redo(entries.read_item(partition, label, packed, Batch))

    if progress is None and (partitions.contexts in committed or saw_batches or extent.first > 0):
        raise JournalError(partition, "the campaign has run before, but no checkpoint is left")
    return progress


async def stored_status(bus: Bus, campaign: Campaign, shards: int, now: float) -> tuple[Campaign, Status] | None:
    """The campaign as it is being run, and its figures. Only shard 0 is kept in memory throughout."""
    first, tallies = None, []
    for number in range(shards):
        if progress := await recover(bus, ShardPartitions(campaign, number)):
            progress.shard.advance(now)  # into the present period
            first = first or progress.shard
            tallies.append(report_of(progress.shard))
    return (first.campaign, status_of(first, tallies)) if first else None
