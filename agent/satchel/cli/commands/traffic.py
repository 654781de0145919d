"""The command that plays made-up traffic."""

import sys
from typing import Annotated

import typer

from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError, load_campaign

RETRY_SECONDS = 1.0


def traffic(
    campaign: CampaignFile,
    kafka: Kafka = None,
    bus: BusFile = None,
    rate: Annotated[float, typer.Option(metavar="N", help="Contexts a second.")] = 20,
    rounds: Annotated[int | None, typer.Option(metavar="N", min=1, help="Stop after this many.")] = None,
) -> None:
    """Play made-up contexts and late outcomes to a trial campaign. They spend its budgets, and it learns from them."""
    import asyncio
    import signal

    # A container's first process ignores a signal that has no handler.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if not 0 < rate <= 1e6:
        raise UsageError("--rate: should be above 0 and at most 1,000,000")

    from satchel.bus.base import BusError
    from satchel.cli.common.connection import visit
    from satchel.demo.crowd import Crowd

    crowd = Crowd(load_campaign(campaign), rate, rounds)

    async def keep_playing() -> None:
        trouble = ""
        while True:
            try:
                # The topics are left to the service, which knows how many partitions they should have.
                async with visit(campaign, kafka, bus, create=False) as here:
                    typer.echo(f"Sending {rate:g} a second to {here.campaign.topic('contexts')}.", err=True)
                    trouble = ""
                    return await crowd.play(here.bus, here.partitions("decisions"), here.send)
            except (BusError, UsageError) as error:
                if trouble != str(error):
                    trouble = str(error)
                    typer.echo(f"Waiting: {trouble}.", err=True)
                await asyncio.sleep(RETRY_SECONDS)

    async def play_until_signalled() -> None:
        playing = asyncio.create_task(keep_playing())
        for stop in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(stop, playing.cancel)
        await asyncio.wait([playing])
        if not playing.cancelled():
            playing.result()

    asyncio.run(play_until_signalled())
    typer.echo(f"Sent {crowd.sent:,} contexts.", err=True)
