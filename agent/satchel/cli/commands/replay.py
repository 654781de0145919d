"""Commands that record a run and decide it again."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError, load_campaign
from satchel.cli.common.terminal import printable, warn

if TYPE_CHECKING:
    from satchel.offline.replay.result import Replay

MAX_SHOWN = 20


def record(
    campaign: CampaignFile,
    file: Annotated[Path, typer.Argument(help="The recording to write.")],
    kafka: Kafka = None,
    bus: BusFile = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep recording until Ctrl-C.")] = False,
) -> None:
    """Save a run's events, policies and decisions to one file, from the oldest checkpoint still kept."""
    import asyncio
    from contextlib import aclosing

    from satchel.cli.common.connection import connect
    from satchel.offline import recording
    from satchel.storage.files import create_private

    async def save() -> None:
        async with connect(campaign, kafka, bus, create=follow) as connection:
            if any([(await connection.bus.extent(partition)).first for partition in connection.partitions("journal")]):
                typer.echo("The journal has been trimmed, so the recording lacks the run's earlier rounds.", err=True)
            items = recording.journal_items(connection.bus, connection.partitions("journal"), follow)
            with create_private(file) as output:
                async with aclosing(items):
                    async for packed in items:
                        recording.append(output, packed)

    if file.exists():
        raise UsageError(f"{file} exists already; name another file")
    asyncio.run(save())
    typer.echo(f"Wrote {file}.", err=True)


def replay(
    campaign: CampaignFile,
    recording: Annotated[Path | None, typer.Argument(help="A file from `satchel record`. Or name a bus.")] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
    contexts: Annotated[Path | None, typer.Option(metavar="FILE", help="Plain contexts, as JSON lines.")] = None,
    outcomes: Annotated[Path | None, typer.Option(metavar="FILE", help="Plain outcomes, as JSON lines.")] = None,
    plain: Annotated[
        bool, typer.Option("--plain", help="Take the bus's contexts and outcomes, not its journal.")
    ] = False,
    seed: Annotated[int, typer.Option(help="For plain events: seeds the random draws.")] = 0,
    delay: Annotated[int, typer.Option(min=0, help="For plain events: rounds until an outcome is seen.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the decisions here, as JSON lines.")] = None,
) -> None:
    """Decide recorded or plain events again, writing to no topic. Exits with 1 if a decision differs."""
    import asyncio

    import orjson

    from satchel.cli.common.connection import connect
    from satchel.cli.common.plain_events import plain_events
    from satchel.offline.recording import RecordingError, journal_items
    from satchel.offline.replay import api
    from satchel.offline.replay.recorded import replay_recording

    async def from_bus() -> "Replay":
        async with connect(campaign, kafka, bus, create=False) as connection:
            if not plain:
                items = [
                    packed async for packed in journal_items(connection.bus, connection.partitions("journal"), False)
                ]
                return replay_recording(connection.campaign, lambda: items, connection.campaign.topic("journal"))
            timed_contexts, timed_outcomes, refused = await plain_events(connection)
        result = api.replay(
            connection.campaign, contexts=timed_contexts, outcomes=timed_outcomes, seed=seed, delay=delay
        )
        result.refused += refused
        return result

    named_sources = [source for source in (recording, contexts, kafka or bus or plain) if source]
    if len(named_sources) > 1 or (outcomes and not contexts):
        raise UsageError("name one source: a recording, --contexts with its --outcomes, or a bus")
    try:
        if recording or contexts:
            result = api.replay(
                load_campaign(campaign), recording, contexts=contexts, outcomes=outcomes or (), seed=seed, delay=delay
            )
        else:
            result = asyncio.run(from_bus())
    except RecordingError as error:
        raise UsageError(str(error)) from None
    if out:
        with out.open("wb") as file:
            file.writelines(orjson.dumps(decision.to_dict()) + b"\n" for decision in result.decisions)
    _summarise(result)
    raise typer.Exit(0 if result.first_difference is None else 1)


def _summarise(result: "Replay") -> None:
    for cause in result.refused[:MAX_SHOWN]:
        warn(cause)
    status, recorded, first = result.status, result.recorded_status, result.first_difference
    of_all = f", the last of {status.rounds:,}" if recorded and len(result.decisions) < recorded.rounds else ""
    refused = f" {len(result.refused):,} events were refused." if result.refused else ""
    print(f"Replayed {len(result.decisions):,} decisions{of_all}.{refused}")
    if recorded is None:
        unrated = f", with {status.unrated:,} rounds unrated" if status.unrated else ""
        print(
            f"reward {status.reward:,.8g}{unrated}; "
            + ", ".join(f"{action} {count:,}" for action, count in status.decisions.items())
        )
    elif first is None:
        print("None differs from the recording.")
        if status.rollout:
            print(printable(status.rollout.summary))
    else:
        if result.by_another_build:
            print("Another build of Satchel recorded these decisions, so they may differ for that reason alone.")
        print(f"The first that differs is round {first.round:,}, id {first.recorded.id!r}:")
        for name, decision in (("recorded", first.recorded), ("replayed", first.replayed)):
            action = printable(decision.action)  # an open id comes from a context
            suggested = f", suggested {printable(decision.suggested)}" if decision.suggested else ""
            print(f"  {name}: {action}, propensity {decision.propensity!r}, reason {decision.reason}{suggested}")
        print(f"{sum(result.changes.values()):,} took another action:")
        for (before, after), count in sorted(result.changes.items(), key=lambda change: -change[1])[:MAX_SHOWN]:
            print(f"  {before} -> {after}: {count:,}")
    for resource, spent in status.total_spent.items():
        print(
            f"spent {resource}: {spent:,.12g}"
            + (f" (recorded {recorded.total_spent[resource]:,.12g})" if recorded else "")
        )
    for name, totals in status.limit_totals.items():
        original = recorded.limit_totals.get(name) if recorded else None
        print(
            f"limit {name}: had too little for an action {totals.masked:,} times"
            + (f" (recorded {original.masked:,})" if original else "")
        )
