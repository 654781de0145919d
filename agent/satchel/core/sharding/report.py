"""One shard's figures, in a form that adds up over shards exactly."""

import msgspec

from satchel.contract.amounts import Units, as_text
from satchel.core.shard import Shard


class ShardReport(msgspec.Struct, frozen=True):
    shard: int
    grant_serial: int  # of the last grant received
    policy: int  # the number of the one being served
    period: float  # its start
    opening: Units  # the limits that it would begin the next period with
    limit: Units
    spent: Units
    reserved: Units
    previous_spent: Units
    total_spent: Units
    # The next three are by resource, in the campaign's order.
    expected_cost: list[float]  # how much of what is reserved will be spent
    prices: list[float]
    burn: list[float]
    progress: float
    rounds: int
    scored_rounds: int  # the closed rounds, less those decided while paused or past the horizon
    closed_sums: list[float]  # by quantity
    reward: float
    overruns: dict[str, int]
    decisions: dict[str, int]
    counts: dict[str, int]  # by their names in Status


def report_of(shard: Shard) -> ShardReport:
    join, ledger, totals = shard.join, shard.ledger, shard.join.totals
    counts = {
        "open_windows": len(join.open),
        "expired_windows": totals.expired_windows,
        "outcomes": totals.outcomes,
        "waiting_outcomes": join.early.count,
        "repeated_contexts": shard.counts.repeated_contexts,
        "exploring_decisions": shard.counts.exploring,
        "repeated_outcomes": totals.repeated_outcomes,
        "late_rewards": totals.late_rewards,
        "late_costs": totals.late_costs,
        "orphan_outcomes": totals.orphans,
    }
    return ShardReport(
        shard=shard.number,
        grant_serial=shard.budget.state.grant_serial,
        policy=shard.policy.number,
        period=ledger.start,
        opening=as_text(shard.budget.state.opening_limits(shard.campaign, shard.shards)),
        limit=as_text(ledger.limit),
        spent=as_text(ledger.spent),
        reserved=as_text(shard.holds.reserved()),
        previous_spent=as_text(shard.budget.ledgers.previous.spent),
        total_spent=as_text(
            {name: sum(each.spent[name] for each in shard.budget.ledgers.every) for name in ledger.spent}
        ),
        expected_cost=shard.expected_cost().tolist(),
        prices=shard.pacer.duals.prices,
        burn=shard.pacer.burn,
        progress=shard.pacer.progress,
        rounds=shard.rounds,
        scored_rounds=shard.rounds - shard.counts.idle - len(join.open),
        closed_sums=totals.closed_outcomes(shard.problem.goal.names).tolist(),
        reward=totals.earned,
        overruns={name: sum(each.overruns[name] for each in shard.budget.ledgers.every) for name in ledger.spent},
        decisions=dict(zip(shard.names, totals.decisions, strict=True)),
        counts=counts,
    )
