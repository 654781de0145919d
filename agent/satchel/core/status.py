"""A campaign's figures at one moment."""

from pydantic import BaseModel, ConfigDict

from satchel.contract.amounts import from_units
from satchel.core.shard import Shard
from satchel.learning.mixture import Mixture


class Status(BaseModel):
    """Amounts are by resource, in natural units. docs/library.md explains each field."""

    model_config = ConfigDict(frozen=True)

    campaign: str
    rounds: int
    horizon: int | None
    policy: int
    reward: float
    regret_estimate: float
    budgets: dict[str, float]
    spent: dict[str, float]
    reserved: dict[str, float]
    prices: dict[str, float]
    burn_ratio: dict[str, float]
    overruns: dict[str, int]
    decisions: dict[str, int]
    open_windows: int
    expired_windows: int
    outcomes: int
    waiting_outcomes: int
    repeated_contexts: int
    repeated_outcomes: int
    late_rewards: int
    late_costs: int
    orphan_outcomes: int
    values: dict[str, float]
    objective: float
    constraint_slack: dict[str, float]
    constraints_infeasible: bool
    support_size: int
    oracle_calls: int


def status_of(shard: Shard) -> Status:
    campaign, join, ledger, goal = shard.campaign, shard.join, shard.ledger, shard.problem.goal
    totals, policy, pace = join.totals, shard.policy, shard.pace
    # Rounds past the horizon could earn nothing, so they are in no mean.
    rounds = min(shard.rounds, campaign.horizon or shard.rounds) - len(join.open)
    mean = join.closed_sums(goal.names) / max(rounds, 1)
    objective = goal.value(mean)
    return Status(
        campaign=campaign.name,
        rounds=shard.rounds,
        horizon=campaign.horizon,
        policy=shard.policies,
        reward=totals.earned,
        regret_estimate=0.0 if policy.best is None else rounds * (policy.best - objective),
        budgets=campaign.budgets,
        spent={name: from_units(units) for name, units in ledger.spent.items()},
        reserved={name: from_units(units) for name, units in ledger.reserved.items()},
        prices=dict(zip(campaign.budgets, pace.steering.prices, strict=False)),
        burn_ratio=dict(zip(campaign.budgets, pace.burn, strict=False)),
        overruns=ledger.overruns,
        decisions=dict(zip(shard.names, totals.turns, strict=True)),
        open_windows=len(join.open),
        expired_windows=totals.expired_windows,
        outcomes=totals.outcomes,
        waiting_outcomes=join.waiting_outcomes,
        repeated_contexts=shard.repeated_contexts,
        repeated_outcomes=totals.repeated_outcomes,
        late_rewards=totals.late_rewards,
        late_costs=totals.late_costs,
        orphan_outcomes=totals.orphans,
        values={name: totals.closed_sums.get(name, 0.0) for name in campaign.values},
        objective=objective,
        constraint_slack=goal.slack(mean),
        constraints_infeasible=policy.infeasible,
        support_size=sum(weight > 0 for weight in pace.steering.mix),
        oracle_calls=policy.rule.oracle_calls if isinstance(policy.rule, Mixture) else 0,
    )
