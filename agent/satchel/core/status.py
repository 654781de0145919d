"""A campaign's figures at one moment."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict

from satchel.contract.amounts import Units, from_text, from_units
from satchel.contract.events import Standing
from satchel.core.shard import Shard
from satchel.core.tally import Tally, tally_of
from satchel.learning.mixture import Mixture


class Status(BaseModel):
    """Amounts are by resource, in natural units. docs/library.md explains each field."""

    model_config = ConfigDict(frozen=True)

    campaign: str
    rounds: int
    horizon: int | None
    period_start: float | None
    period_end: float | None
    paused: bool
    policy: int
    changes: int
    reward: float
    regret_estimate: float
    regret_low: float | None
    regret_high: float | None
    budgets: dict[str, float]
    spent: dict[str, float]
    reserved: dict[str, float]
    even_pace: dict[str, float]
    previous_spent: dict[str, float]
    total_spent: dict[str, float]
    prices: dict[str, float]
    burn_ratio: dict[str, float]
    overruns: dict[str, int]
    decisions: dict[str, int]
    exploring_decisions: int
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


def _summed(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for more in counts:
        total.update(more)
    return dict(total)


def _amounts(books: Iterable[Units]) -> dict[str, float]:
    return {resource: from_units(units) for resource, units in _summed(map(from_text, books)).items()}


def status_of(shard: Shard, tallies: Sequence[Tally] = ()) -> Status:
    """Of the shards that these tallies come from, or else of `shard` alone."""
    campaign, goal, policy = shard.campaign, shard.problem.goal, shard.policy
    tallies = tallies or [tally_of(shard)]
    rounds, sums = sum(tally.in_horizon for tally in tallies), np.sum([tally.closed_sums for tally in tallies], axis=0)
    mean = sums / max(rounds, 1)
    objective = goal.value(mean)
    weights = np.array([tally.rounds + 1e-9 for tally in tallies])
    weights /= weights.sum()
    period, played = max(tally.period for tally in tallies), sum(tally.rounds for tally in tallies)
    current, budgets = [tally for tally in tallies if tally.period == period], shard.mandate.budgets
    progress = (
        min(played / campaign.horizon, 1) if campaign.horizon else weights @ [tally.progress for tally in tallies]
    )
    in_sample = None if policy.best is None else policy.regret.in_sample(rounds, policy.best)
    optimum = policy.regret.optimum(rounds) or (None, in_sample, None)
    ceiling = rounds * goal.highest[0] if goal.is_reward else np.inf
    low, regret, high = (None if best is None else min(best, ceiling) - rounds * objective for best in optimum)
    return Status(
        campaign=campaign.name,
        rounds=played,
        horizon=campaign.horizon,
        period_start=period if campaign.period and shard.now else None,
        period_end=shard.mandate.period_end if campaign.period and shard.now else None,
        paused=shard.mandate.paused,
        changes=policy.changes,
        policy=max(tally.policy for tally in tallies),
        reward=sum(tally.reward for tally in tallies),
        regret_estimate=regret or 0.0,
        regret_low=low,
        regret_high=high,
        budgets=budgets,
        spent=_amounts(tally.spent for tally in current),
        reserved=_amounts(tally.reserved for tally in current),
        even_pace={name: progress * budget for name, budget in budgets.items()},
        previous_spent=_amounts(tally.previous_spent for tally in current),
        total_spent=_amounts(tally.total_spent for tally in tallies),
        prices=dict(zip(campaign.budgets, weights @ [tally.prices for tally in tallies], strict=False)),
        burn_ratio=dict(zip(campaign.budgets, weights @ [tally.burn for tally in tallies], strict=False)),
        overruns=_summed(tally.overruns for tally in tallies),
        decisions=_summed(tally.decisions for tally in tallies),
        **_summed(tally.counts for tally in tallies),
        values={name: sums[goal.names.index(name)] for name in campaign.values},
        objective=objective,
        constraint_slack=goal.slack(mean),
        constraints_infeasible=policy.infeasible,
        support_size=sum(weight > 0 for weight in shard.pace.steering.mix),
        oracle_calls=policy.rule.oracle_calls if isinstance(policy.rule, Mixture) else 0,
    )


def standing_of(status: Status, time: float) -> Standing:
    kept = status.model_dump(include={"rounds", "budgets", "prices", "regret_low", "regret_high"})
    return Standing(time=time, regret=status.regret_estimate, **kept)
