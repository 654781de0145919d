"""Tries a campaign on a table."""

import math
from pathlib import Path
from typing import Annotated

import typer

from satchel.cli.common import input_files
from satchel.cli.common.options import CampaignFile, UsageError, load_campaign
from satchel.cli.common.terminal import print_table

MAX_MULTIPLES = 20
MAX_SHOWN_FEATURES = 20


def simulate(
    campaign: CampaignFile,
    table: Annotated[
        Path, typer.Argument(help="CSV or Parquet, with reward_ACTION and cost_ACTION columns, or a label.")
    ],
    delay: Annotated[int, typer.Option(min=0, help="Rounds until an outcome is seen.")] = 20,
    sweep: Annotated[
        str | None, typer.Option(metavar="0.25,0.5,2", help="Also try these multiples of the budgets.")
    ] = None,
    seed: int = 0,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The report to write.")] = Path("report.html"),
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    label: input_files.Label = None,
    ignore: input_files.Ignored = None,
    encoding: input_files.Encoding = None,
    decimal: input_files.DecimalFlag = None,
    skip_bad: input_files.SkipBad = False,
) -> None:
    """Try a campaign on a table of every action's outcomes, compare it with simple policies, and write a report."""
    import json

    from satchel.cli.commands.report import check_writable
    from satchel.offline.logs.faults import RowFaults
    from satchel.offline.simulation import simulator, summary
    from satchel.offline.simulation.caps import table_period
    from satchel.offline.simulation.outcomes import OutcomeTable

    loaded = load_campaign(campaign)
    multiples = _multiples(sweep)
    if len(multiples) > 1 and not loaded.budgets:
        raise UsageError(f"--sweep: {campaign} has no budget to sweep")
    check_writable(out)
    with input_files.open_file(table, encoding, decimal) as source:
        outcomes = OutcomeTable(source, loaded, label, ignore or (), RowFaults(source, skip_bad, input_files.warn))
        for name, limit in loaded.limits.items():
            if limit.per and not {limit.per, limit.per.partition(".")[0]} & set(outcomes.features.names):
                input_files.warn(
                    f"Warning: limits.{name}: no feature is named {limit.per!r}, so all rows share one account."
                )
        simulations = simulator.simulate(loaded, outcomes, multiples, delay, seed)
    out.write_text(summary.page_of(simulations).html(), encoding="utf-8")
    rounds = simulations[0].campaign.horizon
    if as_json:
        runs = [{"budgets": simulation.campaign.budgets, "policies": simulation.results} for simulation in simulations]
        limits = {name: limit.model_dump(exclude={"period"}) for name, limit in simulations[0].campaign.limits.items()}
        print(json.dumps({"rounds": rounds, "limits": limits, **runs[0], "sweep": runs[1:]}, indent=2))
        return
    print(f"Played {rounds:,} rows, with outcomes {delay:,} rounds late.")
    names = outcomes.features.names
    more = f" and {len(names) - MAX_SHOWN_FEATURES:,} more" if len(names) > MAX_SHOWN_FEATURES else ""
    print(f"Features: {', '.join(names[:MAX_SHOWN_FEATURES]) or 'none'}{more}.")
    if loaded.budgets and loaded.horizon != rounds:
        print(
            "The table stands for one period."
            if loaded.period
            else "The budgets are scaled from the horizon to the rows."
        )
    for name, fitted in simulations[0].campaign.limits.items():
        each = f" for each {fitted.per}" if fitted.per else ""
        span = f", which stands for {table_period(loaded)}" if loaded.limits[name].period else ""
        print(f"The limit {name} is {fitted.amount:,.6g} {fitted.resource}{each} over the whole table{span}.")
    for _, simulation in sorted(zip(multiples, simulations, strict=True), key=lambda pair: pair[0]):
        print_table(*summary.comparison(simulation))
    print(f"Wrote the report {out}.")


def _multiples(sweep: str | None) -> list[float]:
    """The multiples of the budgets to simulate. The first is always 1."""
    try:
        multiples = list(dict.fromkeys([1.0, *map(float, sweep.split(",") if sweep else ())]))
    except ValueError:
        multiples = [0]  # which is refused below
    if len(multiples) > MAX_MULTIPLES or not all(0 < multiple < math.inf for multiple in multiples):
        raise UsageError(f"--sweep: should be up to {MAX_MULTIPLES} numbers above 0, as in 0.25,0.5,2")
    return multiples
