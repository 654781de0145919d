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
    """Send made-up contexts and late outcomes to a test campaign. They spend its budgets, and it learns from them."""
    import asyncio
    import signal

    # A container's first process ignores a signal that has no handler.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if not 0 < rate <= 1e6:
        raise UsageError("--rate: should be above 0 and at most 1,000,000")

    from satchel.bus.base import BusError
    from satchel.cli.common.connection import connect
    from satchel.demo.steady_traffic import SteadyTraffic

    generator = SteadyTraffic(load_campaign(campaign), rate, rounds)

    async def keep_playing() -> None:
        last_error = ""
        while True:
            try:
                # The topics are left to the service, which knows how many partitions they should have.
                async with connect(campaign, kafka, bus, create=False) as connection:
                    typer.echo(f"Sending {rate:g} a second to {connection.campaign.topic('contexts')}.", err=True)
                    last_error = ""
                    return await generator.play(connection.bus, connection.partitions("decisions"), connection.send)
            except (BusError, UsageError) as error:
                if last_error != str(error):
                    last_error = str(error)
                    typer.echo(f"Waiting: {last_error}.", err=True)
                await asyncio.sleep(RETRY_SECONDS)

    async def play_until_signalled() -> None:
        playing = asyncio.create_task(keep_playing())
        for stop in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(stop, playing.cancel)
        await asyncio.wait([playing])
        if not playing.cancelled():
            playing.result()

    asyncio.run(play_until_signalled())
    typer.echo(f"Sent {generator.sent:,} contexts.", err=True)
