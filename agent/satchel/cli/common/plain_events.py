"""Reads all the contexts and outcomes that a campaign's input topics and sources still hold."""

import heapq

from satchel.bus.base import Partition
from satchel.bus.reading import read_all
from satchel.cli.common.connection import Connection
from satchel.cli.common.lines import place_of
from satchel.offline.replay.plain import TimedRecord
from satchel.service.sources.topics import count_partitions


async def plain_events(connection: Connection) -> tuple[list[TimedRecord], list[TimedRecord], list[str]]:
    """The contexts and the outcomes, each in the order of time, and what is wrong with each record that gave none."""
    campaign, bus = connection.campaign, connection.bus
    counts = await count_partitions(bus, campaign)
    partitions = [*connection.partitions("contexts"), *connection.partitions("outcomes")]
    partitions += [Partition(topic, number) for topic in campaign.source_topics() for number in range(counts[topic])]
    by_partition, refused = [], []
    for partition in partitions:
        events: dict[str, list[TimedRecord]] = {"contexts": [], "outcomes": []}
        for record in await read_all(bus, partition):
            for role, _, event, cause in await connection.translator.translate_now(partition.topic, record.value):
                if event is None:
                    refused.append(f"{place_of(partition, record)}: {cause}")
                else:
                    events[role].append(TimedRecord(event, record.timestamp / 1000))
        by_partition.append(events)
    contexts, outcomes = (
        list(heapq.merge(*(events[role] for events in by_partition), key=lambda record: record.time))
        for role in ("contexts", "outcomes")
    )
    return contexts, outcomes, refused
