"""Commands that work on logs of past decisions."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from satchel.cli.common import input_files
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError, load_campaign
from satchel.cli.common.terminal import print_table, printable, warn


class ExportFormat(StrEnum):
    JSONL = "jsonl"
    CSV = "csv"
    PARQUET = "parquet"
    DSJSON = "dsjson"


def evaluate(
    log: input_files.LogFile,
    policy: Annotated[
        str, typer.Option(metavar="uniform|ACTION|FILE", help="The policy to evaluate; FILE is a saved agent.")
    ] = "uniform",
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    action: input_files.ActionColumn = None,
    reward: input_files.RewardColumn = None,
    propensity: input_files.PropensityColumn = None,
    cost: input_files.CostColumns = None,
    ignore: input_files.Ignored = None,
    encoding: input_files.Encoding = None,
    decimal: input_files.DecimalFlag = None,
    sheet: input_files.Sheet = None,
    skip_bad: input_files.SkipBad = False,
    unrated: input_files.Unrated = False,
    campaign: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The saved agent's campaign, if it names Python code.")
    ] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Estimate what another policy would have earned and spent, from a log with propensities."""
    import json

    from satchel.offline.evaluation import evaluator
    from satchel.offline.logs.named_fields import ColumnNames

    trusted = load_campaign(campaign) if campaign else None
    unrated = unrated or (trusted is not None and trusted.assumed_reward is None)
    columns = ColumnNames(action, reward, propensity, cost or (), ignore or (), unrated=unrated, needs_time=False)
    with input_files.open_log(
        log,
        columns,
        kafka=kafka,
        bus=bus,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        skip_bad=skip_bad,
        as_json=as_json,
    ) as opened:
        result = evaluator.evaluate(opened, policy, trusted)
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        _show(result)
    for warning in result["warnings"]:
        warn(f"Warning: {warning}.")


def _show(result: dict[str, Any]) -> None:
    rounds, actions = result["rounds"], "changing" if result["open_actions"] else f"{len(result['actions']):,}"
    print(f"The policy {printable(result['policy'])}, on {rounds:,} rounds of {actions} actions.")
    if left_out := result["baseline_rounds"]:
        print(f"Left out {left_out:,} rounds of the baseline group, in which no other action had a chance.")
    if turns := result["later_turns"]:
        print(f"{turns:,} are later turns of episodes. They count with their first rounds, which are the only draws.")
    if unrated := result["unrated"]:
        print(f"{unrated:,} are unrated. The reward rests on the other {rounds - unrated:,}, and the costs on all.")
    print(f"The effective sample size is {result['effective_sample_size']:,.0f}. Figures are means for one round.")
    rows = []
    for quantity, figures in [("reward", result), *result["resources"].items()]:
        rows.append([quantity, "as logged", f"{figures['logged']:.4g}", ""])
        for method, estimate in (
            ("IPS", figures["ips"]),
            ("SNIPS", figures["snips"]),
            ("doubly robust", figures["dr"]),
        ):
            rows.append(["", method, f"{estimate['value']:.4g}", f"{estimate['low']:.4g} to {estimate['high']:.4g}"])
    print_table(["", "method", "estimate", "95% interval"], rows)


def import_log(
    campaign: CampaignFile,
    log: input_files.LogFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The agent to write.")] = Path("start.satchel"),
    seed: Annotated[int, typer.Option(help="Seeds the agent's random draws.")] = 0,
    action: input_files.ActionColumn = None,
    reward: input_files.RewardColumn = None,
    propensity: input_files.PropensityColumn = None,
    cost: input_files.CostColumns = None,
    ignore: input_files.Ignored = None,
    encoding: input_files.Encoding = None,
    decimal: input_files.DecimalFlag = None,
    sheet: input_files.Sheet = None,
    skip_bad: input_files.SkipBad = False,
    unrated: input_files.Unrated = False,
    kafka: Kafka = None,
    bus: BusFile = None,
) -> None:
    """Learn from a past log, and save a starting point that has spent nothing."""
    import shlex

    from satchel.offline.logs.named_fields import ColumnNames
    from satchel.offline.warm_start import warm_start

    if out.exists():
        raise UsageError(f"{out} exists already; name another file with --out")
    loaded = load_campaign(campaign)
    unrated = unrated or loaded.assumed_reward is None
    names = action, reward, propensity, cost or (), ignore or (), list(loaded.resources)
    columns = ColumnNames(*names, unrated, needs_time=False, needs_propensity=False)
    with input_files.open_log(
        log, columns, kafka=kafka, bus=bus, encoding=encoding, decimal=decimal, sheet=sheet, skip_bad=skip_bad
    ) as opened:
        agent, rounds = warm_start(loaded, opened, seed)
    agent.save(out)
    print(f"Learned from {rounds:,} rounds, and wrote {out}. Start from it with Agent.load({str(out)!r}), or with:")
    print(f"  satchel run {shlex.quote(str(campaign))} --warm-start {shlex.quote(str(out))} ...")


def export(
    log: input_files.LogFile,
    out: Annotated[Path, typer.Argument(help="The file to write; gzipped if it ends in .gz.")],
    file_format: Annotated[
        ExportFormat | None,
        typer.Option("--format", case_sensitive=False, help="Taken from the file's extension by default."),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME|MARK", help="Only newer rows. An export of a history prints the next mark."),
    ] = None,
    action: input_files.ActionColumn = None,
    reward: input_files.RewardColumn = None,
    propensity: input_files.PropensityColumn = None,
    cost: input_files.CostColumns = None,
    ignore: input_files.Ignored = None,
    encoding: input_files.Encoding = None,
    decimal: input_files.DecimalFlag = None,
    sheet: input_files.Sheet = None,
    skip_bad: input_files.SkipBad = False,
    unrated: input_files.Unrated = False,
    kafka: Kafka = None,
    bus: BusFile = None,
    dates: input_files.Dates = None,
) -> None:
    """Write a log, or a campaign's history, as JSON lines, CSV, Parquet or DSJSON."""
    from satchel.cli.common.history import NothingNewError, Since
    from satchel.offline.logs import writer
    from satchel.offline.logs.named_fields import ColumnNames

    extension = out.name.lower().removesuffix(".gz").rpartition(".")[2]
    if file_format is None and extension not in set(ExportFormat):
        raise UsageError(f"{out}: its ending names no format; add --format with one of {', '.join(ExportFormat)}")
    if out.exists():
        raise UsageError(f"{out} exists already; name another file")
    columns = ColumnNames(action, reward, propensity, cost or (), ignore or (), unrated=unrated)
    start, kind = Since(since), file_format or ExportFormat(extension)
    campaign = load_campaign(log) if log.suffix.lower() == ".toml" else None
    resources = list(campaign.resources) if campaign else []
    try:
        with input_files.open_log(
            log,
            columns,
            kafka=kafka,
            bus=bus,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
            skip_bad=skip_bad,
            dates=dates,
            since=start,
        ) as opened:
            if start.offsets is not None and opened.source.topic is None:
                raise UsageError("--since: a mark is for a campaign's history; give a file a time")
            rounds = writer.export(opened, out, kind.value, None if opened.source.topic else start.time, resources)
    except NothingNewError:
        rounds = writer.export(None, out, kind.value, resources=resources)
    print(f"Wrote {rounds:,} rounds to {out}.")
    if campaign and resources and not campaign.writes_amendments:
        print("Costs that came after their round closed are left out. Set amendments = true to have them from then on.")
    if start.next_mark:
        print(f"For the rows after these, add --since {start.next_mark}")
