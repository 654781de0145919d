"""Tries a campaign on a table."""

import math
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from satchel.cli.common import input_files
from satchel.cli.common.options import CampaignFile, UsageError, load_campaign
from satchel.cli.common.terminal import print_table, printable, warn

if TYPE_CHECKING:
    from satchel.contract.campaign.definition import Campaign
    from satchel.offline.simulation.forms import SimulatedTable

MAX_MULTIPLES = 20
MAX_SHOWN_FEATURES = 20
DESCRIBED_ROWS = 1000


def simulate(
    campaign: CampaignFile,
    table: Annotated[
        Path, typer.Argument(help="Has reward_ACTION and cost_ACTION columns, a label, or a row for each candidate.")
    ],
    delay: Annotated[int, typer.Option(min=0, help="Rounds until an outcome is seen.")] = 20,
    sweep: Annotated[
        str | None, typer.Option(metavar="0.25,0.5,2", help="Also try these multiples of the budgets.")
    ] = None,
    shares: Annotated[
        str | None, typer.Option(metavar="0,0.1,0.9", help="A rollout's steps, each for an equal part of the table.")
    ] = None,
    seed: int = 0,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The report to write.")] = Path("report.html"),
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    label: input_files.Label = None,
    ignore: input_files.Ignored = None,
    encoding: input_files.Encoding = None,
    decimal: input_files.DecimalFlag = None,
    sheet: input_files.Sheet = None,
    skip_bad: input_files.SkipBad = False,
) -> None:
    """Try a campaign on a table of every action's outcomes, compare it with simple policies, and write a report."""
    import json

    from satchel.cli.commands.report import check_writable
    from satchel.offline.logs.faults import RowFaults
    from satchel.offline.report.lift import lift_table
    from satchel.offline.simulation import simulator, summary
    from satchel.offline.simulation.caps import table_period
    from satchel.offline.simulation.forms import open_table

    loaded = load_campaign(campaign)
    multiples = _multiples(sweep)
    if len(multiples) > 1 and not loaded.budgets:
        raise UsageError(f"--sweep: {campaign} has no budget to sweep")
    steps = _shares(shares, loaded)
    check_writable(out)
    with input_files.open_file(table, encoding, decimal, sheet, as_json) as source:
        outcomes = open_table(source, loaded, label, ignore or (), RowFaults(source, skip_bad, warn))
        for name, limit in loaded.limits.items():
            if limit.per and not {limit.per, limit.per.partition(".")[0]} & set(outcomes.feature_names):
                warn(f"Warning: limits.{name}: no feature is named {limit.per!r}, so all rows share one account.")
        if (subject := loaded.subject) and not {subject, subject.partition(".")[0]} & set(outcomes.feature_names):
            warn(f"Warning: subject: no feature is named {subject!r}, so each row is a subject of its own.")
        simulations = simulator.simulate(outcomes, multiples, delay, seed, steps)
        described = [] if as_json else _describe(outcomes, simulations[0].campaign.horizon or 0, delay)
    out.write_text(summary.page_of(simulations).html(), encoding="utf-8")
    rounds = simulations[0].campaign.horizon
    if as_json:
        runs = list(map(summary.as_json, simulations))
        limits = {
            name: limit.model_dump(exclude={"period", "period_start", "rolling"})
            for name, limit in simulations[0].campaign.limits.items()
        }
        print(json.dumps({"rounds": rounds, "limits": limits, **runs[0], "sweep": runs[1:]}, indent=2))
        return
    print(*map(printable, described), sep="\n")
    if loaded.budgets and loaded.horizon != rounds:
        print(
            "The table stands for one period."
            if loaded.period
            else "The budgets are scaled from the horizon to the rows."
        )
    for name, fitted in simulations[0].campaign.limits.items():
        each = f" for each {fitted.per}" if fitted.per else ""
        span = (
            f", which stands for {table_period(loaded)}"
            if loaded.limits[name].period or loaded.limits[name].rolling
            else ""
        )
        print(
            printable(f"The limit {name} is {fitted.amount:,.6g} {fitted.resource}{each} over the whole table{span}.")
        )
    if loaded.rollout:
        print(summary.ROLLOUT_NOTE)
    for _, simulation in sorted(zip(multiples, simulations, strict=True), key=lambda pair: pair[0]):
        print_table(*summary.comparison(simulation))
        if loaded.rollout:
            if any(each.difference is not None for each in simulation.status.lift.values()):
                print_table(*lift_table(simulation.status.lift))
            print(*map(printable, summary.rollout_lines(simulation)), sep="\n")
    if loaded.assumed_reward is None:
        print(summary.UNRATED_NOTE)
    print(f"Wrote the report {out}.")


def _describe(table: "SimulatedTable", rounds: int, delay: int) -> list[str]:
    from satchel.offline.simulation.candidates import CandidateTable

    sample = list(islice(table.rows(), DESCRIBED_ROWS))
    unit = "requests" if isinstance(table, CandidateTable) else "rows"
    lines = [
        f"Played {rounds:,} {unit}, with outcomes {delay:,} rounds late.",
        f"Features: {_features(table.features.names, [row.features for row in sample])}.",
    ]
    if isinstance(table, CandidateTable):
        described = [each["features"] for row in sample for each in row.candidates or ()]
        lines.append(f"The candidates' features: {_features(table.action_features.names, described)}.")
    return lines


def _features(names: list[str], rows: list[dict[str, Any]]) -> str:
    """Prose and vectors are marked, since a cell that was meant as one may have been read as something else."""
    from satchel.offline.feature_kinds import rich_kinds

    kinds = rich_kinds(rows)
    shown = [f"{name} ({kinds[name]})" if name in kinds else name for name in names[:MAX_SHOWN_FEATURES]]
    more = f" and {len(names) - MAX_SHOWN_FEATURES:,} more" if len(names) > MAX_SHOWN_FEATURES else ""
    return (", ".join(shown) or "none") + more


def _shares(listed: str | None, campaign: "Campaign") -> list[float]:
    from satchel.contract.campaign.rollout import as_share

    if listed is None:
        return []
    if campaign.rollout is None:
        raise UsageError("--shares: the campaign has no [rollout]; add one, with the baseline to compare with")
    try:
        return list(map(as_share, listed.split(",")))
    except ValueError as error:
        raise UsageError(f"--shares: each step {error}") from None


def _multiples(sweep: str | None) -> list[float]:
    """The multiples of the budgets to simulate. The first is always 1."""
    try:
        multiples = list(dict.fromkeys([1.0, *map(float, sweep.split(",") if sweep else ())]))
    except ValueError:
        multiples = [0]  # which is refused below
    if len(multiples) > MAX_MULTIPLES or not all(0 < multiple < math.inf for multiple in multiples):
        raise UsageError(f"--sweep: should be up to {MAX_MULTIPLES} numbers above 0, as in 0.25,0.5,2")
    return multiples
