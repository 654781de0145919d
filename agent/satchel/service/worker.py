"""Serves one shard: read a batch, apply it, and commit all that came of it in one transaction.

The transaction holds the decisions, the history, the dead letters, the journal and the offsets. After
any failure, even a commit that may have landed, the worker and its memory are dropped and a new one
recovers from the journal. So a crash at any step leaves either all of a batch or none of it.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass

import orjson

from satchel import storage
from satchel.bus.base import Bus, BusError, BusRefusalError, Message, Partition, Reader, Record, Writer
from satchel.bus.reading import open_reader
from satchel.contract.campaign import Campaign
from satchel.contract.lookalikes import INSPECTED_EVENTS, likely_slip
from satchel.core.intake import BadEventError, Intake, Report, Request, Source
from satchel.core.shard import Shard
from satchel.core.status import status_of
from satchel.learning.policy import Policy
from satchel.service import journal, records
from satchel.service.batch import Batch, ByInput
from satchel.service.metrics import Readings
from satchel.service.recovery import CheckpointCache, Progress, recover
from satchel.service.settings import Settings
from satchel.service.topics import ShardPartitions
from satchel.service.watermark import Watermark

log = logging.getLogger("satchel")

MAX_BATCH_RECORDS = 5000
POLL_SECONDS = 0.1
SURVEY_SECONDS = 0.25
# A checkpoint is due once redoing the batches since the last is more work than this, and than reading it.
CHECKPOINT_BACKLOG = 100_000
# Longer than a producer's abandoned transaction holds a reader back, by default.
STALL_SECONDS = 90.0
REFUSAL_LOG_SECONDS = 10.0


@dataclass
class Assignment:
    """What a worker is given, and what outlives it when it is replaced."""

    campaign: Campaign
    settings: Settings
    shard: int
    name: str  # of this process, in the journal
    readings: Readings
    clock: Callable[[], float] = time.time


@asynccontextmanager
async def start_worker(bus: Bus, job: Assignment) -> AsyncIterator["Worker"]:
    """Fence, then recover, then read: in any other order the last owner could still be writing."""
    partitions = ShardPartitions(job.campaign, job.shard)
    cache = CheckpointCache(job.settings.state_dir, partitions.journal)
    writer = await bus.writer(partitions.writer, partitions.group)
    try:
        progress = await recover(bus, partitions, cache)
        is_new = progress is None
        if progress is None:
            contexts, outcomes = await bus.extent(partitions.contexts), await bus.extent(partitions.outcomes)
            progress = Progress(
                Shard(job.campaign, job.settings.seed, job.shard), ByInput(contexts.first, outcomes.first)
            )
        _check_unchanged(progress.shard.campaign, job.campaign)
        starts = {
            partitions.contexts: progress.positions.contexts,
            partitions.outcomes: progress.positions.outcomes,
        }
        if job.settings.skip_lost:
            starts = {partition: await _first_kept(bus, partition, offset) for partition, offset in starts.items()}
        async with open_reader(bus, starts) as reader:
            worker = Worker(bus, reader, writer, job, progress, cache)
            if is_new:
                await worker.checkpoint()
            await worker.step(announce=True)
            yield worker
    finally:
        await writer.close()


async def _first_kept(bus: Bus, partition: Partition, offset: int) -> int:
    first, end = await bus.extent(partition)
    if first <= offset <= end:
        return offset
    log.warning("skipping input that is lost", extra={"topic": partition.topic, "offset": offset, "resuming": first})
    return first


def _check_unchanged(running: Campaign, given: Campaign) -> None:
    if changed := [key for key, value in running if value != getattr(given, key)]:
        raise BusRefusalError(
            f"the campaign {given.name!r} was started with other values for {', '.join(changed)}; "
            "put them back, or give the edited campaign a new name to start it afresh"
        )


class Worker:
    def __init__(
        self,
        bus: Bus,
        reader: Reader,
        writer: Writer,
        job: Assignment,
        progress: Progress,
        cache: CheckpointCache,
    ) -> None:
        self._bus, self._reader, self._writer, self._job = bus, reader, writer, job
        self._progress, self._cache = progress, cache
        self.shard = progress.shard
        self._partitions = ShardPartitions(job.campaign, job.shard)
        self._intake = Intake(job.campaign)
        self._watermarks = {self._partitions.contexts: Watermark(), self._partitions.outcomes: Watermark()}
        self._surveyed_at = self._refusal_logged_at = -float("inf")
        self._moved = dict.fromkeys(self._watermarks, (-1, 0.0))
        self._inspected = {"context": 0, "outcome": 0}
        self._letters: list[tuple[str, Message]] = []

    async def step(self, offered: Policy | None = None, *, announce: bool = False) -> None:
        """One batch. `announce` journals it even if empty, which tells a fenced worker that it has a successor."""
        await self._survey()
        fetched = await self._reader.poll(0 if announce else POLL_SECONDS, MAX_BATCH_RECORDS)
        contexts, outcomes = self._partitions.contexts, self._partitions.outcomes
        positions = dict(self._reader.positions)
        is_newer = offered is not None and offered.learned_from != self.shard.policy.learned_from
        batch = Batch(
            ByInput(positions[contexts], positions[outcomes]),
            self._job.clock(),
            self._watermarks[contexts].advance(positions[contexts]),
            self._watermarks[outcomes].advance(positions[outcomes]),
            offered if is_newer else None,
            self._reports(fetched.get(outcomes, ())),
        )
        batch.run(self.shard, self._requests(fetched.get(contexts, ())))
        outputs = self._outputs(batch)
        if outputs or fetched or is_newer or announce:
            self._progress.note(batch)
            entry = journal.messages("batch", self._progress.sequence, self._job.name, storage.pack(batch))
            await self._writer.commit(outputs | {self._partitions.journal: entry}, positions)
        self._publish(fetched.get(contexts, ()))
        self._watch_for_a_stall()
        join = self.shard.join
        if self._progress.backlog > max(CHECKPOINT_BACKLOG, len(join.open) + len(join.receipts)):
            await self.checkpoint()

    async def checkpoint(self) -> None:
        progress, partition = self._progress, self._partitions.journal
        packed = storage.pack(journal.Checkpoint(self.shard.state(), progress.positions))
        offset = (await self._bus.extent(partition)).end
        entry = journal.messages("checkpoint", progress.sequence, self._job.name, packed)
        await self._writer.commit({partition: entry}, {partition: offset})
        # The checkpoint before stays, for a reader such as `satchel status` that is part way through it.
        obsolete_before, progress.checkpoint_offset, progress.backlog = progress.checkpoint_offset, offset, 0
        await asyncio.to_thread(self._cache.put, packed)
        if obsolete_before:
            try:
                await self._bus.trim(partition, obsolete_before)
            except (BusError, BusRefusalError) as error:
                log.warning("could not trim the journal, which will grow", extra={"cause": error})

    def _watch_for_a_stall(self) -> None:
        """A consumer can fall silent with records waiting, and raise nothing. Only a new connection helps."""
        now, readings = time.monotonic(), self._job.readings
        for partition, (position, since) in self._moved.items():
            if not readings.lag[partition.topic] or position != self._reader.positions[partition]:
                self._moved[partition] = self._reader.positions[partition], now
                if position >= 0:
                    readings.stalled.discard(partition.topic)
            elif now - since > STALL_SECONDS:
                readings.stalled.add(partition.topic)
                raise BusError(f"{partition.topic} has records waiting, but none came in {STALL_SECONDS:g} s")

    async def _survey(self) -> None:
        now = self._job.clock()  # read before the offsets, so that they cover all that was sent by then
        if abs(now - self._surveyed_at) >= SURVEY_SECONDS:
            self._surveyed_at = now
            for partition, watermark in self._watermarks.items():
                watermark.note((await self._bus.extent(partition)).end, now)

    def _requests(self, fetched: Sequence[Record]) -> list[Request]:
        self._inspect("context", fetched)
        requests = []
        for record in fetched:
            try:
                request = self._intake.context(record.value)
            except BadEventError as error:
                self._refuse(self._partitions.contexts, self._source(record), str(error))
                continue
            if request.time is None and record.timestamp > 0:
                request.time = record.timestamp / 1000
            requests.append(request)
        return requests

    def _reports(self, fetched: Sequence[Record]) -> list[Report]:
        self._inspect("outcome", fetched)
        reports = []
        for record in fetched:
            try:
                report = self._intake.outcome(record.value)
            except BadEventError as error:
                self._refuse(self._partitions.outcomes, self._source(record), str(error))
                continue
            report.source = self._source(record)
            reports.append(report)
        return reports

    def _inspect(self, kind: str, fetched: Sequence[Record]) -> None:
        for record in fetched[: max(INSPECTED_EVENTS - self._inspected[kind], 0)]:
            self._inspected[kind] += 1
            with suppress(orjson.JSONDecodeError):
                if slip := likely_slip(kind, orjson.loads(record.value or b""), self._job.campaign.budgets):
                    log.warning(
                        "an event may be misspelt", extra={"kind": kind, "offset": record.offset, "cause": slip}
                    )
                    self._inspected[kind] = INSPECTED_EVENTS
                    return

    def _source(self, record: Record) -> Source:
        return Source(self._job.shard, record.offset, record.value)

    def _refuse(self, partition: Partition, source: Source, cause: str) -> None:
        now = self._job.clock()
        self._letters.append((partition.topic, records.dead_letter(partition.topic, source, cause, now)))
        if abs(now - self._refusal_logged_at) >= REFUSAL_LOG_SECONDS:
            self._refusal_logged_at = now
            place = {"topic": partition.topic, "offset": source.offset, "cause": cause}
            log.warning("sent an event to the dead letters", extra=place)

    def _outputs(self, batch: Batch) -> dict[Partition, list[Message]]:
        closed, orphans = self.shard.join.drain()
        for orphan in orphans:
            assert orphan.source is not None
            self._refuse(self._partitions.outcomes, orphan.source, "id: no decision with this id is known (an orphan)")
        names = self.shard.names
        outputs = {
            self._partitions.decisions: [records.decision(choice, names) for choice in batch.choices],
            self._partitions.history: [records.history(done, self.shard.number, names) for done in closed],
            self._partitions.dead_letters: [letter for _, letter in self._letters],
        }
        return {partition: messages for partition, messages in outputs.items() if messages}

    def _publish(self, contexts: Sequence[Record]) -> None:
        """Only after the commit, so that no metric shows what a crash could take back."""
        readings, now = self._job.readings, self._job.clock()
        readings.status = status_of(self.shard)
        readings.progressed_at = now
        readings.decision_latency.observe([now - record.timestamp / 1000 for record in contexts])
        for topic, _ in self._letters:
            readings.dead_letters[topic] += 1
        self._letters = []
        for partition, watermark in self._watermarks.items():
            readings.lag[partition.topic] = max(watermark.end - self._reader.positions[partition], 0)


async def has_successor(bus: Bus, job: Assignment) -> bool:
    """Whether another process wrote the journal last. A transaction that timed out also reads as a fencing."""
    partitions = ShardPartitions(job.campaign, job.shard)
    extent = await bus.extent(partitions.journal)
    start = await bus.committed(partitions.group, partitions.journal) or extent.first
    async with aclosing(journal.items(bus, partitions.journal, start, extent.end)) as items:
        writers = [label.writer async for label, _ in items]
    return bool(writers) and writers[-1] != job.name
