"""Opens the bus, and sees to a campaign's topics."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from satchel.bus.base import Bus, BusError, BusRefusalError, Partition
from satchel.contract.campaign.definition import Campaign, Topics
from satchel.service.config.settings import Settings

# The broker's week of retention would cost a quiet campaign its ledger and its training data.
_TRIMMED = {"retention.ms": "-1", "retention.bytes": "-1", "segment.bytes": str(128 << 20)}
_CONFIGS = {"journal": _TRIMMED, "inbox": _TRIMMED, "history": {"retention.ms": "-1", "retention.bytes": str(16 << 30)}}


class ShardPartitions:
    """One shard's partition of each topic, and its names on the bus."""

    def __init__(self, campaign: Campaign, shard: int, shards: int = 1) -> None:
        self.campaign = campaign
        self.contexts = Partition(campaign.topic("contexts"), shard)
        self.outcomes = Partition(campaign.topic("outcomes"), shard)
        self.control = Partition(campaign.topic("control"), 0)
        self.decisions = Partition(campaign.topic("decisions"), shard)
        self.history = Partition(campaign.topic("history"), shard)
        self.dead_letters = Partition(campaign.topic("dead_letters"), shard)
        self.journal = Partition(campaign.topic("journal"), shard)
        self.inbox = Partition(campaign.topic("inbox"), shard)
        self.inboxes = [self.inbox._replace(number=number) for number in range(shards)] if shards > 1 else []
        self.written = [self.decisions, self.history, self.dead_letters, self.journal]
        self._read = {"contexts": self.contexts, "outcomes": self.outcomes} | (
            {"inbox": self.inbox} if shards > 1 else {}
        )
        self._read |= {} if shard else {"control": self.control}
        self.read = list(self._read.values())
        self.group = f"satchel.{campaign.name}"
        self.writer = f"satchel.{campaign.name}.{shard}"

    def by_role(self, positions: Mapping[Partition, int]) -> dict[str, int]:
        return {role: positions[partition] for role, partition in self._read.items()}

    def by_partition(self, positions: Mapping[str, int]) -> dict[Partition, int]:
        return {partition: positions[role] for role, partition in self._read.items()}


@asynccontextmanager
async def open_bus(settings: Settings, *, admitted_before: bool = False) -> AsyncIterator[Bus]:
    """Credentials that have worked, and now do not, may be part way through a rotation: that is worth a retry."""
    bus: Bus
    if settings.bus is not None:
        from satchel.bus.sqlite import SqliteBus

        bus = await SqliteBus.connect(settings.bus)
    else:
        from satchel.bus.kafka.bus import KafkaBus

        try:
            bus = await KafkaBus.connect(settings.kafka or "", settings.client_options())
        except (ValueError, BusRefusalError) as error:
            raise (BusError if admitted_before else BusRefusalError)(str(error)) from None
    try:
        yield bus
    finally:
        await bus.close()


def repartitioned(campaign: Campaign, before: int, now: int) -> BusRefusalError:
    return BusRefusalError(
        f"the campaign {campaign.name!r} was started on {before} partitions, and its topics now have {now}; "
        "an id's partition holds its round, so the count cannot change. "
        "See Changing the count in docs/how-to/scaling.md"
    )


def check_partitions(campaign: Campaign, counts: Mapping[str, int], wanted: int | None) -> int:
    """The campaign's shards: as many as its topics have partitions, or else `wanted`, or else one."""
    found = {topic: counts[topic] for topic in map(campaign.topic, Topics.model_fields) if topic in counts}
    if (count := found.pop(control := campaign.topic("control"), 1)) > 1:
        raise BusRefusalError(f"the topic {control} has {count} partitions; orders need one, to keep their order")
    if len(set(found.values())) > 1:
        listed = ", ".join(f"{topic} has {count}" for topic, count in found.items())
        raise BusRefusalError(
            f"a campaign's topics need equal numbers of partitions, but {listed}; make them equal before the first "
            "start, or name others under [topics]. After it, see Changing the count in docs/how-to/scaling.md"
        )
    for topic, count in found.items():
        if wanted not in (None, count):
            raise BusRefusalError(
                f"the topic {topic} has {count} partitions, and not {wanted}; leave --partitions out to take the "
                "topics as they are, or see Changing the count in docs/how-to/scaling.md"
            )
    return next(iter(found.values()), wanted or 1)


async def ensure_topics(bus: Bus, campaign: Campaign, partitions: int | None) -> int:
    """Returns the number of shards."""
    counts, topics = await bus.partition_counts(), {role: campaign.topic(role) for role in Topics.model_fields}
    shards = check_partitions(campaign, counts, partitions)
    if (existing := [topic for topic in topics.values() if topic in counts]) and (
        lossy := await bus.compacted(existing)
    ):
        raise BusRefusalError(
            f"the topic {lossy[0]} is compacted, which drops all but one of a round's records; "
            "set its cleanup.policy to delete, or name another under [topics]"
        )
    for role, topic in topics.items():
        if topic not in counts:
            await bus.create_topic(
                topic, 1 if role == "control" else shards, {"cleanup.policy": "delete"} | _CONFIGS.get(role, {})
            )
    if len(existing) < len(topics):  # another worker may have been creating them too
        check_partitions(campaign, await bus.partition_counts(), shards)
    return shards
