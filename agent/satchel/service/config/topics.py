"""Opens the bus, and names, checks and creates a campaign's topics."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

from satchel.bus.base import Bus, BusError, BusRefusalError, Partition
from satchel.contract.campaign.definition import Campaign, Topics
from satchel.service.config.settings import Settings
from satchel.service.config.topic_settings import check_settings, create_topic


def source_key(partition: Partition) -> str:
    """What the journal calls a source's partition. The campaign's own go by their roles."""
    return f"{partition.topic}/{partition.number}"


class ShardPartitions:
    """One shard's partition of each topic, its consumer group, and its writer's name."""

    def __init__(
        self, campaign: Campaign, shard: int, shards: int = 1, source_counts: Mapping[str, int] | None = None
    ) -> None:
        """`source_counts` has the number of partitions of each source's topic. They are dealt out to the shards."""
        self.campaign, self.shards = campaign, shards
        self.contexts = Partition(campaign.topic("contexts"), shard)
        self.outcomes = Partition(campaign.topic("outcomes"), shard)
        self.control = Partition(campaign.topic("control"), 0)
        self.decisions = Partition(campaign.topic("decisions"), shard)
        self.history = Partition(campaign.topic("history"), shard)
        self.dead_letters = Partition(campaign.topic("dead_letters"), shard)
        self.journal = Partition(campaign.topic("journal"), shard)
        self.inbox = Partition(campaign.topic("inbox"), shard)
        self.inboxes = [self.inbox._replace(number=number) for number in range(shards)]
        self.outputs = [self.decisions, self.history, self.dead_letters, self.journal]  # no other shard writes these
        self._inputs_by_role = {"contexts": self.contexts, "outcomes": self.outcomes, "inbox": self.inbox}
        if shard == 0:
            self._inputs_by_role["control"] = self.control
        counts = (source_counts or {}).items()
        self.sources = [Partition(topic, number) for topic, count in counts for number in range(shard, count, shards)]
        self._inputs_by_role |= {source_key(partition): partition for partition in self.sources}
        self.inputs = list(self._inputs_by_role.values())
        self.group = f"satchel.{campaign.name}"
        self.writer = f"satchel.{campaign.name}.{shard}"

    def feeding(self, role: str) -> list[Partition]:
        """This shard's partitions whose records may become "contexts", or "outcomes"."""
        topics = self.campaign.source_topics(role)
        return [self._inputs_by_role[role], *(partition for partition in self.sources if partition.topic in topics)]

    def by_role(self, positions: Mapping[Partition, int]) -> dict[str, int]:
        return {role: positions[partition] for role, partition in self._inputs_by_role.items()}

    def by_partition(self, positions: Mapping[str, int]) -> dict[Partition, int]:
        """A lone shard of an earlier release has no position in its inbox."""
        return {partition: positions.get(role, 0) for role, partition in self._inputs_by_role.items()}


@asynccontextmanager
async def open_bus(settings: Settings, *, admitted_before: bool = False) -> AsyncIterator[Bus]:
    """With `admitted_before`, a refusal is retryable, because credentials that once worked may be in mid-rotation."""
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


class Connections:
    """Opens the bus for a process's campaigns. On Kafka each has its own clients, which its failures replace.

    They share the embedded bus. Separate connections would sleep on the file's one lock, and not queue for it.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._admitted = settings, False
        self._shared: Bus | None = None
        self._users, self._closer, self._opening = 0, AsyncExitStack(), asyncio.Lock()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Bus]:
        if self._settings.kafka:
            async with open_bus(self._settings, admitted_before=self._admitted) as bus:
                self._admitted = True
                yield bus
            return
        async with self._opening:
            self._shared = self._shared or await self._closer.enter_async_context(open_bus(self._settings))
            self._users += 1
        try:
            yield self._shared
        finally:
            self._users -= 1
            if not self._users:
                self._shared = None
                await self._closer.pop_all().aclose()


def repartitioned(campaign: Campaign, before: int, now: int) -> BusRefusalError:
    return BusRefusalError(
        f"the campaign {campaign.name!r} was started on {before} partitions, and its topics now have {now}; "
        "an id's partition holds its round, so the count cannot change. "
        "See Changing the count in docs/how-to/scaling.md"
    )


def check_partitions(campaign: Campaign, counts: Mapping[str, int], wanted: int | None) -> int:
    """Return the number of shards. It is the topics' partition count, or `wanted` or 1 if there are no topics yet."""
    found = {topic: counts[topic] for topic in map(campaign.topic, Topics.model_fields) if topic in counts}
    control = campaign.topic("control")
    if (count := found.pop(control, 1)) > 1:
        raise BusRefusalError(
            f"the topic {control} has {count} partitions; control events need one, to keep their order"
        )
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


async def ensure_topics(bus: Bus, campaign: Campaign, partitions: int | None, copies: int | None = None) -> int:
    """Check the campaign's topics, create those that are missing, and return the number of shards."""
    counts = await bus.partition_counts()
    shards = check_partitions(campaign, counts, partitions)
    topics = {role: campaign.topic(role) for role in Topics.model_fields}
    await check_settings(bus, campaign, [topic for topic in topics.values() if topic in counts], shards)
    if missing := {role: topic for role, topic in topics.items() if topic not in counts}:
        for role in missing:
            await create_topic(bus, campaign, role, 1 if role == "control" else shards, copies)
        # Another worker may have been creating them too, and a service may override a setting.
        check_partitions(campaign, await bus.partition_counts(), shards)
        await check_settings(bus, campaign, list(missing.values()), shards)
    return shards
