"""The embedded bus with Kafka's transaction markers, which the broker sometimes skips.

Records are stored at once. A reader stops at the first that no marker has ended, and passes over the aborted ones. A
new writer runs the real repair of `satchel.bus.hanging`.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

from satchel.bus.base import BusError
from satchel.bus.hanging import Fate, HangingError, Piece, Tag, end_hanging
from satchel.bus.sqlite import SqliteBus, SqliteReader
from support.accounts import require


@dataclass
class Stored:
    """One transaction's records on one partition."""

    writer: str
    offsets: range
    piece: Piece
    truth: Fate  # what the coordinator decided
    marker: Fate | None = None


class MarkerBus(SqliteBus):
    def skip_markers(self, rng, rate):
        self.rng, self.rate = rng, rate
        self.stored = defaultdict(list)  # by partition
        self.unmarked_offsets = defaultdict(dict)  # by writer
        self.repairs = Counter()  # by fate

    def unmarked(self, partition, writer=None):
        return [each for each in self.stored[partition] if not each.marker and writer in (None, each.writer)]

    def first_unmarked(self, partition):
        return min((each.offsets.start for each in self.unmarked(partition)), default=2**62)

    async def stable_ends(self, partitions):
        return {each: min(end, self.first_unmarked(each)) for each, end in (await self.ends(partitions)).items()}

    async def reader(self, positions):
        return MarkerReader(self, positions)

    async def writer(self, name, group, exclusive=(), shared=()):
        partitions = [*exclusive, *shared]
        writer = MarkerWriter(self, await super().writer(name, group), name, partitions)
        try:
            await end_hanging(self, writer, partitions)
        except HangingError:
            # This is right only if the markers that would have told are gone. An operator then finds out the truth.
            firsts = {partition: (await self.extent(partition)).first for partition in partitions}
            hanging = [each for partition in partitions for each in self.unmarked(partition, name)]
            marked = [(p, each) for p in partitions for each in self.stored[p] if each.marker and each.writer == name]
            told = {each.piece for partition, each in marked if each.offsets.stop <= firsts[partition]}
            require(any(each.piece in told for each in hanging), "the repair gave up for no reason")
            for each in hanging:
                each.marker = each.truth
        return writer


class MarkerReader(SqliteReader):
    def _fetch(self, db, limit):
        found = {}
        for partition in list(self.positions):
            stable = self._bus.first_unmarked(partition)
            aborted = [each.offsets for each in self._bus.stored[partition] if each.marker is Fate.ABORTED]
            for offsets in aborted:
                if self.positions[partition] in offsets and offsets.stop <= stable:
                    self.positions[partition] = offsets.stop
            stop = min([stable, *(offsets.start for offsets in aborted if offsets.stop > self.positions[partition])])
            alone = SqliteReader(self._bus, {partition: self.positions[partition]})
            if rows := [row for row in alone._fetch(db, limit).get(partition, ()) if row.offset < stop]:
                found[partition], limit = rows, limit - len(rows)
        return found


class MarkerWriter:
    def __init__(self, bus, inner, name, partitions):
        self._bus, self._inner, self._name, self._partitions = bus, inner, name, partitions
        self._commits = 0

    async def commit(self, messages, offsets):
        bus, rng = self._bus, self._bus.rng
        self._commits += 1
        messages = {partition: batch for partition, batch in messages.items() if batch}
        piece = Piece(self._inner._epoch, Tag.of(self._commits, messages, self._partitions))
        is_troubled = rng.random() < bus.rate
        # An abort would take a committed transaction that still hangs there with it, which no client can prevent.
        is_aborted = is_troubled and rng.random() < 0.3 and not any(bus.unmarked(p, self._name) for p in messages)
        fate = Fate.ABORTED if is_aborted else Fate.COMMITTED
        if is_aborted:  # the writer died before its journal entry arrived
            messages = {partition: batch for partition, batch in messages.items() if "journal" not in partition.topic}
        skipped = [partition for partition in (*messages, "offsets") if is_troubled and rng.random() < 0.6]
        due = {} if is_aborted or not offsets else bus.unmarked_offsets[self._name] | dict(offsets)

        starts = await bus.ends(messages)
        await self._inner.commit(messages, {} if "offsets" in skipped else due)
        if due:
            bus.unmarked_offsets[self._name] = due if "offsets" in skipped else {}
        for partition, batch in messages.items():
            written = range(starts[partition], starts[partition] + len(batch))
            bus.stored[partition].append(Stored(self._name, written, piece, fate))
        self._mark([partition for partition in messages if partition not in skipped], fate)
        if is_aborted or (skipped and rng.random() < 0.5):
            raise BusError("the broker crashed")

    def _mark(self, partitions, fate):
        for partition in partitions:
            for each in self._bus.unmarked(partition, self._name):
                each.marker = fate

    async def written(self, partition, start, end):
        for each in self._bus.stored[partition]:
            if each.writer == self._name and start < each.offsets.stop <= end:
                yield each.piece
                if each.marker:
                    yield each.marker

    async def write_markers(self, partitions, fate):
        self._bus.repairs[fate] += 1
        self._mark(partitions, fate)

    async def close(self):
        await self._inner.close()
