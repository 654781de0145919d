"""One shard's figures, in a form that adds up over shards exactly."""

import msgspec

from satchel.contract.amounts import Units, as_text
from satchel.core.shard import Shard


class Tally(msgspec.Struct, frozen=True):
    shard: int
    grant: int  # the serial of the last one taken
    policy: int
    limit: Units
    spent: Units
    reserved: Units
    # By resource, in the campaign's order:
    expected: list[float]  # of what is reserved, how much will be spent
    prices: list[float]
    burn: list[float]
    rounds: int
    in_horizon: int  # the closed rounds that came before the horizon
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
        "repeated_contexts": shard.repeated_contexts,
        "repeated_outcomes": totals.repeated_outcomes,
        "late_rewards": totals.late_rewards,
        "late_costs": totals.late_costs,
        "orphan_outcomes": totals.orphans,
    }
    return Tally(
        shard=shard.number,
        grant=shard.grant.serial if shard.grant else 0,
        policy=shard.policy.number,
        limit=as_text(ledger.limit),
        spent=as_text(ledger.spent),
        reserved=as_text(ledger.reserved),
        expected=(totals.unreported[:-1] @ shard.policy.mean_learned_cost).tolist(),
        prices=shard.pace.steering.prices,
        burn=shard.pace.burn,
        rounds=shard.rounds,
        in_horizon=shard.rounds - shard.past_horizon - len(join.open),
        closed_sums=join.closed_sums(shard.problem.goal.names).tolist(),
        reward=totals.earned,
        overruns=dict(ledger.overruns),
        decisions=dict(zip(shard.names, totals.turns, strict=True)),
        counts=counts,
    )
