"""Shows a campaign's figures."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common.options import BusFile, Kafka, UsageError
from satchel.cli.common.terminal import print_table, printable

if TYPE_CHECKING:
    from satchel.core.rollout_status import RolloutStatus
    from satchel.core.status import Status


def status(
    campaign: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CAMPAIGN]", help="The campaign's TOML file. With a folder or none, it lists them all."
        ),
    ] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    accounts: Annotated[
        int, typer.Option(metavar="N", min=0, max=1000, help="How many of the limits' fullest accounts to list.")
    ] = 10,
) -> None:
    """Show spend, limits, reward and prices. It reads the journal, so the service need not be running."""
    import asyncio
    import json
    import time

    from satchel.cli.common.connection import connect
    from satchel.contract.campaign.edits import with_retired
    from satchel.service.journal.recovery import stored_status

    if campaign is None or campaign.is_dir():
        _list_all(campaign, kafka, bus, as_json)
        return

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
        # Written again as ASCII, since JSON lets through some characters that a terminal obeys.
        print(json.dumps(json.loads(figures.model_dump_json()), indent=2))
        return
    print(*map(printable, _summary(figures)), sep="\n")
    if figures.budgets:
        _show_budgets(figures)
    if figures.rollout:
        _show_rollout(figures, figures.rollout)
    if figures.limit_totals:
        _show_limits(figures, accounts)


def _list_all(folder: Path | None, kafka: str | None, bus: Path | None, as_json: bool) -> None:
    import asyncio
    import json

    from satchel.cli.common.overview import read_statuses, show_statuses
    from satchel.service.config.settings import Settings

    statuses = asyncio.run(read_statuses(folder, Settings.resolve(kafka=kafka, bus=bus)))
    if not as_json:
        show_statuses(statuses)
        return
    plain = {
        name: {"error": each} if isinstance(each, str) else json.loads(each.model_dump_json())
        for name, each in statuses.items()
    }
    print(json.dumps(plain, indent=2))


def _amounts(*amounts: float) -> list[str]:
    return [f"{amount:,.12g}" for amount in amounts]


def _summary(status: "Status") -> list[str]:
    horizon = f" of {status.horizon:,}" if status.horizon else ""
    lines = [
        f"{status.campaign}: {status.rounds:,}{horizon} rounds, {status.open_windows:,} open, policy {status.policy}"
    ]
    if status.rollout:
        lines += [status.rollout.summary, _share(status, status.rollout)]
    if status.paused:
        lines.append("It is paused.")
    lines += [f"Stuck ({cause}): {sentence}" for cause, sentence in status.stuck.items()]
    if status.period_end:
        lines.append(f"The budgets renew at {datetime.fromtimestamp(status.period_end, UTC):%Y-%m-%d %H:%M:%S} UTC.")
    if status.period_end or status.limit_totals:
        lines.append(
            "spent in all periods: " + ", ".join(f"{name} {n:,.12g}" for name, n in status.total_spent.items())
        )
    bounds = "" if status.regret_high is None else f" (at most {status.regret_high:,.4g})"
    if status.regret_low is not None:
        bounds = f" (from {status.regret_low:,.4g} to {status.regret_high:,.4g})"
    lines.append(f"reward {status.reward:,.8g}, regret estimate {status.regret_estimate:,.6g}{bounds}")
    lines.append("decisions: " + ", ".join(f"{action} {count:,}" for action, count in status.decisions.items()))
    if status.cancelled:
        lines.append(f"cancelled rounds: {status.cancelled:,}")
    if status.unrated:
        lines.append(f"unrated rounds, which the reward leaves out: {status.unrated:,}")
    if status.dropped_contexts:
        lines.append(f"rounds that teach nothing, as max_open_bytes dropped their context: {status.dropped_contexts:,}")
    if status.values or status.constraint_slack:
        lines.append(f"objective {status.objective:.6g} a round")
    lines += [f"constraint {name}: slack {slack:.4g}" for name, slack in status.constraint_slack.items()]
    if status.constraints_infeasible:
        lines.append("The constraints cannot all be met.")
    if overruns := ", ".join(f"{name} {count:,}" for name, count in status.overruns.items() if count):
        lines.append(f"times that a cost was above what was held: {overruns}")
    if status.too_many_accounts:
        lines.append(f"rounds that were refused a new account by max_accounts: {status.too_many_accounts:,}")
    return lines


def _share(status: "Status", rollout: "RolloutStatus") -> str:
    if status.share or not (rounds := sum(rollout.suggested.values())):
        return f"Satchel decides for {100 * status.share:.6g}% of the subjects."
    choices = ", ".join(f"{name} {count / rounds:.0%}" for name, count in rollout.suggested.items())
    costs = " and ".join(f"{cost:.3g} {name}" for name, cost in rollout.suggested_cost.items() if cost) or "nothing"
    spend = f"by what it knows so far would spend {costs} a round"
    return f"The baseline serves every round. Satchel would have chosen {choices}, and {spend}."


def _show_rollout(status: "Status", rollout: "RolloutStatus") -> None:
    def figure(number: float | None) -> str:
        return "-" if number is None else f"{number:,.4g}"

    rows = [
        [name, *map(figure, (each.satchel, each.baseline, each.difference, each.low, each.high))]
        for name, each in status.lift.items()
    ]
    if any(each.difference is not None for each in status.lift.values()):
        print_table(["a round's", "satchel", "baseline", "difference", "low", "high"], rows)
    resources = sorted({name for group in rollout.groups.values() for name in group.spent})
    rows = [
        [name, *_amounts(group.rounds, group.compared_rounds)]
        + [
            " of ".join(f"{own[each]:,.9g}" for own in (group.spent, group.budgets) if each in own)
            for each in resources
        ]
        for name, group in rollout.groups.items()
    ]
    print_table(["group", "rounds", "compared", *(f"{name} spent" for name in resources)], rows)


def _show_budgets(status: "Status") -> None:
    rows = [
        [
            name,
            *_amounts(budget, status.spent[name], status.reserved[name]),
            f"{status.burn_ratio[name]:.2f}",
            f"{status.prices[name]:.4g}",
        ]
        for name, budget in status.budgets.items()
    ]
    print_table(["resource", "budget", "spent", "reserved", "burn ratio", "price"], rows)


def _show_limits(status: "Status", most: int) -> None:
    from satchel.core.budget.ranking import used_share
    from satchel.core.limit_status import key_label

    rows = [
        [
            name,
            *_amounts(
                each.accounts, each.full_accounts, each.overspent_accounts, each.amount, each.spent, each.reserved
            ),
        ]
        for name, each in status.limit_totals.items()
    ]
    print_table(["limit", "accounts", "full", "overspent", "amount", "spent", "reserved"], rows)
    rows = [
        [
            each.limit,
            key_label(each.key),
            *_amounts(each.amount, each.spent, each.reserved),
            f"{used_share(each.spent + each.reserved, each.amount):.1%}",
        ]
        for each in status.limits[:most]
    ]
    if rows:
        print(f"The fullest {len(rows):,} of {sum(each.accounts for each in status.limit_totals.values()):,} accounts:")
        print_table(["limit", "key", "amount", "spent", "reserved", "used"], rows, text_columns=2)
