"""Commands that work on logs of past decisions."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from satchel.cli.common import sources
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError, load_campaign
from satchel.cli.common.printing import print_table


class Format(StrEnum):
    JSONL = "jsonl"
    CSV = "csv"
    PARQUET = "parquet"
    DSJSON = "dsjson"


def evaluate(
    log: sources.LogFile,
    policy: Annotated[
        str, typer.Option(metavar="uniform|ACTION|FILE", help="The policy to value; FILE is a saved agent.")
    ] = "uniform",
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    action: sources.ActionColumn = None,
    reward: sources.RewardColumn = None,
    propensity: sources.PropensityColumn = None,
    cost: sources.CostColumns = None,
    ignore: sources.Ignored = None,
    encoding: sources.Encoding = None,
    decimal: sources.DecimalMark = None,
    skip_bad: sources.SkipBad = False,
    campaign: Annotated[Path | None, typer.Option(metavar="FILE", help="A saved agent's, where it names code.")] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Estimate what another policy would have earned and spent, from a log with propensities."""
    import json

    from satchel.offline.evaluation import evaluating
    from satchel.offline.logs.tabular import Columns

    columns = Columns(action, reward, propensity, cost or (), ignore or ())
    with sources.open_log(log, (kafka, bus), columns, (encoding, decimal), skip_bad) as opened:
        found = evaluating.evaluate(opened, policy, load_campaign(campaign) if campaign else None)
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        _show(found)
    for warning in found["warnings"]:
        sources.warn(f"Warning: {warning}.")


def _show(found: dict[str, Any]) -> None:
    print(f"The policy {found['policy']}, on {found['rounds']:,} rounds of {len(found['actions']):,} actions.")
    print(f"The effective sample size is {found['effective_sample_size']:,.0f}. Figures are means for one round.")
    rows = []
    for quantity, figures in [("reward", found), *found["resources"].items()]:
        rows.append([quantity, "as logged", f"{figures['logged']:.4g}", ""])
        for method, own in (("IPS", figures["ips"]), ("SNIPS", figures["snips"]), ("doubly robust", figures["dr"])):
            rows.append(["", method, f"{own['value']:.4g}", f"{own['low']:.4g} to {own['high']:.4g}"])
    print_table(["", "method", "estimate", "95% interval"], rows)


def import_log(
    campaign: CampaignFile,
    log: sources.LogFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The agent to write.")] = Path("start.satchel"),
    seed: Annotated[int, typer.Option(help="Of the agent's draws.")] = 0,
    action: sources.ActionColumn = None,
    reward: sources.RewardColumn = None,
    propensity: sources.PropensityColumn = None,
    cost: sources.CostColumns = None,
    ignore: sources.Ignored = None,
    encoding: sources.Encoding = None,
    decimal: sources.DecimalMark = None,
    skip_bad: sources.SkipBad = False,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Learn from a past log, and save a starting point that has spent nothing."""
    import shlex

    from satchel.offline.importing import warm_start
    from satchel.offline.logs.tabular import Columns

    if out.exists():
        raise UsageError(f"{out} exists already; name another file with --out")
    loaded = load_campaign(campaign)
    columns = Columns(action, reward, propensity, cost or (), ignore or (), list(loaded.limits))
    with sources.open_log(log, (kafka, bus), columns, (encoding, decimal), skip_bad) as opened:
        agent, rounds = warm_start(loaded, opened, seed)
    agent.save(out)
    print(f"Learned from {rounds:,} rounds, and wrote {out}. Start from it with Agent.load({str(out)!r}), or with:")
    print(f"  satchel run {shlex.quote(str(campaign))} --warm-start {shlex.quote(str(out))} ...")


def export(
    log: sources.LogFile,
    out: Annotated[Path, typer.Argument(help="The file to write; gzipped if it ends in .gz.")],
    form: Annotated[
        Format | None, typer.Option("--format", case_sensitive=False, help="By default, from the file's ending.")
    ] = None,
    action: sources.ActionColumn = None,
    reward: sources.RewardColumn = None,
    propensity: sources.PropensityColumn = None,
    cost: sources.CostColumns = None,
    ignore: sources.Ignored = None,
    encoding: sources.Encoding = None,
    decimal: sources.DecimalMark = None,
    skip_bad: sources.SkipBad = False,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Write a log, or a campaign's history, as JSON lines, CSV, Parquet or DSJSON."""
    from satchel.offline.logs import writing
    from satchel.offline.logs.tabular import Columns

    ending = out.name.lower().removesuffix(".gz").rpartition(".")[2]
    if form is None and ending not in set(Format):
        raise UsageError(f"{out}: its ending names no format; add --format with one of {', '.join(Format)}")
    if out.exists():
        raise UsageError(f"{out} exists already; name another file")
    columns = Columns(action, reward, propensity, cost or (), ignore or ())
    with sources.open_log(log, (kafka, bus), columns, (encoding, decimal), skip_bad) as opened:
        rounds = writing.export(opened, out, (form or Format(ending)).value)
    print(f"Wrote {rounds:,} rounds to {out}.")
