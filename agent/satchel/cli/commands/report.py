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
    history: Annotated[Path | None, typer.Argument(help="History as `satchel tail` prints it. Or name a bus.")] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
) -> None:
    """Plot a run's lift, spend, reward, regret, prices and actions on one self-contained HTML page."""
    import asyncio

    from satchel.cli.common.connection import connect
    from satchel.cli.common.history import add_rounds, read_timeline
    from satchel.cli.common.set_aside import SetAside
    from satchel.offline.report.timeline import Timeline

    set_aside = SetAside()

    async def from_bus() -> Timeline:
        async with connect(campaign, kafka, bus, create=False) as connection:
            return await read_timeline(connection.bus, connection.campaign, set_aside)

    check_writable(out)
    if history is None:
        timeline = asyncio.run(from_bus())
    else:
        # Each shard numbers its rounds separately, so several shards can be lined up only by time.
        has_several_shards = history.is_file() and any(b'"shard":1,' in line for _, line in event_lines(history))
        timeline = Timeline(load_campaign(campaign), by_time=has_several_shards)
        add_rounds(timeline, event_lines(history), set_aside)
    set_aside.sum_up()
    if set_aside.count and not timeline.steps():
        raise UsageError("none of the records is a history event, so there is nothing to report")
    write_report(timeline, out)


def check_writable(out: Path) -> None:
    """Fail before a long run instead of after it, and keep a typo from overwriting a table with the report."""
    if not out.parent.is_dir() or out.is_dir():
        raise UsageError(f"{out}: cannot be written; name a file in a folder that exists")
    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{out} exists already, and is no page; name another file")


def write_report(timeline: "Timeline", out: Path) -> None:
    from satchel.offline.report.plots import RunPlots

    if not timeline.steps():
        raise UsageError("no round has closed yet, so there is nothing to report")
    plots = RunPlots(timeline)
    page = plots.page()
    plots.draw_lift(page)
    plots.draw(page)
    out.write_text(page.html(), encoding="utf-8")
    print(f"Wrote the report {out}.")
