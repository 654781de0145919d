"""Opens the logs and tables that commands read. It defines their flags, and shows the progress of reading."""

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
from satchel.cli.common.terminal import printable, warn

if TYPE_CHECKING:
    from satchel.cli.common.history import Since
    from satchel.offline.logs.named_fields import ColumnNames
    from satchel.offline.logs.reader import Log
    from satchel.offline.tables.files import InputFile

PLAIN_PROGRESS_SECONDS = 10.0
_HELP_PANEL = "Reading the file"


class DecimalSeparator(StrEnum):
    POINT = "point"
    COMMA = "comma"


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


def _option(help_text: str, metavar: str | None = None, *names: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(*names, metavar=metavar, help=help_text, rich_help_panel=_HELP_PANEL)
    return option


LogFile = Annotated[
    Path,
    typer.Argument(
        metavar="LOG",
        help="JSON lines, CSV, .xlsx, Parquet, DSJSON or Vowpal Wabbit text; or a campaign, for its history.",
    ),
]
ActionColumn = Annotated[str | None, _option("The column of the action; 'action' by default.", "COL")]
RewardColumn = Annotated[str | None, _option("The column of the reward; 'reward' by default.", "COL")]
PropensityColumn = Annotated[
    str | None, _option("The propensity's column, or one number for all rounds; 'propensity' by default.", "COL")
]
CostColumns = Annotated[
    list[str] | None, _option("The column of a cost; cost_RESOURCE by default. Repeatable.", "RESOURCE=COL")
]
Ignored = Annotated[list[str] | None, _option("A column to leave out. Repeatable.", "COL")]
Label = Annotated[str | None, _option("The column that names the right action.", "COL")]
Encoding = Annotated[str | None, _option("A code page such as cp1252. Unicode is detected.", "NAME")]
DecimalFlag = Annotated[DecimalSeparator | None, _option("The decimal separator, if the numbers are ambiguous.")]
Dates = Annotated[DateOrder | None, _option("How to read a date such as 03/04/2026, if the others do not show it.")]
Sheet = Annotated[str | None, _option("The sheet of a workbook that has several tables.", "NAME")]
Unrated = Annotated[bool, _option("A missing reward means that the round was not rated.", None, "--unrated")]
SkipBad = Annotated[bool, _option("List bad rows, and continue without them.", None, "--skip-bad")]


@contextmanager
def _progress(name: str) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on a terminal. Elsewhere, print a line now and then."""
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
def open_file(
    path: Path, encoding: str | None, decimal: DecimalSeparator | None, sheet: str | None, as_json: bool = False
) -> Iterator["InputFile"]:
    """With `as_json`, standard output is kept for the result."""
    from satchel.offline.tables.files import FileError, InputFile

    try:
        b"a".decode(encoding or "ascii", "ignore")
    except (LookupError, ValueError):
        raise UsageError(f"--encoding: {encoding!r} is unknown; write one such as cp1252 or shift_jis") from None
    try:
        with _progress(printable(path.name)) as show:
            mark = decimal and {"point": ".", "comma": ","}[decimal]
            tell = warn if as_json else lambda message: print(printable(message))
            yield InputFile(path, encoding, mark, show, sheet=sheet, tell=tell, warn=warn)
    except FileError as error:
        raise UsageError(str(error)) from None


@contextmanager
def open_log(
    path: Path,
    columns: "ColumnNames",
    *,
    kafka: str | None,
    bus: Path | None,
    encoding: str | None,
    decimal: DecimalSeparator | None,
    sheet: str | None,
    skip_bad: bool,
    as_json: bool = False,
    dates: DateOrder | None = None,
    since: "Since | None" = None,
) -> Iterator["Log"]:
    """Open a log, or the history of a campaign. A history is copied to a file first, because logs are read twice."""
    import asyncio
    import tempfile

    from satchel.offline.logs.faults import RowFaults
    from satchel.offline.logs.reader import Log

    with ExitStack() as stack:
        topic = None
        if path.suffix.lower() == ".toml":
            from satchel.cli.common.history import copy_history

            copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="satchel-")), "history")
            topic = asyncio.run(copy_history(path, kafka, bus, copy, since))
            path, skip_bad = copy, True  # nobody can correct a topic's records
        source = stack.enter_context(open_file(path, encoding, decimal, sheet, as_json))
        source = replace(source, topic=topic, dates=dates)
        yield Log(source, columns, RowFaults(source, skip_bad, warn))
