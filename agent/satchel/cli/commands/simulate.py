"""Tries a campaign on a table."""

import math
from pathlib import Path
from typing import Annotated

import typer

from satchel.cli.common import sources
from satchel.cli.common.options import CampaignFile, UsageError, load_campaign
from satchel.cli.common.printing import print_table

MAX_MULTIPLES = 20


def simulate(
    campaign: CampaignFile,
    table: Annotated[
        Path, typer.Argument(help="CSV or Parquet, with reward_ACTION and cost_ACTION columns, or a label.")
    ],
    delay: Annotated[int, typer.Option(min=0, help="Rounds until an outcome is seen.")] = 20,
    sweep: Annotated[
        str | None, typer.Option(metavar="0.25,0.5,2", help="Also play these multiples of the budgets.")
    ] = None,
    seed: int = 0,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The report to write.")] = Path("report.html"),
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    label: sources.Label = None,
    ignore: sources.Ignored = None,
    encoding: sources.Encoding = None,
    decimal: sources.DecimalMark = None,
    skip_bad: sources.SkipBad = False,
) -> None:
    """Play a campaign on a table that has every action's outcome, beside simple policies, and write a report."""
    import json

    from satchel.cli.commands.report import check_writable
    from satchel.offline.logs.reading import Faults
    from satchel.offline.simulation import playing, summary
    from satchel.offline.simulation.outcomes import OutcomeTable

    loaded, multiples = load_campaign(campaign), _multiples(sweep)
    if len(multiples) > 1 and not loaded.budgets:
        raise UsageError(f"--sweep: {campaign} has no budget to sweep")
    check_writable(out)
    with sources.open_source(table, encoding, decimal) as source:
        outcomes = OutcomeTable(source, loaded, label, ignore or (), Faults(source, skip_bad, sources.warn))
        players = playing.simulate(loaded, outcomes, multiples, delay, seed)
    out.write_text(summary.page_of(players).html(), encoding="utf-8")
    rounds, names = players[0].campaign.horizon, outcomes.features.names
    if as_json:
        runs = [{"budgets": player.campaign.budgets, "policies": player.results()} for player in players]
        print(json.dumps({"rounds": rounds, **runs[0], "sweep": runs[1:]}, indent=2))
        return
    print(f"Played {rounds:,} rows, with outcomes {delay:,} rounds late.")
    more = f" and {len(names) - 20:,} more" if len(names) > 20 else ""
    print(f"Features: {', '.join(names[:20]) or 'none'}{more}.")
    if loaded.budgets and loaded.horizon != rounds:
        print(
            "The table stands for one period."
            if loaded.period
            else "The budgets are scaled from the horizon to the rows."
        )
    for _, player in sorted(zip(multiples, players, strict=True), key=lambda pair: pair[0]):
        print_table(*summary.comparison(player))
    print(f"Wrote the report {out}.")


def _multiples(sweep: str | None) -> list[float]:
    try:
        multiples = list(dict.fromkeys([1.0, *map(float, sweep.split(",") if sweep else ())]))
    except ValueError:
        multiples = [0]
    if len(multiples) > MAX_MULTIPLES or not all(0 < multiple < math.inf for multiple in multiples):
        raise UsageError(f"--sweep: should be up to {MAX_MULTIPLES} numbers above 0, as in 0.25,0.5,2")
    return multiples
