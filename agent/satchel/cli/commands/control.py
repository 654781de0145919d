"""Changes a running campaign."""

from enum import StrEnum
from typing import Annotated

import typer

from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError

WAIT_SECONDS = 5.0


class Change(StrEnum):
    BUDGET = "budget"
    PAUSE = "pause"
    RESUME = "resume"


def control(
    campaign: CampaignFile,
    change: Annotated[Change, typer.Argument(case_sensitive=False)],
    amounts: Annotated[
        list[str] | None, typer.Argument(metavar="[RESOURCE=AMOUNT]...", help="For budget: each resource's new total.")
    ] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Raise or cut budgets, pause, or resume. The change outlasts restarts and periods."""
    import asyncio
    import time

    import orjson

    from satchel.cli.common.connection import connect
    from satchel.core.events.parsed import BadEventError
    from satchel.core.events.parser import EventParser
    from satchel.service.config.topics import ShardPartitions

    pairs = [amount.rpartition("=") for amount in amounts or ()]
    if bool(pairs) != (change is Change.BUDGET) or not all(resource for resource, _, _ in pairs):
        raise UsageError("write `budget RESOURCE=AMOUNT ...`, `pause` or `resume`")
    if signed := [amount for _, _, amount in pairs if amount.strip().startswith("+")]:
        raise UsageError(f"{signed[0]}: give the new whole amount, and not the change")
    budgets = {resource: amount for resource, _, amount in pairs}
    event = orjson.dumps({"budgets": budgets} if budgets else {"paused": change is Change.PAUSE})

    async def send() -> bool:
        """Returns whether a worker applied the event in time."""
        async with connect(campaign, kafka, bus, create=False) as connection:
            try:
                checked = EventParser(connection.campaign).control(event)
            except BadEventError as error:
                raise UsageError(str(error)) from None
            partitions = ShardPartitions(connection.campaign, 0)
            normalised = {"budgets": checked.budgets} if budgets else {"paused": checked.paused}
            await connection.bus.send(partitions.control, [(None, orjson.dumps(normalised))])
            end = (await connection.bus.extent(partitions.control)).end
            deadline = time.monotonic() + WAIT_SECONDS
            while (await connection.bus.committed(partitions.group, [partitions.control])).get(
                partitions.control, 0
            ) < end:
                if time.monotonic() > deadline:
                    return False
                await asyncio.sleep(0.05)
            return True

    print("Applied." if asyncio.run(send()) else "Sent. No worker has taken it yet; it applies when one does.")
