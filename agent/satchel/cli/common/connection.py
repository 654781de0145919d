"""A campaign's bus, for the commands that visit it briefly."""

from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import typer

from satchel.bus.base import Bus, Message, Partition
from satchel.bus.partitioning import partitions_of
from satchel.cli.common.options import UsageError, load_campaign
from satchel.contract.campaign.definition import Campaign
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics, open_bus
from satchel.service.telemetry.logs import silence_libraries


class Visit(NamedTuple):
    campaign: Campaign
    bus: Bus
    counts: dict[str, int]  # of partitions, by topic

    def partitions(self, role: str) -> list[Partition]:
        topic = self.campaign.topic(role)
        return [Partition(topic, number) for number in range(self.counts.get(topic, 0))]

    async def send(self, topic: str, messages: Sequence[Message]) -> None:
        """Each to its key's partition, as Java's producer would."""
        homes = partitions_of([key or b"" for key, _ in messages], self.counts[topic])
        by_number: defaultdict[int, list[Message]] = defaultdict(list)
        for number, message in zip(homes, messages, strict=True):
            by_number[number].append(message)
        for number, batch in by_number.items():
            await self.bus.send(Partition(topic, number), batch)


@asynccontextmanager
async def visit(path: Path, kafka: str | None, bus_file: Path | None, *, create: bool) -> AsyncIterator[Visit]:
    """Without `create`, a mistyped name is an error and leaves nothing behind."""
    silence_libraries()
    campaign, settings = load_campaign(path), Settings.resolve(kafka=kafka, bus=bus_file)
    if settings.bus is not None and not settings.bus.exists():
        if not create:
            raise UsageError(f"{settings.bus}: no such bus file; `satchel run` or `satchel send` creates it")
        typer.echo(f"Creating the bus file {settings.bus}.", err=True)
    async with open_bus(settings) as bus:
        if create:
            await ensure_topics(bus, campaign, settings.partitions)
        counts = await bus.partition_counts()
        if campaign.topic("journal") not in counts:
            raise UsageError(
                f"the campaign {campaign.name!r} has no topics that this user may see; start it with `satchel run`"
            )
        yield Visit(campaign, bus, counts)
