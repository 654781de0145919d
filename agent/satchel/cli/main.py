"""The `satchel` command."""

import atexit
import gc
import logging
import os
import sys
import warnings
from typing import Annotated

import typer

from satchel.cli.commands import (
    campaigns,
    control,
    dead_letters,
    explain,
    logs,
    replay,
    report,
    run,
    simulate,
    status,
    streams,
    traffic,
)
from satchel.cli.common.terminal import printable

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run.demo,
    campaigns.init,
    campaigns.check,
    run.run,
    status.status,
    control.control,
    explain.explain,
    report.report,
    streams.send,
    streams.tail,
    traffic.traffic,
    dead_letters.resend,
    replay.record,
    replay.replay,
    simulate.simulate,
    logs.evaluate,
    logs.export,
):
    app.command()(command)
app.command("import")(logs.import_log)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"satchel {version('satchel')}")
        raise typer.Exit


@app.callback()
def _satchel(
    version: Annotated[
        bool, typer.Option("--version", is_eager=True, callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Decide under budgets: learn to earn the most from a stream without exceeding any budget."""


def main() -> None:
    # The matrices are small, and idle BLAS threads spin on the cores that the learner needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Otherwise the collector walks the libraries' objects again and again, which is a third of a short command's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # the default prints source code
    try:
        app()
    except MemoryError:
        sys.exit("satchel: ran out of memory; the input is too large for what this process may use")
    except Exception as error:
        from satchel.bus.base import BusError, BusRefusalError
        from satchel.cli.common.options import UsageError
        from satchel.contract.campaign.definition import CampaignError
        from satchel.service.config.settings import SettingsError

        if not isinstance(error, UsageError | CampaignError | SettingsError | BusError | BusRefusalError | OSError):
            raise
        if logging.root.handlers and isinstance(error, BusRefusalError):
            logging.getLogger("satchel").error("%s", error)  # the service's last log line, so keep the log's format
        else:
            print(*(f"satchel: {printable(line)}" for line in str(error).split("\n")), sep="\n", file=sys.stderr)
        sys.exit(1)
