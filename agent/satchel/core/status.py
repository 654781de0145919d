"""A campaign's figures at one moment."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict

from satchel.contract.campaign.definition import NO_ACTION
from satchel.contract.events import Lift, Standing
from satchel.core.limit_status import AccountStatus, LimitTotals, limit_status
from satchel.core.rollout_status import RolloutStatus, rollout_status
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import (
    PageReport,
    ShardReport,
    keyed_pages,
    report_of,
    spending_of,
    summed,
    summed_amounts,
)
from satchel.core.stuck import stuck_causes


class Status(BaseModel):
    """Amounts are by resource, in natural units. docs/reference/library.md explains each field."""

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
    cancelled: int
    unrated: int = 0  # a shard of an earlier release reports neither of these two
    dropped_contexts: int = 0
    too_many_accounts: int
    limits: list[AccountStatus]
    limit_totals: dict[str, LimitTotals]
    stuck: dict[str, str]
    rated: int = 0
    unattributed_outcomes: int = 0
    revised_rewards: int = 0
    corrected_overruns: dict[str, int] = {}
    share: float = 1.0
    lift: dict[str, Lift] = {}
    rollout: RolloutStatus | None = None


def status_of(
    shard: Shard,
    reports: Sequence[ShardReport] = (),
    keyed: Sequence[PageReport] = (),
    is_live: bool = False,
    bank: Bank | None = None,
) -> Status:
    """The sum over the shards that these reports come from, or else the figures of `shard` alone.

    Among several shards, the accounts by key are those in `keyed` or in the `bank`.
    `is_live` is as in `stuck_causes`.
    """
    campaign, goal = shard.campaign, shard.problem.goal
    rankings = {book.cap: book.ranking for book in shard.ledger.keyed} if shard.shards == 1 else {}
    if bank and shard.shards > 1:
        rankings = bank.rankings(shard)
    if not reports:
        reports, keyed = [report_of(shard)], [] if rankings else keyed_pages(shard)
    rounds = sum(report.scored_rounds for report in reports)
    sums = np.array([sum(report.closed_sums.get(name, 0.0) for report in reports) for name in goal.names])
    mean = sums / max(rounds, 1)
    objective = goal.value(mean)
    period, played = max(report.period for report in reports), sum(report.rounds for report in reports)
    current, budgets = [report for report in reports if report.period == period], shard.budget.budgets
    pages = [page for report in reports for page in report.pages]
    limits, limit_totals = limit_status(shard, [*pages, *keyed], rankings, summed(report.masked for report in reports))
    assessment = shard.policy.assess(rounds)
    ceiling = rounds * goal.highest[0] if goal.is_reward and not campaign.episode else np.inf
    low, regret, high = (
        None if best is None else min(best, ceiling) - rounds * objective for best in assessment.optimum
    )
    if any(report.counts.get("unrated") for report in reports) and not any(each.streaks.rewards for each in reports):
        low = regret = high = None  # with no rating at all, the model holds only its prior
    lift, rollout = rollout_status(shard, reports)
    return Status(
        campaign=campaign.name,
        rounds=played,
        horizon=campaign.horizon,
        period_start=period if campaign.period and shard.now else None,
        period_end=shard.ledger.periods.page.end if campaign.period and shard.now else None,
        paused=shard.budget.state.paused,
        changes=assessment.changes,
        policy=max(report.policy for report in reports),
        reward=sum(report.reward for report in reports),
        regret_estimate=regret or 0.0,
        regret_low=None if shard.ledger.keyed else low,  # the best policy is estimated without the keyed limits
        regret_high=high,
        budgets=budgets,
        previous_spent=summed_amounts(report.previous_spent for report in current),
        total_spent=summed_amounts(report.total_spent for report in reports),
        **spending_of(shard, reports)._asdict(),
        overruns=summed(report.overruns for report in reports),
        corrected_overruns=summed(report.corrected for report in reports),
        decisions=summed(report.decisions for report in reports),
        **summed(report.counts for report in reports),
        values={name: sums[goal.names.index(name)] for name in campaign.values},
        objective=objective,
        constraint_slack=goal.slack(mean, lift.get("reward")),
        constraints_infeasible=assessment.infeasible,
        support_size=sum(weight > 0 for weight in shard.pacer.duals.member_weights),
        oracle_calls=assessment.oracle_calls,
        limits=limits,
        limit_totals=limit_totals,
        stuck=stuck_causes(shard, reports, is_live),
        rated=_rated(shard, reports),
        share=shard.budget.split.share,
        lift=lift,
        rollout=rollout,
    )


def _rated(shard: Shard, reports: Sequence[ShardReport]) -> int:
    if shard.campaign.assumed_reward is None:
        return sum(report.streaks.rewards for report in reports)
    return sum(report.rounds - report.decisions[NO_ACTION] - report.counts["cancelled"] for report in reports)


def standing_of(status: Status, time: float) -> Standing:
    kept = status.model_dump(include={"rounds", "budgets", "prices", "regret_low", "regret_high", "share", "lift"})
    return Standing(time=time, regret=status.regret_estimate, **kept)
