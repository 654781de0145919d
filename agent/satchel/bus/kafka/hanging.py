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
from satchel.bus.kafka.writer import TRANSACTION_HEADER, KafkaWriter
from satchel.bus.reading import offset_of_last, read_all

log = logging.getLogger("satchel")


def _transaction_tag(record: Any) -> tuple[bytes, int]:
    """The writer's name and the number of its transaction. The name is empty if the record has no tag."""
    writer, _, count = dict(record.headers).get(TRANSACTION_HEADER, b":0").partition(b":")
    return writer, int(count)


async def end_transaction(
    bus: Bus,
    writer: KafkaWriter,
    hanging: Mapping[Partition, Any],
    exclusive: Collection[Partition],
    shared: Collection[Partition],
) -> None:
    """`hanging` has the last record of each `exclusive` partition that is still open after fencing."""
    committed: list[tuple[bytes, int]] = []
    for partition in exclusive:
        if partition not in hanging:
            start = await offset_of_last(bus, partition, await bus.extent(partition), 1)
            committed += map(_transaction_tag, await read_all(bus, partition, start))
    tags = {partition: _transaction_tag(record) for partition, record in hanging.items()}
    should_commit = {
        partition: any(
            name == other_name and count <= other_count for other_name, other_count in committed if other_name
        )
        for partition, (name, count) in tags.items()
    }
    # The shared partitions follow the latest of the hanging transactions.
    latest = max(tags, key=lambda partition: tags[partition][1])
    should_commit |= dict.fromkeys(shared, should_commit[latest])
    for commit in set(should_commit.values()):
        partitions = [partition for partition in should_commit if should_commit[partition] == commit]
        await writer.write_markers(partitions, commit)
    topics = {partition.topic: "committed" if should_commit[partition] else "aborted" for partition in hanging}
    log.warning("ended a transaction that the broker had left hanging", extra={"topics": topics})
