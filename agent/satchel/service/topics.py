"""Opens the bus, and sees to a campaign's topics."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from satchel.bus.base import Bus, BusRefusalError, Partition
from satchel.contract.campaign import Campaign, Topics
from satchel.service.settings import Settings

# The broker's week of retention would cost a quiet campaign its ledger and its training data.
_CONFIGS = {
    "journal": {
        "cleanup.policy": "delete",
        "retention.ms": "-1",
        "retention.bytes": "-1",
        "segment.bytes": str(128 << 20),
    },
    "history": {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": str(16 << 30)},
}


class ShardPartitions:
    """One shard's partition of each topic, and its names on the bus."""

    def __init__(self, campaign: Campaign, shard: int) -> None:
        self.campaign = campaign
        self.contexts = Partition(campaign.topic("contexts"), shard)
        self.outcomes = Partition(campaign.topic("outcomes"), shard)
        self.decisions = Partition(campaign.topic("decisions"), shard)
        self.history = Partition(campaign.topic("history"), shard)
        self.dead_letters = Partition(campaign.topic("dead_letters"), shard)
        self.journal = Partition(campaign.topic("journal"), shard)
        self.group = f"satchel.{campaign.name}"
        self.writer = f"satchel.{campaign.name}.{shard}"


@asynccontextmanager
async def open_bus(settings: Settings) -> AsyncIterator[Bus]:
    bus: Bus
    if settings.bus is not None:
        from satchel.bus.sqlite import SqliteBus

        bus = await SqliteBus.connect(settings.bus)
    else:
        from satchel.bus.kafka import KafkaBus

        bus = await KafkaBus.connect(settings.kafka or "")
    try:
        yield bus
    finally:
        await bus.close()


async def ensure_topics(bus: Bus, campaign: Campaign, partitions: int) -> None:
    counts = await bus.partition_counts()
    for topic in map(campaign.topic, Topics.model_fields):
        if counts.get(topic, partitions) != partitions:
            raise BusRefusalError(
                f"the topic {topic} has {counts[topic]} partitions, and Satchel serves one partition a campaign; "
                "recreate it with one, or name another under [topics]"
            )
    for role in Topics.model_fields:
        if campaign.topic(role) not in counts:
            await bus.create_topic(campaign.topic(role), partitions, _CONFIGS.get(role, {}))
