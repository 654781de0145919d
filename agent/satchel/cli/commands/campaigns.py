"""Commands that write, check and show a campaign."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common import input_files
from satchel.cli.common.lines import event_lines
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, UsageError, load_campaign

if TYPE_CHECKING:
    from satchel.contract.campaign.definition import Campaign
    from satchel.core.status import Status

TEMPLATE = """\
name = "{name}"
horizon = 100_000   # rounds that the budgets must last; or period = "1d"
max_reward = 1.0    # the highest reward of one round
window = "10m"      # how long a decision waits for its outcomes

[budgets]           # natural units, a different amount for each resource
usd = 500
gpu_seconds = 9_000

[actions.small]
cost = {{ gpu_seconds = 0.2 }}   # known beforehand: charged when decided

[actions.large]
max_cost = {{ usd = 0.05 }}      # known only afterwards: this much is reserved, the mean is learned
"""


def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path("campaign.toml"),
    table: Annotated[
        Path | None, typer.Option("--from", metavar="TABLE", help="Draft it from a table, for `satchel simulate`.")
    ] = None,
    label: input_files.Label = None,
    encoding: input_files.Encoding = None,
    decimal: input_files.DecimalFlag = None,
) -> None:
    """Write a campaign to start from. It is named after its file."""
    import shlex

    name = re.sub(r"[^A-Za-z0-9_-]+", "-", path.stem).strip("-")[:100] or "campaign"
    text = TEMPLATE.format(name=name)
    if table is not None:
        from satchel.offline.simulation.campaign_draft import draft

        with input_files.open_file(table, encoding, decimal) as source:
            text = draft(source, name, label)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise UsageError(f"{path} exists already; name another file") from None
    print(f"Wrote {path}. Edit its budgets and actions, then:")
    if table is not None:
        given = (("--label", label), ("--encoding", encoding), ("--decimal", decimal))
        flags = [word for flag, value in given if value for word in (flag, str(value))]
        print(f"  satchel simulate {shlex.join([str(path), str(table), *flags])}")
        return
    print(f"  satchel check {shlex.quote(str(path))}")
    print(f"  satchel run {shlex.quote(str(path))} --bus {name}.db")


def check(
    campaign: CampaignFile,
    contexts: Annotated[Path | None, typer.Option(metavar="FILE", help="Sample contexts, as JSON lines.")] = None,
    outcomes: Annotated[Path | None, typer.Option(metavar="FILE", help="Sample outcomes, as JSON lines.")] = None,
) -> None:
    """Validate a campaign, and sample events against it."""
    loaded = load_campaign(campaign)
    if loaded.code:
        from satchel.core.shard import Shard
        from satchel.learning.learned_policy import first_policy

        Shard(loaded, first_policy(loaded), 0)  # this imports the code, and tries out a custom objective
    print(f"{campaign} is a valid campaign.", *_describe(loaded), sep="\n")
    refused = _check_events(loaded, "context", contexts) + _check_events(loaded, "outcome", outcomes)
    if refused:
        raise UsageError(f"{refused:,} of the events would go to the dead letters")


def _describe(campaign: "Campaign") -> list[str]:
    rounds = f"{campaign.horizon:,} rounds" if campaign.horizon else "no horizon"
    if campaign.period:
        rounds = f"budgets renew every {campaign.period} ({campaign.time_zone})"
    rewards = f"rewards from {campaign.min_reward:g} to {campaign.max_reward:g}"
    lines = [f"  {campaign.name}: {rounds}, {rewards}, a window of {campaign.window:g} s"]
    for resource, budget in campaign.budgets.items():
        each = f", or {budget / campaign.horizon:.6g} a round" if campaign.horizon else " a period"
        lines.append(f"  budget {resource}: {budget:,.12g}{each}")
    if campaign.reserve == "expected":
        lines.append(
            f"  expected holds: each budget may be passed, with a chance of {100 * campaign.overshoot_risk:g}%"
        )
    for name, action in campaign.actions.items():
        costs = [f"{amount:.12g} {resource}" for resource, amount in action.cost.items()]
        costs += [f"up to {amount:.12g} {resource}" for resource, amount in action.max_cost.items()]
        lines.append(f"  action {name}: {', '.join(costs) or 'free'}{' (retired)' if action.retired else ''}")
    if objective := campaign.objective:
        lines.append(f"  objective: {objective.kind} of {', '.join(objective.of or objective.target)}")
    for name, constraint in zip(campaign.constraint_names, campaign.constraints, strict=True):
        total = " ".join(f"{weight:+g} {quantity}" for quantity, weight in constraint.of.items())
        bounds = {"at least": constraint.at_least, "at most": constraint.at_most}
        limits = " and ".join(f"{side} {bound:g}" for side, bound in bounds.items() if bound is not None)
        lines.append(f"  constraint {name}: the mean of {total} is {limits}")
    if campaign.learner.solver != "barrier":
        lines.append(f"  solver {campaign.learner.solver}, with the oracle {campaign.learner.oracle_name}")
    if campaign.learner.solver == "paper" and campaign.budgets:
        lines.append(f"    {campaign.paper_constants()}")
    return lines + [f"  warning: {caution}" for caution in campaign.cautions()]


def _check_events(campaign: "Campaign", kind: str, path: Path | None) -> int:
    from satchel.cli.common.event_checks import EventChecker

    if path is None:
        return 0
    checker = EventChecker(campaign, kind)
    events = 0
    for location, line in event_lines(path):
        checker.check(location, line)
        events += 1
    if not events:
        raise UsageError(f"{path} holds no {kind}s")
    print(f"{events - checker.refused:,} of {events:,} {kind}s are valid.")
    return checker.refused


def status(
    campaign: CampaignFile,
    kafka: Kafka = None,
    bus: BusFile = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
) -> None:
    """Show spend, reward and prices. It reads the journal, so the service need not be running."""
    import asyncio
    import time

    from satchel.cli.common.connection import connect
    from satchel.contract.campaign.edits import with_retired
    from satchel.service.journal.recovery import stored_status

    async def read() -> "Status":
        async with connect(campaign, kafka, bus, create=False) as connection:
            stored = await stored_status(
                connection.bus, connection.campaign, len(connection.partitions("journal")), time.time()
            )
        if stored is None:
            raise UsageError(
                f"the campaign {connection.campaign.name!r} has not run on this bus; start it with `satchel run`"
            )
        running, figures = stored
        if running != connection.campaign.model_copy(update={"actions": with_retired(running, connection.campaign)}):
            typer.echo(f"{campaign} has been edited; these figures are of the campaign as it is being run.", err=True)
        return figures

    figures = asyncio.run(read())
    if as_json:
        print(figures.model_dump_json(indent=2))
    else:
        _show(figures)


def _show(status: "Status") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, emoji=False, highlight=False)
    horizon = f" of {status.horizon:,}" if status.horizon else ""
    console.out(
        f"{status.campaign}: {status.rounds:,}{horizon} rounds, {status.open_windows:,} open, policy {status.policy}"
    )
    if status.paused:
        console.out("It is paused.")
    if status.period_end:
        console.out(f"The budgets renew at {datetime.fromtimestamp(status.period_end, UTC):%Y-%m-%d %H:%M:%S} UTC.")
        console.out("spent in all periods: " + ", ".join(f"{name} {n:,.12g}" for name, n in status.total_spent.items()))
    bounds = "" if status.regret_low is None else f" (from {status.regret_low:,.4g} to {status.regret_high:,.4g})"
    console.out(f"reward {status.reward:,.8g}, regret estimate {status.regret_estimate:,.6g}{bounds}")
    console.out("decisions: " + ", ".join(f"{action} {count:,}" for action, count in status.decisions.items()))
    if status.values or status.constraint_slack:
        console.out(f"objective {status.objective:.6g} a round")
    for name, slack in status.constraint_slack.items():
        console.out(f"constraint {name}: slack {slack:.4g}")
    if status.constraints_infeasible:
        console.out("The constraints cannot all be met.")
    if overruns := ", ".join(f"{name} {count:,}" for name, count in status.overruns.items() if count):
        console.out(f"costs above what was held: {overruns}")
    table = Table("resource", box=box.SIMPLE_HEAD)
    for title in ("budget", "spent", "reserved", "burn ratio", "price"):
        table.add_column(title, justify="right", overflow="fold")
    for name, budget in status.budgets.items():
        amounts = (f"{amount:,.12g}" for amount in (budget, status.spent[name], status.reserved[name]))
        table.add_row(name, *amounts, f"{status.burn_ratio[name]:.2f}", f"{status.prices[name]:.4g}")
    if status.budgets:
        console.print(table)
