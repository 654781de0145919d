"""Commits a shard's batches and checkpoints to its journal, and trims what a checkpoint makes obsolete."""

import asyncio
import logging
from collections.abc import Mapping

from satchel.bus.base import (
    MAX_MESSAGE_BYTES,
    MAX_TRANSACTION_BYTES,
    Bus,
    BusError,
    BusRefusalError,
    Message,
    Partition,
    Writer,
)
from satchel.core.batch import Batch
from satchel.learning.training.training_set import TrainingSet
from satchel.service.config.topics import ShardPartitions
from satchel.service.journal import entries
from satchel.service.journal.cache import CheckpointCache
from satchel.service.journal.progress import EVENT_BYTES, ShardProgress
from satchel.storage.items import Checkpoint
from satchel.storage.packing import pack, unpack

log = logging.getLogger("satchel")

CHECKPOINT_BACKLOG = 100_000  # in events; no checkpoint is due before the backlog passes this
PARTS_AT_ONCE = MAX_TRANSACTION_BYTES // MAX_MESSAGE_BYTES
WARM_START_ROUNDS = 1_000_000  # by then the history has taken the place of a warm start's rounds
IDLE_COMMIT_SECONDS = 3600.0  # brokers forget the offsets and the transactional id after a long silence


def _counts_only(warm_start: bytes) -> bytes:
    """A policy's epochs and changes are positions among all rounds, so the imported ones count even once dropped."""
    old = unpack(warm_start, TrainingSet)
    return pack(TrainingSet(old.actions, old.max_in_order, rounds=old.rounds, acted=old.acted, imported=old.imported))


class JournalWriter:
    def __init__(
        self, bus: Bus, writer: Writer, partitions: ShardPartitions, progress: ShardProgress, cache: CheckpointCache
    ) -> None:
        self.bus, self._writer, self.partitions, self.cache = bus, writer, partitions, cache
        self.progress = progress
        self._offsets: Mapping[Partition, int] = {}  # as they were last committed
        self._offsets_at = 0.0
        self._committed_at, self._scope = -float("inf"), progress.shard.ledger.scope

    def needs_entry(self, batch: Batch) -> bool:
        """Whether a batch must be committed although it read no record and has no output."""
        # Other shards' windows wait for these offsets, even where only commit markers moved them.
        campaign = self.progress.shard.campaign
        forwarding = batch.positions.keys() - {"control", *(() if campaign.subject or campaign.episode else ["inbox"])}
        has_moved = any(batch.positions[role] != self.progress.positions[role] for role in forwarding)
        is_idle = abs(batch.now - self._committed_at) > IDLE_COMMIT_SECONDS
        # Recovery must see the clock go back and the periods turn just as the shard did.
        has_turned = batch.now < self._committed_at or self.progress.shard.ledger.scope is not self._scope
        return bool(
            has_moved or is_idle or has_turned or batch.policy or batch.campaign or batch.reports or batch.grants
        )

    async def expect_decisions(self) -> None:
        """Call it only before a batch that will have some."""
        await self._writer.expect([self.partitions.decisions, self.partitions.journal])

    async def commit(
        self, batch: Batch, outputs: dict[Partition, list[Message]], positions: Mapping[Partition, int]
    ) -> None:
        """Write the batch's outputs, its journal entry and the input offsets in one transaction."""
        progress = self.progress
        progress.note(batch)
        entry = entries.messages("batch", progress.sequence, progress.shard.shards, pack(batch))
        # On Kafka, offsets cost two more round trips, which a caller over HTTP would wait for.
        is_spared = (
            batch.decisions and positions == self._offsets and abs(batch.now - self._offsets_at) < IDLE_COMMIT_SECONDS
        )
        await self._writer.commit(outputs | {self.partitions.journal: entry}, {} if is_spared else positions)
        if not is_spared:
            self._offsets, self._offsets_at = positions, batch.now
        self._committed_at, self._scope = batch.now, progress.shard.ledger.scope

    @property
    def is_checkpoint_due(self) -> bool:
        """It is due once redoing the batches since the last one would be more work than reading a new one."""
        join = self.progress.shard.join
        size = join.open_count + len(join.receipts) + join.open_bytes // EVENT_BYTES
        return self.progress.backlog > max(CHECKPOINT_BACKLOG, size)

    async def checkpoint(self, is_only: bool = False) -> None:
        """A large one takes several transactions, so that no size can miss the bus's deadline.

        Only the last moves the offsets. Readers pass over a checkpoint that a crash left without its last part.
        If it `is_only`, the journal keeps nothing from before it.
        """
        progress, shard, journal = self.progress, self.progress.shard, self.partitions.journal
        if progress.warm_start and shard.rounds * shard.shards > WARM_START_ROUNDS:
            progress.warm_start = _counts_only(progress.warm_start)
        checkpoint = Checkpoint(shard.state(), progress.positions, progress.bank, progress.warm_start, progress.erased)
        packed = await asyncio.to_thread(pack, checkpoint)  # the group's heartbeats and the other shards go on
        offset = (await self.bus.ends([journal]))[journal]
        entry = entries.messages("checkpoint", progress.sequence, shard.shards, packed)
        offsets = self.partitions.by_partition(progress.positions) | {journal: offset}
        for start in range(0, len(entry), PARTS_AT_ONCE):
            is_last = start + PARTS_AT_ONCE >= len(entry)
            await self._writer.commit({journal: entry[start : start + PARTS_AT_ONCE]}, offsets if is_last else {})

        previous_offset = progress.checkpoint_offset
        progress.checkpoint_offset = offset
        progress.backlog = 0
        await asyncio.to_thread(self.cache.put, packed)
        # The previous checkpoint stays, because a reader such as `satchel status` may be part way through it.
        await self._trim(journal, offset if is_only else previous_offset)
        await self._trim(self.partitions.inbox, progress.positions.get("inbox", 0))

    async def _trim(self, partition: Partition, before: int) -> None:
        if before == 0:
            return
        try:
            await self.bus.trim(partition, before)
        except (BusError, BusRefusalError) as error:
            log.warning("could not trim a topic, which will grow", extra={"topic": partition.topic, "cause": error})
