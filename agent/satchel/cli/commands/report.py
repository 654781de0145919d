"""Writes a run's report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common.lines import event_lines
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError, load_campaign

if TYPE_CHECKING:
    from satchel.offline.report.timeline import Timeline


def report(
    campaign: CampaignFile,
    history: Annotated[
        Path | None, typer.Argument(help="History as `satchel tail` prints it; or else name a bus.")
    ] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
) -> None:
    """Plot a run's spend, reward, regret, prices and actions on one self-contained HTML page."""
    import asyncio

    from satchel.cli.common.connection import visit
    from satchel.offline.report.history import add_history, read_history
    from satchel.offline.report.timeline import Timeline

    async def from_bus() -> Timeline:
        async with visit(campaign, kafka, bus, create=False) as here:
            return await read_history(here.bus, here.campaign)

    check_writable(out)
    try:
        if history is None:
            timeline = asyncio.run(from_bus())
        else:
            # Round numbers are each shard's own, so several shards line up only by time.
            several = history.is_file() and any(b'"shard":1,' in line for _, line in event_lines(history))
            add_history(timeline := Timeline(load_campaign(campaign), several), event_lines(history))
    except ValueError as error:
        raise UsageError(str(error)) from None
    write_report(timeline, out)


def check_writable(out: Path) -> None:
    """Before a long run, and so that a slip of the hand cannot put a page over a table."""
    if not out.parent.is_dir() or out.is_dir():
        raise UsageError(f"{out}: cannot be written; name a file in a folder that exists")
    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{out} exists already, and is no page; name another file")


def write_report(timeline: "Timeline", out: Path) -> None:
    from satchel.offline.report.plots import RunPlots

    if not timeline.steps():
        raise UsageError("no round has closed yet, so there is nothing to report")
    plots = RunPlots(timeline)
    plots.draw(page := plots.page())
    out.write_text(page.html(), encoding="utf-8")
    print(f"Wrote the report {out}.")
