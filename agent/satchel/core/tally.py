"""One shard's figures, in a form that adds up over shards exactly."""

import msgspec

from satchel.contract.amounts import Units, as_text
from satchel.core.shard import Shard


class Tally(msgspec.Struct, frozen=True):
    shard: int
    grant: int  # the serial of the last one taken
    policy: int
    period: float  # its start
    opening: Units  # what it would begin the next with
    limit: Units
    spent: Units
    reserved: Units
    previous_spent: Units
    total_spent: Units
    # By resource, in the campaign's order:
    expected: list[float]  # of what is reserved, how much will be spent
    prices: list[float]
    burn: list[float]
    progress: float
    rounds: int
    in_horizon: int  # the closed rounds but for those while paused or past the horizon
    closed_sums: list[float]  # by quantity
    reward: float
    overruns: dict[str, int]
    decisions: dict[str, int]
    counts: dict[str, int]  # by their names in Status


def tally_of(shard: Shard) -> Tally:
    join, ledger, totals = shard.join, shard.ledger, shard.join.totals
    counts = {
        "open_windows": len(join.open),
        "expired_windows": totals.expired_windows,
        "outcomes": totals.outcomes,
        "waiting_outcomes": join.waiting_outcomes,
        "repeated_contexts": shard.counts.repeated_contexts,
        "exploring_decisions": shard.counts.exploring,
        "repeated_outcomes": totals.repeated_outcomes,
        "late_rewards": totals.late_rewards,
        "late_costs": totals.late_costs,
        "orphan_outcomes": totals.orphans,
    }
    return Tally(
        shard=shard.number,
        grant=shard.mandate.serial,
        policy=shard.policy.number,
        period=ledger.start,
        opening=as_text(shard.mandate.opening(shard.campaign, shard.shards)),
        limit=as_text(ledger.limit),
        spent=as_text(ledger.spent),
        reserved=as_text(shard.reserved()),
        previous_spent=as_text(shard.books.previous.spent),
        total_spent=as_text({name: sum(own.spent[name] for own in shard.books.every) for name in ledger.spent}),
        expected=shard.expected_cost().tolist(),
        prices=shard.pace.steering.prices,
        burn=shard.pace.burn,
        progress=shard.pace.progress,
        rounds=shard.rounds,
        in_horizon=shard.rounds - shard.counts.idle - len(join.open),
        closed_sums=join.closed_sums(shard.problem.goal.names).tolist(),
        reward=totals.earned,
        overruns={name: sum(own.overruns[name] for own in shard.books.every) for name in ledger.spent},
        decisions=dict(zip(shard.names, totals.turns, strict=True)),
        counts=counts,
    )
