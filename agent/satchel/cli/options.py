"""Arguments that several commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from satchel.contract.campaign import Campaign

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


def load_campaign(path: Path) -> "Campaign":
    """Code that the campaign names may lie beside it."""
    from satchel.contract.campaign import Campaign

    campaign = Campaign.load(path)
    if campaign.code:
        sys.path.append(str(path.resolve().parent))
    return campaign
