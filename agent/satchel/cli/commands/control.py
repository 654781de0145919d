"""Changes a running campaign."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError, parse_time

if TYPE_CHECKING:
    from satchel.bus.base import Partition
    from satchel.cli.common.connection import Connection

WAIT_SECONDS = 5.0
_NOT_TAKEN = "Sent. No worker has taken it yet; it applies when one does."
DEFAULT = "default"  # in place of a key's amount
_USAGE = (
    "write `budget RESOURCE=AMOUNT ...`, `limit NAME [AMOUNT] [KEY=AMOUNT ...]`, `share SHARE`, `pause`, `resume`, "
    "`forget --subject KEY` or `forget --since TIME --until TIME`"
)


class ControlKind(StrEnum):
    BUDGET = "budget"
    LIMIT = "limit"
    SHARE = "share"
    PAUSE = "pause"
    RESUME = "resume"
    FORGET = "forget"


def control(
    campaign: CampaignFile,
    change: Annotated[ControlKind, typer.Argument(case_sensitive=False)],
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[AMOUNTS]...",
            help="For budget: RESOURCE=AMOUNT. For limit: its name, and then its own AMOUNT, KEY=AMOUNT, "
            "or KEY=default to give a key the limit's amount again. Each amount is the new total. "
            "For share: the share of the subjects that Satchel decides for, such as 0.25 or 25%.",
        ),
    ] = None,
    subject: Annotated[
        list[str] | None, typer.Option(metavar="KEY", help="For forget: this subject's rounds. Repeatable.")
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="For forget: the rounds from this time on.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="For forget: the rounds before this time.")] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Change a budget, a limit or the share, pause, resume, or forget rounds. The change outlasts restarts."""
    import asyncio

    from satchel.cli.common.connection import connect

    bounds = {
        name: parse_time(f"--{name}", text) for name, text in (("since", since), ("until", until)) if text is not None
    }
    forget = bounds | ({"subject": subject[0] if len(subject) == 1 else subject} if subject else {})
    if (change is ControlKind.FORGET) != bool(forget) or (forget and words):
        raise UsageError(_USAGE)
    events = [{"forget": forget}] if forget else _events(change, words or [])

    async def send() -> None:
        async with connect(campaign, kafka, bus, create=False) as connection:
            if forget:
                await _forget(connection, events)
            else:
                print("Applied." if await _send(connection, events) else _NOT_TAKEN)
            if change is ControlKind.RESUME and connection.campaign.horizon:
                await _tell_what_is_left(connection)

    asyncio.run(send())


async def _forget(connection: "Connection", events: list[dict[str, Any]]) -> None:
    from satchel.bus.base import Erasable
    from satchel.cli.commands.erasure import let_workers_catch_up, wait_until_erased

    has_caught_up, retention = await let_workers_catch_up(connection), connection.campaign.retention
    if not await _send(connection, events):
        print(_NOT_TAKEN)
    elif await wait_until_erased(connection):
        print("Applied. The policy has been fitted again, and those rounds are erased. The ledger keeps its sums.")
    else:
        print('Applied. Each shard logs "erased what was forgotten" once the policy has been fitted again.')
    if not has_caught_up:
        print("Some contexts have not been decided yet, and will be new rounds; run this again once they have.")
    if not isinstance(connection.bus, Erasable):
        hint = "" if retention else " The campaign sets none, so its history keeps them until it is full."
        print(f"Kafka cannot delete one record, so they last in its topics until their retention has passed.{hint}")


async def _tell_what_is_left(connection: "Connection") -> None:
    import time
    from contextlib import suppress

    from satchel.bus.base import BusError, BusRefusalError
    from satchel.core.stuck import resume_notice
    from satchel.service.journal.recovery import stored_status

    with suppress(BusError, BusRefusalError):  # this user may not be allowed to read the journal
        shards = len(connection.partitions("journal"))
        stored = await stored_status(connection.bus, connection.campaign, shards, time.time())
        if stored and (horizon := stored[1].horizon):
            print(resume_notice(stored[1].rounds, horizon))


def _events(change: ControlKind, words: list[str]) -> list[dict[str, Any]]:
    if change in (ControlKind.PAUSE, ControlKind.RESUME) and not words:
        return [{"paused": change is ControlKind.PAUSE}]
    if change is ControlKind.SHARE and len(words) == 1:
        return [{"share": words[0]}]  # the parser reads it, and says what is wrong
    # The last = is the one that counts, so a name or a key may hold others.
    pairs = [word.rpartition("=") for word in words]
    if change is ControlKind.BUDGET and pairs and all(resource for resource, _, _ in pairs):
        return [{"budgets": {resource: _amount(text) for resource, _, text in pairs}}]
    if change is not ControlKind.LIMIT or len(words) < 2:
        raise UsageError(_USAGE)
    own = [_amount(text) for _, equals, text in pairs[1:] if not equals]
    if len(own) > 1:
        raise UsageError("a limit has one amount of its own; write KEY=AMOUNT, without spaces, for a key's")
    by_key = {
        key: None if text.strip().lower() == DEFAULT else _amount(text) for key, equals, text in pairs[1:] if equals
    }
    return [{"limits": {words[0]: amounts}} for amounts in (*own, *([by_key] if by_key else []))]


def _amount(text: str) -> float:
    from satchel.contract.amounts import MAX_AMOUNT
    from satchel.contract.errors import shown

    if text.strip().startswith("+"):
        raise UsageError(f"{shown(text)}: give the new whole amount, and not the change")
    try:
        amount = float(text)
    except ValueError:
        amount = -1
    if not 0 <= amount <= MAX_AMOUNT:
        raise UsageError(f"{shown(text)} is not an amount; write a number from 0 to {MAX_AMOUNT:g}, as in acme=2.5")
    return amount


async def _send(connection: "Connection", events: list[dict[str, Any]]) -> bool:
    """Returns whether a worker applied the events in time."""
    import asyncio
    import time
    from contextlib import suppress

    import orjson

    from satchel.bus.base import BusError, BusRefusalError
    from satchel.core.events.parsed import BadEventError
    from satchel.core.events.parser import EventParser
    from satchel.service.config.topics import ShardPartitions

    try:
        values = [orjson.dumps(event) for event in events]
        for value in values:
            EventParser(connection.campaign).control(value)
    except orjson.JSONEncodeError:
        raise UsageError("a name or a key is not UTF-8 text") from None
    except BadEventError as error:
        raise UsageError(str(error)) from None
    bus, partitions = connection.bus, ShardPartitions(connection.campaign, 0)
    letters = {partition: (await bus.extent(partition)).end for partition in connection.partitions("dead_letters")[:1]}
    start = (await bus.extent(partitions.control)).end
    await bus.send(partitions.control, [(None, value) for value in values])
    end, deadline = (await bus.extent(partitions.control)).end, time.monotonic() + WAIT_SECONDS
    while (await bus.committed(partitions.group, [partitions.control])).get(partitions.control, 0) < end:
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.05)
    with suppress(BusError, BusRefusalError):  # this user may not be allowed to read the dead letters
        await _raise_if_refused(connection, letters, range(start, end))
    return True


async def _raise_if_refused(connection: "Connection", starts: "dict[Partition, int]", offsets: range) -> None:
    """The file may name a resource or a limit that the workers will know only after their restart."""
    from contextlib import aclosing

    from satchel.bus.reading import read_ranges
    from satchel.contract.events import DeadLetter
    from satchel.service.set_aside import read_each

    async with aclosing(read_ranges(connection.bus, starts, await connection.bus.ends(starts))) as batches:
        async for _, records in batches:
            for _, letter in read_each((record.value or b"" for record in records), DeadLetter.model_validate_json):
                if letter.topic == connection.campaign.topic("control") and letter.offset in offsets:
                    raise UsageError(
                        f"the worker refused it ({letter.cause}); after an edit, restart the workers first"
                    )
