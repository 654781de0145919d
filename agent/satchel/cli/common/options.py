"""Arguments that several commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from satchel.contract.campaign.definition import Campaign

CampaignFile = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign's TOML file.")]
Kafka = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Kafka's brokers, comma-separated. Or set SATCHEL_KAFKA."),
]
BusFile = Annotated[
    Path | None,
    typer.Option("--bus", metavar="FILE", help="The embedded bus, one SQLite file. Or set SATCHEL_BUS."),
]
SchemaRegistry = Annotated[
    str | None, typer.Option(metavar="URL", help="For reading Avro. Or set SATCHEL_SCHEMA_REGISTRY.")
]
Metrics = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="Serves /metrics, /healthz and /readyz; off disables. Or set SATCHEL_METRICS."
    ),
]


def _security(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Kafka's TLS and SASL (each flag has a variable)")


SecurityProtocol = Annotated[
    str | None,
    _security("NAME", "plaintext, ssl, sasl_plaintext or sasl_ssl; inferred from the other flags by default."),
]
TlsCa = Annotated[Path | None, _security("FILE", "The authorities to trust, as PEM; by default the system's.")]
TlsCert = Annotated[Path | None, _security("FILE", "The client's certificate, as PEM.")]
TlsKey = Annotated[Path | None, _security("FILE", "The client's private key, as PEM.")]
TlsKeyPasswordFile = Annotated[Path | None, _security("FILE", "Holds the key's password. Or SATCHEL_TLS_KEY_PASSWORD.")]
SaslMechanism = Annotated[
    str | None, _security("NAME", "plain (the default), scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam.")
]
SaslUsername = Annotated[str | None, _security("NAME", "The user to sign in as, or the OAuth client's id.")]
SaslPasswordFile = Annotated[Path | None, _security("FILE", "Holds the user's password. Or SATCHEL_SASL_PASSWORD.")]
SaslTokenUrl = Annotated[str | None, _security("URL", "For oauthbearer: the token endpoint.")]
SaslScope = Annotated[str | None, _security("SCOPE", "For oauthbearer: the scope to ask for.")]
SaslExtensions = Annotated[str | None, _security("PAIRS", "For oauthbearer: NAME=VALUE,... to send with the token.")]
SaslAwsRegion = Annotated[str | None, _security("REGION", "For aws-msk-iam; by default AWS_REGION.")]


class UsageError(ValueError):
    """Something the user can put right. It is shown as one line, without a traceback."""


def parse_time(flag: str, text: str) -> float:
    from satchel.contract.times import MAX_EPOCH_SECONDS, parse_timestamp

    try:
        time = parse_timestamp(text)
    except ValueError as error:
        raise UsageError(f"{flag}: {text[:40]!r} {error}") from None
    if not (isinstance(time, float) and 0 <= time < MAX_EPOCH_SECONDS):
        raise UsageError(f"{flag}: {text[:40]!r} is out of range")
    return time


def load_campaign(path: Path) -> "Campaign":
    """Load a campaign. If it names Python code, its folder joins the import path."""
    from satchel.contract.campaign.definition import Campaign

    if path.suffix.lower() in (".csv", ".tsv", ".jsonl", ".parquet", ".gz"):
        raise UsageError(f"{path}: is named like a table or a log; the campaign's TOML file comes first")
    campaign = Campaign.load(path)
    if campaign.code and (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    return campaign
