"""Commands that write and check a campaign."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from satchel.cli.common import input_files
from satchel.cli.common.lines import event_lines
from satchel.cli.common.options import BusFile, CampaignFile, Kafka, SchemaRegistry, UsageError, load_campaign
from satchel.cli.common.terminal import printable

if TYPE_CHECKING:
    from satchel.contract.campaign.definition import Campaign
    from satchel.contract.campaign.limits import Limit

MAX_LISTED_KEYS = 5
TEMPLATE = """\
name = "{name}"
horizon = 100_000   # rounds that the budgets must last; or period = "1d"
max_reward = 1.0    # the highest reward of one round
window = "10m"      # how long a decision waits for its outcomes
# default_reward = "unknown"   # if most rounds are never rated
# must_act = true              # if every request must get an action
# open_actions = true          # if contexts bring actions of their own
# reserve = "expected"         # if only successes are billed, and late, as with vouchers

[budgets]           # natural units, a different amount for each resource
usd = 500
gpu_seconds = 9_000

[actions.small]
cost = {{ gpu_seconds = 0.2 }}   # known beforehand: charged when decided

[actions.large]
max_cost = {{ usd = 0.05 }}      # known only afterwards: this much is reserved, the mean is learned

# The action none earns 0. If some customers buy anyway, declare a free action and set must_act,
# so that Satchel learns what each paid action adds:
# [actions.no_offer]
"""
SLOW_WINDOW = 3600  # seconds. Holds that may last this long can take up much of a budget


def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path("campaign.toml"),
    table: Annotated[
        Path | None, typer.Option("--from", metavar="TABLE", help="Draft it from a table, for `satchel simulate`.")
    ] = None,
    label: input_files.Label = None,
    encoding: input_files.Encoding = None,
    decimal: input_files.DecimalFlag = None,
    sheet: input_files.Sheet = None,
    ignore: input_files.Ignored = None,
) -> None:
    """Write a campaign to start from. It is named after its file."""
    import shlex

    name = re.sub(r"[^A-Za-z0-9_-]+", "-", path.stem).strip("-")[:100] or "campaign"
    text = TEMPLATE.format(name=name)
    given = [("--label", label), ("--encoding", encoding), ("--decimal", decimal), ("--sheet", sheet)]
    given += [("--ignore", column) for column in ignore or ()]
    flags = [word for flag, value in given if value for word in (flag, str(value))]
    if flags and table is None:
        raise UsageError(f"{flags[0]} says how to read a table; name one with --from")
    if table is not None:
        from satchel.offline.simulation.campaign_draft import draft

        with input_files.open_file(table, encoding, decimal, sheet) as source:
            text = draft(source, name, label, ignore or ())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise UsageError(f"{path} exists already; name another file") from None
    print(f"Wrote {path}. Edit its budgets and actions, then:")
    if table is not None:
        print(f"  satchel simulate {shlex.join([str(path), str(table), *flags])}")
        return
    print(f"  satchel check {shlex.quote(str(path))}")
    print(f"  satchel run {shlex.quote(str(path))} --bus {name}.db")


def check(
    campaign: CampaignFile,
    contexts: Annotated[Path | None, typer.Option(metavar="FILE", help="Sample contexts, as JSON lines.")] = None,
    outcomes: Annotated[Path | None, typer.Option(metavar="FILE", help="Sample outcomes, as JSON lines.")] = None,
    sample: Annotated[
        list[str] | None, typer.Option(metavar="SOURCE=FILE", help="Show what a source makes of these JSON lines.")
    ] = None,
    last: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The same for the last N records of each source partition.")
    ] = None,
    kafka: Kafka = None,
    bus: BusFile = None,
    schema_registry: SchemaRegistry = None,
) -> None:
    """Validate a campaign, and sample events against it."""
    if last is None and (kafka or bus or schema_registry):
        raise UsageError("add --last N to check the records on the sources' topics")
    loaded = load_campaign(campaign)
    if loaded.code:
        from satchel.core.shard import Shard
        from satchel.learning.learned_policy import first_policy

        Shard(loaded, first_policy(loaded), 0)  # this imports the code, and tries out a custom objective
    print(f"{campaign} is a valid campaign.", *map(printable, _describe(loaded)), sep="\n")
    refused = _check_events(loaded, "context", contexts) + _check_events(loaded, "outcome", outcomes)
    if sample or last:
        import asyncio

        from satchel.cli.common.source_samples import check_files, check_topics
        from satchel.service.config.settings import Settings

        refused += asyncio.run(check_files(loaded, sample or ()))
        if last:
            settings = Settings.resolve(kafka=kafka, bus=bus, schema_registry=schema_registry)
            refused += asyncio.run(check_topics(loaded, settings, last))
    if refused:
        raise UsageError(f"{refused:,} of the events would go to the dead letters")


def _describe(campaign: "Campaign") -> list[str]:
    rounds = f"{campaign.horizon:,} rounds" if campaign.horizon else "no horizon"
    if campaign.period:
        rounds = f"budgets renew every {campaign.schedule} ({campaign.time_zone})"
    rewards = f"rewards from {campaign.min_reward:g} to {campaign.max_reward:g}"
    lines = [f"  {campaign.name}: {rounds}, {rewards}, a window of {campaign.window:g} s"]
    if campaign.assumed_reward is None:
        lines.append("  unknown rewards: a round that closes without a reward teaches only its cost")
    if rollout := campaign.rollout:
        whom = f"each {campaign.routed_by}" if campaign.routed_by else "each round by itself, as there is no subject,"
        guard = "" if rollout.max_loss is None else f"; it goes back at a loss of {100 * rollout.max_loss:g}%"
        lines.append(
            f"  rollout: {whom} goes to Satchel with a chance of {100 * rollout.share:g}%, or else gets "
            f"{rollout.baseline}, {rollout.baseline_spending}{guard}"
        )
    if campaign.must_act:
        lines.append("  must act: none is taken only where no allowed action fits")
    if campaign.open_actions:
        lines.append("  open actions: a context may offer actions that are not declared, with their own costs")
    for resource, budget in campaign.budgets.items():
        each = f", or {budget / campaign.horizon:.6g} a round" if campaign.horizon else " a period"
        lines.append(f"  budget {resource}: {budget:,.12g}{each}")
    lines += [f"  limit {name}: {_describe_limit(campaign, limit)}" for name, limit in campaign.limits.items()]
    if campaign.reserve == "expected":
        lines.append(
            f"  expected holds: each budget{' or account' * bool(campaign.limits)} may be passed, "
            f"with a chance of {100 * campaign.overshoot_risk:g}%"
        )
    for name, action in campaign.actions.items():
        costs = [f"{amount:.12g} {resource}" for resource, amount in action.cost.items()]
        costs += [f"up to {amount:.12g} {resource}" for resource, amount in action.max_cost.items()]
        lines.append(f"  action {name}: {', '.join(costs) or 'free'}{' (retired)' if action.retired else ''}")
    for name, source in campaign.sources.items():
        where = f", where {' '.join(source.where.split())}" if source.where else ""
        lines.append(f"  source {name}: {source.into} from {source.topic}, start {source.start}{where}")
    if objective := campaign.objective:
        floor = f", with a mean reward of at least {objective.reward_at_least}" * campaign.is_least_cost
        floor += " of the baseline group's" * objective.is_relative
        lines.append(f"  objective: {objective.kind} of {', '.join(objective.of or objective.target)}{floor}")
    for name, constraint in zip(campaign.constraint_names, campaign.constraints, strict=True):
        total = " ".join(f"{weight:+g} {quantity}" for quantity, weight in constraint.of.items())
        bounds = {"at least": constraint.at_least, "at most": constraint.at_most}
        limits = " and ".join(f"{side} {bound:g}" for side, bound in bounds.items() if bound is not None)
        lines.append(f"  constraint {name}: the mean of {total} is {limits}")
    if campaign.learner.solver != "barrier":
        lines.append(f"  solver {campaign.learner.solver}, with the oracle {campaign.learner.oracle_name}")
    if campaign.learner.solver == "paper" and campaign.budgets:
        lines.append(f"    {campaign.paper_constants()}")
    lines += [f"  note: {note}" for note in _advice(campaign)]
    return lines + [f"  warning: {caution}" for caution in campaign.cautions()]


def _advice(campaign: "Campaign") -> Iterator[str]:
    """For settings that are right for many campaigns, and costly for a promotion."""
    actions = [action for action in campaign.actions.values() if not action.retired]
    are_all_paid = all(any((action.cost | action.max_cost).values()) for action in actions)
    if are_all_paid and not (campaign.must_act or campaign.open_actions):
        yield (
            "none earns 0, so each action gets credit for all that follows it. If some customers buy anyway, declare "
            "a free action such as [actions.no_offer], report its rewards too, and set must_act = true"
        )
    has_free = any(not any((action.cost | action.max_cost).values()) for action in actions)
    if has_free and len(actions) > 1 and campaign.budgets and not campaign.must_act:
        yield "none can still be drawn beside the free action, and earns 0. If that action earns, set must_act = true"
    if campaign.is_least_cost and campaign.revise_within:
        yield (
            "rewards that come after the window count against reward_at_least until they come, and Satchel pays to "
            "make up for them. Set a window that most rewards meet"
        )
    if campaign.reserve != "expected" and campaign.window >= SLOW_WINDOW and any(each.max_cost for each in actions):
        yield (
            "a round holds its whole max_cost until it is billed or its window ends. If only successes are billed, "
            'as with vouchers, set reserve = "expected", or much of the budget may go unspent'
        )


def _describe_limit(campaign: "Campaign", limit: "Limit") -> str:
    period = campaign.schedule_of(limit)
    span = f"every {period} ({campaign.time_zone})" if period else "over the horizon"
    if limit.rolling:
        span = f"in any {limit.rolling}"
    each = f" for each {limit.per}" if limit.per else ""
    listed = [f"{key!r} {amount:,.12g}" for key, amount in limit.amounts.items()]
    if len(listed) > MAX_LISTED_KEYS:
        listed[MAX_LISTED_KEYS:] = [f"and {len(listed) - MAX_LISTED_KEYS:,} more"]
    return f"{limit.amount:,.12g} {limit.resource}{each}, {span}" + (f"; but {', '.join(listed)}" if listed else "")


def _check_events(campaign: "Campaign", kind: str, path: Path | None) -> int:
    from satchel.cli.common.event_checks import EventChecker
    from satchel.offline.feature_kinds import rich_kinds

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
    if kinds := rich_kinds(checker.sample):
        print(printable(f"  features: {', '.join(f'{name} is {read_as}' for name, read_as in kinds.items())}"))
    if checker.actionless:
        typer.echo(f"warning: {checker.actionless:,} of the contexts offer no action, and will get none", err=True)
    if checker.costless:
        typer.echo(
            f"warning: {checker.costless:,} of the contexts offer an open action with no cost or max_cost, "
            "which no budget or limit can hold back",
            err=True,
        )
    for name, count in checker.keyless.items():
        typer.echo(
            f"warning: limits.{name}: {count:,} of the contexts lack the feature {campaign.limits[name].per!r}, "
            "and share one account",
            err=True,
        )
    return checker.refused
