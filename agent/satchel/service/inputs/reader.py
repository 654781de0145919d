"""Reads a shard's input partitions one batch at a time, with their watermarks and lag."""

import asyncio
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from satchel.bus.base import MAX_TRANSACTION_BYTES, FencedError, OffsetLostError, Partition, Reader, Record
from satchel.core.events.parsed import RecordSource
from satchel.service.config.topics import ShardPartitions
from satchel.service.inputs.bounded import BoundedReader
from satchel.service.inputs.offsets import EndOffsets, OffsetPoller
from satchel.service.inputs.watchdog import StallWatchdog
from satchel.service.inputs.watermark import InputWatermark
from satchel.service.sources.reader import TranslatingReader
from satchel.service.sources.translator import Translator

MAX_BATCH_RECORDS = 5000
MAX_BATCH_PROBABILITIES = 250_000  # a context of a few bytes may be offered a thousand declared actions
POLL_SECONDS = 0.1
# Among several shards, a batch is cut to this fraction of a shard's part of the horizon, but not below the minimum.
BATCHES_PER_HORIZON = 20
MIN_BATCH_LIMIT = 100


class PolledRecords(NamedTuple):
    """The result of one read."""

    records: Mapping[Partition, Sequence[Record]]
    positions: dict[Partition, int]  # the next offsets to read
    contexts_watermark: float
    outcomes_watermark: float
    unread: dict[Partition, int]  # the offsets still to be read
    paused: frozenset[Partition]  # until the schema registry answers
    refused: Sequence[tuple[RecordSource, str]]  # records of which no event could be made, each with the cause
    skipped: Mapping[str, int]  # by topic: the records that no source wants

    @property
    def lag(self) -> dict[str, int]:
        """By topic."""
        lag: Counter[str] = Counter()
        for partition, count in self.unread.items():
            lag[partition.topic] += count
        return lag

    def of(self, partition: Partition) -> Sequence[Record]:
        return self.records.get(partition, ())


class InputReader:
    def __init__(
        self,
        reader: Reader,
        partitions: ShardPartitions,
        offset_poller: OffsetPoller,
        watchdog: StallWatchdog,
        translator: Translator,
    ) -> None:
        self.partitions = partitions
        self._reader = TranslatingReader(BoundedReader(reader, partitions.inbox), partitions, translator)
        self._offset_poller, self._watchdog = offset_poller, watchdog
        self._max_records = min(MAX_BATCH_RECORDS, MAX_BATCH_PROBABILITIES // (len(partitions.campaign.actions) + 1))
        self._horizon, self._shards = partitions.campaign.horizon, partitions.shards
        inbox = partitions.inbox if partitions.shards > 1 else None
        campaign = partitions.campaign
        self._contexts_watermark, self._outcomes_watermark = (
            InputWatermark(partitions.feeding(role), [campaign.topic(role), *campaign.source_topics(role)], inbox)
            for role in ("contexts", "outcomes")
        )
        self.most_records = MAX_BATCH_RECORDS  # lower while other campaigns wait for this one's batches
        self._end_offsets: EndOffsets | None = None
        self._reading: asyncio.Task[PolledRecords] | None = None
        self._latest: PolledRecords | None = None

    async def read(self, wait: bool, round_bytes: int, until: asyncio.Future[None] | None = None) -> PolledRecords:
        """With `wait`, it waits briefly for a first record. Each outcome may add `round_bytes` to the history.

        If `until` is done first, it returns no records. The poll then goes on, as cancelling it could lose some.
        """
        if until is None or self._latest is None:
            self._latest = await self._read(wait, round_bytes)
            return self._latest
        reading = self._reading = self._reading or asyncio.create_task(self._read(wait, round_bytes))
        if not (reading.done() or until.done()):
            either: list[asyncio.Future[Any]] = [reading, until]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not reading.done():
            return self._latest._replace(records={}, refused=(), skipped={})
        self._reading, self._latest = None, reading.result()
        return self._latest

    async def stop(self) -> None:
        if self._reading:
            self._reading.cancel()
            await asyncio.gather(self._reading, return_exceptions=True)

    async def _read(self, wait: bool, round_bytes: int) -> PolledRecords:
        limit = min(self.batch_limit(), MAX_TRANSACTION_BYTES // max(round_bytes, 1) + 1)
        await self._note_end_offsets()
        try:
            delivery = await self._reader.poll(POLL_SECONDS if wait else 0, limit)
        except OffsetLostError as error:
            # A successor may have read on and trimmed the topic. If not, the next start finds the loss and names it.
            raise FencedError(f"could not read: {error}") from error
        positions = self._reader.positions
        ends = self._end_offsets.ends if self._end_offsets else positions
        return PolledRecords(
            delivery.records,
            positions,
            self._contexts_watermark.advance(positions),
            self._outcomes_watermark.advance(positions),
            {partition: max(ends[partition] - position, 0) for partition, position in positions.items()},
            self._reader.paused,
            delivery.refused,
            delivery.skipped,
        )

    async def check_for_stall(self, inputs: PolledRecords) -> None:
        await self._watchdog.check(inputs.positions, inputs.unread | dict.fromkeys(inputs.paused, 0))

    async def _note_end_offsets(self) -> None:
        latest = await self._offset_poller.latest()
        if latest is not self._end_offsets and latest.ends:
            self._end_offsets = latest
            for watermark in (self._contexts_watermark, self._outcomes_watermark):
                watermark.note(latest.time, latest.ends, latest.forwarded_until)

    def batch_limit(self) -> int:
        """Among several shards, one batch must not outrun the grants."""
        most = min(self._max_records, self.most_records)
        if self._shards == 1 or self._horizon is None:
            return most
        return min(max(self._horizon // (BATCHES_PER_HORIZON * self._shards), MIN_BATCH_LIMIT), most)
