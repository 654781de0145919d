"""A campaign's bus, for the commands that visit it briefly."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import typer

from satchel.bus.base import Bus
from satchel.cli.options import UsageError, load_campaign
from satchel.contract.campaign import Campaign
from satchel.service.logs import silence_libraries
from satchel.service.settings import Settings
from satchel.service.topics import ensure_topics, open_bus


@asynccontextmanager
async def campaign_bus(
    path: Path, kafka: str | None, bus_file: Path | None, *, create: bool
) -> AsyncIterator[tuple[Campaign, Bus]]:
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
        elif campaign.topic("journal") not in await bus.partition_counts():
            raise UsageError(f"the campaign {campaign.name!r} has no topics on this bus; start it with `satchel run`")
        yield campaign, bus
