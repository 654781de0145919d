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
    """Send dead letters' values, corrected or not, to the topics that they came from.

    A source's topic is never written to. Its record is mapped again, and the event goes to the campaign's own topic.
    """
    import asyncio
    from collections import defaultdict

    from pydantic import ValidationError

    from satchel.bus.base import Message
    from satchel.cli.common.connection import connect
    from satchel.cli.common.event_checks import EventChecker
    from satchel.cli.common.set_aside import SetAside
    from satchel.contract.errors import explain
    from satchel.contract.events import DeadLetter

    async def send_all() -> None:
        async with connect(campaign, kafka, bus, create=False) as connection:
            loaded = connection.campaign
            checkers = {loaded.topic(f"{kind}s"): EventChecker(loaded, kind) for kind in ("context", "outcome")}
            messages: defaultdict[str, list[Message]] = defaultdict(list)
            set_aside = SetAside()

            def opened(line: bytes) -> tuple[DeadLetter, bytes]:
                try:
                    letter = DeadLetter.model_validate_json(line)
                except ValidationError as error:
                    raise ValueError(f"is not a dead letter ({explain(error)[0]})") from None
                if letter.topic not in (*checkers, *loaded.source_topics()):
                    raise ValueError(f"{letter.topic} is not a topic of this campaign's contexts or outcomes")
                if letter.value is None:
                    return letter, base64.b64decode(letter.value_base64 or "")
                return letter, letter.value.encode()

            for location, (dead_letter, value) in set_aside.read(event_lines(file), opened):
                translations = await connection.translator.translate_now(dead_letter.topic, value)
                # Any other source that took the record has had its event already.
                wanted = [each for each in translations if not each.source or dead_letter.source in (None, each.source)]
                if not wanted:
                    typer.echo(f"{location}: its source no longer takes this record, so it is skipped", err=True)
                for role, _, event, cause in wanted:
                    topic = loaded.topic(role)
                    if event is None:
                        set_aside.add(location, cause)
                    elif event_id := checkers[topic].check(location, event):
                        messages[topic].append((event_id.encode(), event))
            for topic, batch in messages.items():
                await connection.send(topic, batch)
                typer.echo(f"Sent {len(batch):,} to {topic}.", err=True)
        if refused := set_aside.count + sum(checker.refused for checker in checkers.values()):
            raise UsageError(f"{refused:,} would be refused again, and were not sent")

    asyncio.run(send_all())
