"""Ends a transaction that the broker has left hanging.

Where a partition has no leader while a transaction's markers are due, as after a broker's crash, Kafka takes it
for deleted and skips its marker. The records stay open for ever, and hold back every committed reader.

A writer never goes on after an abort. So if any partition shows this transaction or a later one of the same
writer as committed, it is committed on the rest. Otherwise nobody has seen any of it, and it is aborted.
"""

import logging
from collections.abc import Collection, Mapping
from typing import Any

from satchel.bus.base import Bus, Partition
from satchel.bus.kafka.writer import STAMP, KafkaWriter
from satchel.bus.reading import offset_of_last, read_all

log = logging.getLogger("satchel")


def _stamp(record: Any) -> tuple[bytes, int]:
    writer, _, count = dict(record.headers).get(STAMP, b":0").partition(b":")
    return writer, int(count)


async def settle(
    bus: Bus,
    writer: KafkaWriter,
    hanging: Mapping[Partition, Any],
    own: Collection[Partition],
    shared: Collection[Partition],
) -> None:
    """`hanging` has the last record of each of the writer's `own` partitions that is still open after fencing."""
    committed: list[tuple[bytes, int]] = []
    for partition in own:
        if partition not in hanging:
            start = await offset_of_last(bus, partition, await bus.extent(partition), 1)
            committed += map(_stamp, await read_all(bus, partition, start))
    stamps = {partition: _stamp(record) for partition, record in hanging.items()}
    fates = {
        partition: any(name == other and count <= later for other, later in committed if other)
        for partition, (name, count) in stamps.items()
    }
    fates |= dict.fromkeys(shared, fates[max(stamps, key=lambda partition: stamps[partition][1])])
    for commit in set(fates.values()):
        await writer.mark([partition for partition, fate in fates.items() if fate == commit], commit)
    topics = {partition.topic: "committed" if fates[partition] else "aborted" for partition in hanging}
    log.warning("ended a transaction that the broker had left hanging", extra={"topics": topics})
