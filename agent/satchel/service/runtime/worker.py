"""Serves one shard: read a batch, apply it, and commit all that came of it in one transaction.

The transaction holds the decisions, the history, the dead letters, the mail to other shards, the journal and
the offsets. After any failure, even a commit that may have landed, the worker and its memory are dropped and a
new one recovers from the journal. So a crash at any step leaves either all of a batch or none of it.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from satchel.bus.base import (
    Bus,
    BusError,
    BusRefusalError,
    FencedError,
    Message,
    OffsetLostError,
    Partition,
    Reader,
    Writer,
)
from satchel.contract.campaign.definition import Campaign
from satchel.core.batch import Batch
from satchel.core.sharding.report import ShardReport, report_of
from satchel.core.status import standing_of, status_of
from satchel.learning.policy import Policy
from satchel.service import records
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions
from satchel.service.inputs.offsets import EndOffsets, OffsetPoller
from satchel.service.inputs.router import InputRouter
from satchel.service.inputs.watermark import InputWatermark
from satchel.service.journal import entries
from satchel.service.journal.recovery import CheckpointCache, ShardProgress
from satchel.service.peers.sync import BudgetSync
from satchel.service.telemetry.state import MetricsState, ShardMetrics
from satchel.storage.items import Checkpoint
from satchel.storage.packing import pack

log = logging.getLogger("satchel")

MAX_BATCH_RECORDS = 5000
POLL_SECONDS = 0.1
# A checkpoint is due once redoing the batches since the last is more work than this, and than reading it.
CHECKPOINT_BACKLOG = 100_000
# Longer than a producer's abandoned transaction holds a reader back, by default.
STALL_SECONDS = 90.0
WARM_ROUNDS = 1_000_000  # by then the history has taken the place of a warm start's rounds
STANDING_SHARE = 0.005  # of the rounds so far
IDLE_COMMIT_SECONDS = 3600.0  # brokers forget the offsets and the transactional id of a long silence


@dataclass
class Assignment:
    """What a worker is given, and what outlives it when it is replaced."""

    campaign: Campaign
    settings: Settings
    readings: MetricsState
    shard: int = 0
    shards: int = 1
    clock: Callable[[], float] = time.time


class Worker:
    def __init__(
        self, bus: Bus, reader: Reader, writer: Writer, job: Assignment, progress: ShardProgress, survey: OffsetPoller
    ) -> None:
        self._bus, self._reader, self._writer, self._job = bus, reader, writer, job
        self._progress, self._survey, self.shard = progress, survey, progress.shard
        self._partitions = own = ShardPartitions(job.campaign, job.shard, job.shards)
        self._arrivals, self._exchange = InputRouter(self.shard, job.clock), BudgetSync(self.shard, progress.bank)
        inbox = own.inbox if job.shards > 1 else None
        self._watermarks = [InputWatermark(partition, inbox) for partition in (own.contexts, own.outcomes)]
        self._look: EndOffsets | None = None
        self._moved = dict.fromkeys(own.read, (-1, 0.0))
        self._committed_at, self._standing_due_at = -float("inf"), 0.0

    @property
    def warm(self) -> bytes:
        return self._progress.warm

    async def step(self, offered: Policy | None = None, *, wait: bool = True, edit: Campaign | None = None) -> None:
        """One batch: whatever has come, so it is small when idle and large under load. `edit` is journalled with it."""
        await self._look_around()
        own, shard, arrivals = self._partitions, self.shard, self._arrivals
        try:
            fetched = await self._reader.poll(POLL_SECONDS if wait else 0, self._batch_limit())
        except OffsetLostError as error:
            # A successor may have read on and trimmed. If not, the next start finds the loss and names it.
            raise FencedError(f"could not read: {error}") from error
        positions, mail = dict(self._reader.positions), arrivals.mail(fetched.get(own.inbox, ()))
        contexts_watermark, outcomes_watermark = (watermark.advance(positions) for watermark in self._watermarks)
        batch = Batch(
            shard.number,
            own.by_role(positions),
            max(self._job.clock(), shard.now, outcomes_watermark),  # the clock may have been set back
            contexts_watermark,
            outcomes_watermark,
            arrivals.reports(fetched.get(own.outcomes, ()), mail),
            offered if offered is not None and offered.number > shard.policy.number else None,
            edit.model_dump_json() if edit else None,
            arrivals.orders(fetched.get(own.control, ())),
        )
        batch.begin(shard)
        self._exchange.receive(mail, batch)
        batch.run(shard, arrivals.requests(fetched.get(own.contexts, ()), mail))
        tally = report_of(shard)
        outputs = self._outputs(batch, tally)
        if outputs or fetched or self._is_worth_noting(batch):
            self._progress.note(batch)
            entry = entries.messages("batch", self._progress.sequence, shard.shards, pack(batch))
            await self._writer.commit(outputs | {own.journal: entry}, positions)
            self._committed_at = batch.now
        for order in batch.controls:
            log.info("obeyed an order", extra={"budgets": order.budgets, "paused": order.paused})
        self._publish(tally, positions)
        if self._progress.backlog > max(CHECKPOINT_BACKLOG, len(shard.join.open) + len(shard.join.receipts)):
            await self.checkpoint()

    def _batch_limit(self) -> int:
        """Among several shards, one batch must not outrun the grants."""
        horizon, shards = self._job.campaign.horizon, self._job.shards
        if shards == 1 or horizon is None:
            return MAX_BATCH_RECORDS
        return min(max(horizon // (20 * shards), 100), MAX_BATCH_RECORDS)

    def _is_worth_noting(self, batch: Batch) -> bool:
        # Other shards' windows wait for these offsets, even where only commit markers moved them.
        moved = any(batch.positions[role] != self._progress.positions[role] for role in ("contexts", "outcomes"))
        is_stale = abs(batch.now - self._committed_at) > IDLE_COMMIT_SECONDS
        return bool(moved or is_stale or batch.policy or batch.reports or batch.grants)

    async def checkpoint(self) -> None:
        progress, own = self._progress, self._partitions
        if self.shard.rounds * self.shard.shards > WARM_ROUNDS:
            progress.warm = b""
        packed = pack(Checkpoint(self.shard.state(), progress.positions, progress.bank, progress.warm))
        offset = (await self._bus.ends([own.journal]))[own.journal]
        entry = entries.messages("checkpoint", progress.sequence, self.shard.shards, packed)
        await self._writer.commit({own.journal: entry}, own.by_partition(progress.positions) | {own.journal: offset})
        # The checkpoint before stays, for a reader such as `satchel status` that is part way through it.
        obsolete = {own.journal: progress.checkpoint_offset, own.inbox: progress.positions.get("inbox", 0)}
        progress.checkpoint_offset, progress.backlog = offset, 0
        await asyncio.to_thread(CheckpointCache(self._job.settings.state_dir, own.journal).put, packed)
        for partition, before in obsolete.items():
            try:
                if before:
                    await self._bus.trim(partition, before)
            except (BusError, BusRefusalError) as error:
                log.warning("could not trim a topic, which will grow", extra={"topic": partition.topic, "cause": error})

    async def _look_around(self) -> None:
        if (look := await self._survey.look()) is not self._look and look.ends:
            self._look = look
            for watermark in self._watermarks:
                watermark.note(*look)

    def _outputs(self, batch: Batch, tally: ShardReport) -> dict[Partition, list[Message]]:
        closed, orphans = self.shard.join.drain()
        for orphan in orphans:
            assert orphan.source is not None
            self._arrivals.refuse("outcomes", orphan.source, "id: no decision with this id is known (an orphan)")
        own, names, mail = self._partitions, self.shard.names, self._arrivals.forwards
        for number, replies in self._exchange.replies(batch, tally).items():
            mail[number] += replies
        outputs = {
            own.decisions: records.decisions(batch.decisions, names),
            own.history: self._with_standing(records.histories(closed, self.shard.number, names), tally),
            own.dead_letters: [letter for _, letter in self._arrivals.letters],
            **{own.inboxes[number]: letters for number, letters in mail.items()},
        }
        return {partition: messages for partition, messages in outputs.items() if messages}

    def _others(self) -> list[ShardReport]:
        return [other for other in self._progress.bank.reports if other.shard] if self._progress.bank else []

    def _with_standing(self, history: list[Message], tally: ShardReport) -> list[Message]:
        closed = self.shard.join.closed_rounds
        if history and not self.shard.number and closed >= self._standing_due_at:
            self._standing_due_at = closed + min(max(STANDING_SHARE * closed, 10), 2000)
            standing = standing_of(status_of(self.shard, [tally, *self._others()]), self.shard.now)
            history[-1] = records.with_standing(history[-1], standing)
        return history

    def _publish(self, tally: ShardReport, positions: Mapping[Partition, int]) -> None:
        """Only after the commit, so that no metric shows what a crash could take back."""
        readings, now = self._job.readings, self._job.clock()
        ends = self._look.ends if self._look else positions
        lag = {partition.topic: max(ends[partition] - position, 0) for partition, position in positions.items()}
        readings.publish(ShardMetrics(self.shard, tally, self._others(), lag, now))
        readings.decision_latency.observe([now - stamp / 1000 for stamp in self._arrivals.context_timestamps])
        for topic, _ in self._arrivals.letters:
            readings.dead_letters[topic] = readings.dead_letters.get(topic, 0) + 1
        self._arrivals.clear()
        self._watch_for_a_stall(lag)

    def _watch_for_a_stall(self, lag: Mapping[str, int]) -> None:
        """A consumer can fall silent with records waiting, and raise nothing. Only a new connection helps."""
        now, stalled = time.monotonic(), self._job.readings.stalled
        for partition, (position, since) in self._moved.items():
            if not lag[partition.topic] or position != self._reader.positions[partition]:
                self._moved[partition] = self._reader.positions[partition], now
                if position >= 0:
                    stalled.discard(partition)
            elif now - since > STALL_SECONDS:
                stalled.add(partition)
                raise BusError(f"{partition.topic} has records waiting, but none came in {STALL_SECONDS:g} s")
