"""Sends dead letters again."""

import base64
from pathlib import Path
from typing import Annotated

import typer

from satchel.cli.common.lines import STANDARD_INPUT, event_lines
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError


def resend(
    campaign: CampaignFile,
    file: Annotated[
        Path, typer.Argument(help="Dead letters as `satchel tail` prints them; standard input by default.")
    ] = STANDARD_INPUT,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Send dead letters' values, corrected or not, to the topics that they came from."""
    import asyncio
    from collections import defaultdict

    from pydantic import ValidationError

    from satchel.bus.base import Message
    from satchel.cli.common.connection import visit
    from satchel.cli.common.event_checks import Vetting
    from satchel.contract.errors import explain
    from satchel.contract.events import DeadLetter

    async def send_all() -> None:
        async with visit(campaign, kafka, bus, create=False) as here:
            loaded = here.campaign
            vettings = {loaded.topic(f"{kind}s"): Vetting(loaded, kind) for kind in ("context", "outcome")}
            messages: defaultdict[str, list[Message]] = defaultdict(list)
            for place, line in event_lines(file):
                try:
                    letter = DeadLetter.model_validate_json(line)
                except ValidationError as error:
                    raise UsageError(f"{place}: is not a dead letter ({explain(error)[0]}); nothing was sent") from None
                if letter.topic not in vettings:
                    raise UsageError(f"{place}: {letter.topic} is not an input of this campaign; nothing was sent")
                value = base64.b64decode(letter.value_base64 or "") if letter.value is None else letter.value.encode()
                if event_id := vettings[letter.topic].id_of(place, value):
                    messages[letter.topic].append((event_id.encode(), value))
            for topic, batch in messages.items():
                await here.send(topic, batch)
                typer.echo(f"Sent {len(batch):,} to {topic}.", err=True)
        if faults := sum(vetting.faults for vetting in vettings.values()):
            raise UsageError(f"{faults:,} would be refused again, and were not sent")

    asyncio.run(send_all())
