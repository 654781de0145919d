"""Shares a campaign's budgets among its shards. Shard 0 keeps the bank.

Each shard has a ceiling: the most that it can believe it may spend. The ceilings never add up to more than a budget.
A grant raises a ceiling as soon as it is made. It lowers one only once the shard's report confirms the grant, so money
is given up in one commit and granted to another shard in a later one.
"""

import math
from collections.abc import Mapping, Sequence

import msgspec

from satchel.contract.amounts import Units, as_text, from_text, from_units
from satchel.contract.periods import calendar_of
from satchel.core.budget.grant import Grant
from satchel.core.budget.state import BudgetState
from satchel.core.pacing.traffic import TrafficForecast
from satchel.core.shard import Shard
from satchel.core.sharding.report import ShardReport

# A shard's share of the traffic is averaged over at least this long, and at least this many rounds for each shard.
TRAFFIC_SECONDS = 2.0
TRAFFIC_ROUNDS = 100
EVEN_SHARE = 0.05  # this share of what is left goes to all shards alike, so that a quiet one can still act
MIN_PACED_ROUNDS = 200  # over fewer rounds, a shard's prices would chase its own noise


class Allocation(msgspec.Struct):
    """What the bank knows of one shard."""

    opening: Units  # the limits that the shard begins a period with, as far as is known
    ceiling: Units  # in the bank's current period
    traffic: float = 0.0  # its recent rounds, faded by age
    report: ShardReport | None = None  # the last one received
    grant: Grant | None = None  # the last one made

    @property
    def serial(self) -> int:
        return self.grant.serial if self.grant else 0

    @property
    def is_confirmed(self) -> bool:
        return self.report is not None and self.report.grant_serial == self.serial


def _highest(*amounts: Mapping[str, int]) -> dict[str, int]:
    return {resource: max(each[resource] for each in amounts) for resource in amounts[0]}


def _expected_use(report: ShardReport) -> list[float]:
    pairs = zip(report.spent.values(), report.expected_cost, strict=True)
    return [from_units(int(spent)) + expected for spent, expected in pairs]


class Bank(msgspec.Struct):
    """In every method, `home` is shard 0. Its time, period and budgets are the bank's."""

    allocations: list[Allocation]  # by shard
    period: float = 0.0  # its start
    noted_at: float = 0.0
    traffic: TrafficForecast = msgspec.field(default_factory=TrafficForecast)
    period_rounds_left: float = 1.0

    @classmethod
    def open(cls, home: Shard) -> "Bank":
        opening = as_text(home.ledger.limit)
        return cls([Allocation(opening, opening) for _ in range(home.shards)])

    @property
    def reports(self) -> list[ShardReport]:
        return [allocation.report for allocation in self.allocations if allocation.report]

    def note_reports(self, home: Shard, reports: Sequence[ShardReport]) -> None:
        is_new_period, self.period = home.ledger.start != self.period, home.ledger.start
        if is_new_period:
            for allocation in self.allocations:
                current = self._current_report(allocation)
                allocation.ceiling = current.limit if current else allocation.opening
        new_rounds = [0] * len(self.allocations)
        for report in reports:
            allocation = self.allocations[report.shard]
            new_rounds[report.shard] += report.rounds - (allocation.report.rounds if allocation.report else 0)
            allocation.report, allocation.opening = report, report.opening
            if report.period == self.period:
                higher = as_text(_highest(from_text(allocation.ceiling), from_text(report.limit)))
                allocation.ceiling = report.limit if allocation.is_confirmed else higher
        self._note_traffic(home, new_rounds, is_new_period)

    def record_grant(self, number: int, grant: Grant) -> None:
        allocation = self.allocations[number]
        if grant.period == self.period:
            allocation.ceiling = as_text(_highest(from_text(allocation.ceiling), from_text(grant.limit)))
        allocation.grant = grant

    def plan_grants(self, home: Shard) -> dict[int, Grant]:
        """By shard: a grant for each one that has confirmed its last, and needs other limits or a newer policy."""
        campaign, state, shares = home.campaign, home.budget.state, self._traffic_shares()
        limits, grants = self._limits(home, shares), {}
        to_horizon = campaign.horizon and max(campaign.horizon - sum(report.rounds for report in self.reports), 0)
        rounds_left = self.period_rounds_left if campaign.period else to_horizon
        reports = map(self._current_report, self.allocations)
        used = [_expected_use(report) if report else [0.0] * len(limits[0]) for report in reports]
        budgets = (campaign.limits | state.budgets).values()
        available = [max(budget - sum(by_shard), 0) for budget, *by_shard in zip(budgets, *used, strict=True)]
        for number, allocation in enumerate(self.allocations):
            if allocation.report and allocation.is_confirmed:
                rounds = allocation.report.rounds
                share = min(max(shares[number], MIN_PACED_ROUNDS / (rounds_left or 1)), 1)
                grant = Grant(
                    serial=allocation.serial,
                    campaign_budgets=state.budgets,
                    paused=state.paused,
                    period=self.period,
                    limit=as_text(limits[number]),
                    paced_budgets=[own + share * left for own, left in zip(used[number], available, strict=True)],
                    paced_horizon=None if rounds_left is None else rounds + share * rounds_left,
                    last_round=None if to_horizon is None else rounds + to_horizon,
                )
                if grant != allocation.grant or allocation.report.policy < home.policy.number:
                    grants[number] = msgspec.structs.replace(grant, serial=allocation.serial + 1)
            elif allocation.grant and allocation.grant.paused != state.paused:
                # A pause moves no money, so it need not wait for the last grant to be confirmed.
                serial = allocation.serial + 1
                grants[number] = msgspec.structs.replace(allocation.grant, serial=serial, paused=state.paused)
        return grants

    def _current_report(self, allocation: Allocation) -> ShardReport | None:
        return allocation.report if allocation.report and allocation.report.period == self.period else None

    def _note_traffic(self, home: Shard, new_rounds: list[int], is_new_period: bool) -> None:
        if total := sum(new_rounds):
            age = min((home.now - self.noted_at) / TRAFFIC_SECONDS, total / TRAFFIC_ROUNDS / len(new_rounds))
            self.noted_at = home.now
            for allocation, rounds in zip(self.allocations, new_rounds, strict=True):
                allocation.traffic = allocation.traffic * math.exp(-age) + rounds
        if home.campaign.period and (total or is_new_period):
            calendar = calendar_of(home.campaign.period, home.campaign.time_zone)
            if total:
                self.traffic.note(calendar, home.now, total)
            self.period_rounds_left = self.traffic.rounds_until(calendar, home.now, home.budget.state.period_end, 1)

    def _traffic_shares(self) -> list[float]:
        total, even = sum(allocation.traffic for allocation in self.allocations), 1 / len(self.allocations)
        if not total:
            return [even / 2] * len(self.allocations)  # the other half waits to see where the traffic is
        return [EVEN_SHARE * even + (1 - EVEN_SHARE) * allocation.traffic / total for allocation in self.allocations]

    def _used_and_ceiling(self, home: Shard, allocation: Allocation) -> tuple[dict[str, int], dict[str, int]]:
        ceiling = from_text(allocation.ceiling)
        if report := self._current_report(allocation):
            return {name: int(spent) + int(report.reserved[name]) for name, spent in report.spent.items()}, ceiling
        # The shard has yet to begin this period, and will open it by whichever budgets it has heard of by then.
        heard = [home.budget.state.budgets, *([allocation.grant.campaign_budgets] if allocation.grant else [])]
        openings = (BudgetState(budgets).opening_limits(home.campaign, home.shards) for budgets in heard)
        return dict.fromkeys(ceiling, 0), _highest(ceiling, from_text(allocation.opening), *openings)

    def _limits(self, home: Shard, shares: list[float]) -> list[dict[str, int]]:
        """By shard and resource. The busiest shards come first, and get at least enough for any one action.

        Near a budget's end, an even split could leave every shard with too little to buy anything.
        """
        used, ceilings = zip(*(self._used_and_ceiling(home, each) for each in self.allocations), strict=True)
        limits: list[dict[str, int]] = [{} for _ in self.allocations]
        for resource, budget in home.budget.state.limits(home.campaign).items():
            highest_cost = max(terms.needed.get(resource, 0) for terms in home.ledger.terms)
            claimed = [max(ceiling[resource], use[resource]) for ceiling, use in zip(ceilings, used, strict=True)]
            unclaimed, unused = budget - sum(claimed), max(budget - sum(use[resource] for use in used), 0)
            to_share = unused
            for number in sorted(range(len(shares)), key=lambda number: -shares[number]):
                part = min(max(int(shares[number] * unused), highest_cost), to_share)
                to_share -= part
                # A limit rises only into what no other shard has a claim on, even after an overrun.
                most = max(ceilings[number][resource], claimed[number] + unclaimed)
                limits[number][resource] = limit = min(used[number][resource] + part, most)
                if self.allocations[number].is_confirmed:
                    unclaimed -= max(limit - claimed[number], 0)
        return limits
