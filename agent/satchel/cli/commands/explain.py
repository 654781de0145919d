"""Tells the story of one past round."""

from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError
from satchel.cli.common.terminal import printable

if TYPE_CHECKING:
    from satchel.cli.common.connection import Connection


def explain(
    campaign: CampaignFile,
    round_id: Annotated[str, typer.Argument(metavar="ID", help="The id of the round's context.")],
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Say why a past round got its action, and what came of it. The service need not be running."""
    import asyncio

    from satchel.cli.common.connection import connect
    from satchel.cli.common.story import story
    from satchel.contract.errors import shown
    from satchel.contract.events import DecisionEvent, HistoryEvent
    from satchel.service.set_aside import read_each

    async def tell() -> list[str]:
        async with connect(campaign, kafka, bus, create=False) as connection:
            for _, closed in read_each(
                await _values(connection, "history", round_id), HistoryEvent.model_validate_json
            ):
                return story(closed.decision, closed.outcome)
            decisions = await _values(connection, "decisions", round_id)
            for _, decision in read_each(decisions, DecisionEvent.model_validate_json):
                return story(decision, None)
        raise UsageError(f"the topics of {connection.campaign.name!r} hold no round with the id {shown(round_id)}")

    print(*map(printable, asyncio.run(tell())), sep="\n")


async def _values(connection: "Connection", role: str, round_id: str) -> list[bytes]:
    """Of the records with this key, the latest first. A topic has no index, so it is read whole."""
    from contextlib import aclosing

    from satchel.bus.reading import read_ranges, readable_extents

    key, extents = (
        round_id.encode(errors="replace"),
        await readable_extents(connection.bus, connection.partitions(role)),
    )
    starts, ends = ({partition: extent[side] for partition, extent in extents.items()} for side in (0, 1))
    async with aclosing(read_ranges(connection.bus, starts, ends)) as batches:
        found = [record async for _, records in batches for record in records if record.key == key]
    return [record.value or b"" for record in reversed(found)]
