"""Changes a running campaign."""

from enum import StrEnum
from typing import Annotated

import typer

from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError

PATIENCE_SECONDS = 5.0


class Order(StrEnum):
    BUDGET = "budget"
    PAUSE = "pause"
    RESUME = "resume"


def control(
    campaign: CampaignFile,
    order: Annotated[Order, typer.Argument(case_sensitive=False)],
    amounts: Annotated[
        list[str] | None, typer.Argument(metavar="[RESOURCE=AMOUNT]...", help="For budget: each new whole amount.")
    ] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Raise or cut budgets, pause, or resume. It lasts across restarts, and into later periods."""
    import asyncio
    import time

    import orjson

    from satchel.cli.common.connection import visit
    from satchel.core.events.parsed import BadEventError
    from satchel.core.events.parser import EventParser
    from satchel.service.config.topics import ShardPartitions

    pairs = [amount.rpartition("=") for amount in amounts or ()]
    if bool(pairs) != (order is Order.BUDGET) or not all(resource for resource, _, _ in pairs):
        raise UsageError("write `budget RESOURCE=AMOUNT ...`, `pause` or `resume`")
    if signed := [amount for _, _, amount in pairs if amount.strip().startswith("+")]:
        raise UsageError(f"{signed[0]}: give the new whole amount, and not the change")
    budgets = {resource: amount for resource, _, amount in pairs}
    event = orjson.dumps({"budgets": budgets} if budgets else {"paused": order is Order.PAUSE})

    async def send() -> bool:
        async with visit(campaign, kafka, bus, create=False) as here:
            try:
                checked = EventParser(here.campaign).control(event)
            except BadEventError as error:
                raise UsageError(str(error)) from None
            own = ShardPartitions(here.campaign, 0)
            respelled = {"budgets": checked.budgets} if budgets else {"paused": checked.paused}
            await here.bus.send(own.control, [(None, orjson.dumps(respelled))])
            end, deadline = (await here.bus.extent(own.control)).end, time.monotonic() + PATIENCE_SECONDS
            while (await here.bus.committed(own.group, [own.control])).get(own.control, 0) < end:
                if time.monotonic() > deadline:
                    return False
                await asyncio.sleep(0.05)
            return True

    print("Applied." if asyncio.run(send()) else "Sent. No worker has taken it yet; it applies when one does.")
