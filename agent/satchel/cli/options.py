"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

CampaignFile = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign's TOML file.")]
Kafka = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Kafka's brokers, with commas between. Or SATCHEL_KAFKA."),
]
BusFile = Annotated[
    Path | None,
    typer.Option("--bus", metavar="FILE", help="The embedded bus, one SQLite file. Or SATCHEL_BUS."),
]
Metrics = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="For /metrics, /healthz and /readyz, or off. Or SATCHEL_METRICS."),
]


class UsageError(ValueError):
    """Something the user can put right. It is shown as one line, without a traceback."""
