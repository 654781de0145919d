"""Shows what the sources make of sample records."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing
from pathlib import Path

import typer

from satchel.bus.base import Partition
from satchel.bus.reading import offset_of_last, read_ranges, readable_extents
from satchel.cli.common.event_checks import EventChecker
from satchel.cli.common.lines import event_lines, place_of
from satchel.cli.common.options import UsageError
from satchel.cli.common.terminal import printable
from satchel.contract.campaign.definition import Campaign
from satchel.contract.errors import unknown
from satchel.service.config.settings import Settings
from satchel.service.config.topics import open_bus
from satchel.service.sources.registry import SchemaRegistry
from satchel.service.sources.topics import count_partitions
from satchel.service.sources.translator import Translator
from satchel.service.telemetry.logs import silence_libraries

SHOWN_EVENTS = 3  # of each source
SHOWN_CHARACTERS = 1000

Samples = AsyncIterator[tuple[str, bytes | None]]  # each with its location


async def check_files(campaign: Campaign, pairs: Sequence[str]) -> int:
    """Each pair is SOURCE=FILE. Returns the number of events that would be refused."""

    async def lines(path: Path) -> Samples:
        for sample in event_lines(path):
            yield sample

    refused = 0
    for name, _, path in (pair.partition("=") for pair in pairs):
        if not path:
            raise UsageError(f"--sample {name}: should be SOURCE=FILE")
        if name not in campaign.sources:
            raise UsageError(f"--sample: {unknown('source', name, campaign.sources)}")
        refused += await _check(campaign, name, lines(Path(path)), None)
    return refused


async def check_topics(campaign: Campaign, settings: Settings, last: int) -> int:
    """Take the last records of each partition. This creates no topic and commits no offset."""

    async def records(topic: str) -> Samples:
        extents = await readable_extents(bus, [Partition(topic, number) for number in range(counts[topic])])
        starts = {each: await offset_of_last(bus, each, extent, last) for each, extent in extents.items()}
        async with aclosing(read_ranges(bus, starts, {each: extents[each].end for each in extents})) as batches:
            async for partition, batch in batches:
                for record in batch:
                    yield place_of(partition, record), record.value

    if not campaign.sources:
        raise UsageError("--last reads the sources' topics, and the campaign has no [sources]")
    if settings.bus is not None and not settings.bus.exists():
        raise UsageError(f"{settings.bus}: no such bus file")
    silence_libraries()
    refused, registry = 0, SchemaRegistry.of(settings)
    async with open_bus(settings) as bus:
        counts = await count_partitions(bus, campaign)
        for name, source in campaign.sources.items():
            refused += await _check(campaign, name, records(source.topic), registry)
    return refused


async def _check(campaign: Campaign, name: str, samples: Samples, registry: SchemaRegistry | None) -> int:
    source = campaign.sources[name]
    translator = Translator(campaign.model_copy(update={"sources": {name: source}}), registry)
    checker = EventChecker(campaign, source.into.removesuffix("s"))
    shown, count, valid, skipped = list[str](), 0, 0, 0
    async for location, value in samples:
        count += 1
        translations = await translator.translate_now(source.topic, value)
        skipped += not translations
        for _, _, event, cause in translations:
            if event is None:
                checker.set_aside.add(location, cause)
            elif checker.check(location, event) is not None and (valid := valid + 1) <= SHOWN_EVENTS:
                text = event.decode()
                shown.append(f"  {location} -> {text[:SHOWN_CHARACTERS]}{'...' * (len(text) > SHOWN_CHARACTERS)}")
    total = f"{name}: {count:,} records give {valid:,} {source.into}; {skipped:,} skipped, {checker.refused:,} refused."
    print(*map(printable, [total, *shown]), sep="\n")
    warnings = translator.mappings[source.topic][0].unfound
    if count and skipped == count:
        warnings.append(f"sources.{name}.where: skips every one of these records")
    for warning in warnings:
        typer.echo(printable(f"warning: {warning}"), err=True)
    return checker.refused
