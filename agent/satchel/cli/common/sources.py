"""The logs and tables that commands read, their flags, and their progress."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common.options import UsageError

if TYPE_CHECKING:
    from satchel.offline.logs.reading import Log
    from satchel.offline.logs.tabular import Columns
    from satchel.offline.tables.files import Source

PLAIN_PROGRESS_SECONDS = 10.0
_READING = "Reading the file"


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


def _option(help_text: str, metavar: str | None = None, *names: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(*names, metavar=metavar, help=help_text, rich_help_panel=_READING)
    return option


LogFile = Annotated[
    Path,
    typer.Argument(
        metavar="LOG",
        help="JSON lines, CSV, Parquet, DSJSON or Vowpal Wabbit text, gzipped or not; or a campaign, for its history.",
    ),
]
ActionColumn = Annotated[str | None, _option("The action's column, if not action.", "COL")]
RewardColumn = Annotated[str | None, _option("The reward's column, if not reward.", "COL")]
PropensityColumn = Annotated[str | None, _option("The propensity's column, if not propensity.", "COL")]
CostColumns = Annotated[list[str] | None, _option("A cost's column, if not cost_RESOURCE. May repeat.", "RESOURCE=COL")]
Ignored = Annotated[list[str] | None, _option("A column that is no feature. May repeat.", "COL")]
Label = Annotated[str | None, _option("The column that names the right action.", "COL")]
Encoding = Annotated[str | None, _option("A code page such as cp1252. Unicode is told by itself.", "NAME")]
DecimalMark = Annotated[Decimal | None, _option("Where the numbers do not show it.")]
SkipBad = Annotated[bool, _option("Name bad rows, and go on without them.", None, "--skip-bad")]


def warn(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _progress(name: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and off one a line now and then."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    if sys.stderr.isatty():
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(name, total=1)
            yield lambda share: bar.update(task, completed=share)
        return
    shown_at = time.monotonic()

    def show(share: float) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at >= PLAIN_PROGRESS_SECONDS:
            shown_at = time.monotonic()
            warn(f"{name}: {share:.0%} read")

    yield show


@contextmanager
def open_source(path: Path, encoding: str | None, decimal: Decimal | None) -> Iterator["Source"]:
    from satchel.offline.tables.files import FileError, Source

    try:
        b"a".decode(encoding or "ascii", "ignore")
    except LookupError:
        raise UsageError(f"--encoding: {encoding!r} is unknown; write one such as cp1252 or shift_jis") from None
    try:
        with _progress(path.name) as show:
            yield Source(path, encoding, decimal and {"point": ".", "comma": ","}[decimal], show)
    except FileError as error:
        raise UsageError(str(error)) from None


@contextmanager
def open_log(
    path: Path,
    where: tuple[str | None, Path | None],
    columns: "Columns",
    spelling: tuple[str | None, Decimal | None],
    skip_bad: bool,
) -> Iterator["Log"]:
    """A campaign's history is copied to a file first, since logs are read twice."""
    import asyncio
    import tempfile

    from satchel.offline.logs.reading import Faults, Log

    with ExitStack() as stack:
        topic = None
        if path.suffix.lower() == ".toml":
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="satchel-")), "history")
            topic = asyncio.run(_copy_history(path, *where, copy))
            path = copy
        source = replace(stack.enter_context(open_source(path, *spelling)), topic=topic)
        yield Log(source, columns, Faults(source, skip_bad, warn))


async def _copy_history(campaign: Path, kafka: str | None, bus: Path | None, copy: Path) -> str:
    """Returns the topic's name."""
    from contextlib import aclosing

    from satchel.bus.reading import read_ranges
    from satchel.cli.common.connection import visit
    from satchel.cli.common.lines import as_lines

    async with visit(campaign, kafka, bus, create=False) as here:
        starts = {partition: (await here.bus.extent(partition)).first for partition in here.partitions("history")}
        with copy.open("wb") as file:
            async with aclosing(read_ranges(here.bus, starts, await here.bus.ends(starts))) as batches:
                async for _, records in batches:
                    file.writelines(as_lines(records))
    if not copy.stat().st_size:
        raise UsageError(f"no round of {here.campaign.name!r} has closed yet, so its history is empty")
    return here.campaign.topic("history")
