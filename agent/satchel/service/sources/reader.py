"""Delivers the records of a shard's sources as if they were plain events on its own partitions.

A partition whose next record needs a schema is paused at that record. Its position stays there, so no window closes
past it, while the other partitions go on.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from satchel.bus.base import MAX_POLL_BYTES, Partition, Record
from satchel.contract.events import MAX_EVENT_BYTES
from satchel.core.events.parsed import RecordSource
from satchel.core.sharding.messages import Translated
from satchel.service.config.topics import ShardPartitions
from satchel.service.sources.translator import SchemaNeededError, Translation, Translator, is_framed

log = logging.getLogger("satchel")

MAX_KEPT_BYTES = 400_000  # of an original record. With its event, it must fit in one message to another shard.
SCHEMA_POLL_SECONDS = 0.005  # while a schema is on its way, as damaged values may each name another
INSPECTED_RECORDS = 1000  # a source that has seen this many is checked once for paths that find nothing


class PausableReader(Protocol):
    @property
    def positions(self) -> Mapping[Partition, int]: ...

    async def poll(self, timeout: float, limit: int) -> Mapping[Partition, Sequence[Record]]: ...

    def pause(self, partitions: frozenset[Partition]) -> None: ...


@dataclass
class Delivery:
    records: dict[Partition, list[Record]] = field(default_factory=lambda: defaultdict(list))
    refused: list[tuple[RecordSource, str]] = field(default_factory=list)  # each with the cause
    skipped: Counter[str] = field(default_factory=Counter)  # by topic


class TranslatingReader:
    def __init__(self, reader: PausableReader, partitions: ShardPartitions, translator: Translator) -> None:
        self._reader, self._translator, self._inbox = reader, translator, partitions.inbox
        self._sources = set(partitions.sources)
        self._own = {"contexts": partitions.contexts, "outcomes": partitions.outcomes, "control": partitions.control}
        self._held: dict[Partition, Sequence[Record]] = {}
        self._uninspected = [mapping for mappings in translator.mappings.values() for mapping in mappings]
        self.paused = frozenset[Partition]()

    @property
    def positions(self) -> dict[Partition, int]:
        return {**self._reader.positions, **{partition: held[0].offset for partition, held in self._held.items()}}

    async def poll(self, timeout: float, limit: int) -> Delivery:
        found, registry = dict(self._held), self._translator.registry
        if self.paused and registry and not registry.is_failing:
            timeout = min(timeout, SCHEMA_POLL_SECONDS)
        if found.keys() <= self.paused:
            for partition, records in (await self._reader.poll(timeout, limit)).items():
                found[partition] = [*found.get(partition, ()), *records]
        delivery, self._held, paused = Delivery(), {}, set()
        room = MAX_POLL_BYTES  # for all the partitions together, as a shard may read hundreds
        for partition, records in found.items():
            if self._is_plain(partition, records):
                delivery.records[partition] += records
                continue
            taken = 0
            try:
                while taken < len(records) and room > 0 and limit > 0:
                    room -= self._deliver(partition, records[taken], delivery)
                    taken, limit = taken + 1, limit - 1
            except SchemaNeededError as needed:
                assert registry is not None
                registry.request(needed.key)
                paused.add(partition)
            if taken < len(records):
                self._held[partition] = records[taken:]
        if paused != self.paused:
            self.paused = frozenset(paused)
            self._reader.pause(self.paused)
        self._warn_of_idle_paths()
        return delivery

    def _is_plain(self, partition: Partition, records: Sequence[Record]) -> bool:
        if partition in self._sources:
            return False
        return partition == self._inbox or not any(is_framed(record.value) for record in records)

    def _deliver(self, partition: Partition, record: Record, delivery: Delivery) -> int:
        """Return the bytes that the record adds to the batch."""
        value = record.value or b""
        if partition not in self._sources and not is_framed(value):
            delivery.records[partition].append(record)
            return len(value)
        translations = self._translator.translate(partition.topic, record.value)
        if not translations:
            delivery.skipped[partition.topic] += 1
        for translation in translations:
            self._add(translation, partition, record, delivery)
        return sum(len(value) + len(translation.event or b"") for translation in translations)

    def _add(self, translation: Translation, partition: Partition, record: Record, delivery: Delivery) -> None:
        role, name, event, cause = translation
        source = RecordSource(partition.number, record.offset, record.value, partition.topic, name)
        if event is None:
            delivery.refused.append((source, cause))
            return
        if len(event) <= MAX_EVENT_BYTES and len(value := record.value or b"") > MAX_KEPT_BYTES:
            source.value, source.is_cut = value[:MAX_KEPT_BYTES], True
        delivery.records[self._own[role]].append(Translated(record.timestamp, event, source))

    def _warn_of_idle_paths(self) -> None:
        for mapping in [mapping for mapping in self._uninspected if mapping.mapped >= INSPECTED_RECORDS]:
            self._uninspected.remove(mapping)
            for warning in mapping.unfound:
                log.warning("a source's path may be misspelt", extra={"cause": warning})
