"""A campaign's budgets and campaign-wide limits as rates: what a round may spend on average."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import Limit
from satchel.contract.periods import calendar_of
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.costs import CostTable


def _is_below_the_budget(campaign: Campaign, limit: Limit) -> bool:
    """Any other limit sets no rate, and must not change the period that the learner plans for."""
    periods, schedule = 1, campaign.schedule_of(limit)
    if campaign.period and schedule:
        own, other = (calendar_of(each, campaign.time_zone).usual_seconds for each in (schedule, campaign.period))
        periods = math.ceil(own / other)
    return limit.amount < periods * campaign.resources[limit.resource]


@dataclass(frozen=True)
class Budgets:
    # These three have the shape (caps,). The budgets come first, by resource, and then the limits that have no keys.
    amounts: Floats  # the paper's B
    resources: Ints
    seconds: Floats  # the length of the period, or 0 for the horizon
    can_bind: Bools  # (resources,)
    scales: Floats  # (resources,): factors into the paper's units, where all budgets are equal and no cost passes 1
    horizon: int | None
    period_rounds: float = 1.0  # the rounds expected in `period_seconds`

    @classmethod
    def of(cls, campaign: Campaign, costs: CostTable) -> "Budgets":
        names = list(campaign.resources)
        caps = [(amount, name, campaign.period) for name, amount in campaign.resources.items()]
        limits = [each for each in campaign.limits.values() if not each.per and _is_below_the_budget(campaign, each)]
        caps += [(each.amount, each.resource, campaign.schedule_of(each)) for each in limits]
        amounts = np.array([amount for amount, _, _ in caps], float)
        resources = np.array([names.index(name) for _, name, _ in caps], int)
        seconds = [calendar_of(period, campaign.time_zone).usual_seconds if period else 0.0 for _, _, period in caps]
        smallest = np.full(len(names), MAX_AMOUNT)
        np.minimum.at(smallest, resources, amounts)
        can_bind = smallest < MAX_AMOUNT
        highest_cost = (costs.fixed + costs.max).max(axis=0)
        in_highest_costs = (smallest / np.where(highest_cost > 0, highest_cost, np.nan))[can_bind]
        # Where only contexts give costs, a whole amount is the highest that a cost can be.
        paper_budget = float(np.nanmin(np.r_[in_highest_costs, np.inf]))
        scales = (paper_budget if 0 < paper_budget < np.inf else campaign.horizon or 1) / np.maximum(smallest, 1e-300)
        return cls(amounts, resources, np.array(seconds), can_bind, np.where(can_bind, scales, 0), campaign.horizon)

    @property
    def period_seconds(self) -> float:
        """Of the longest period; 0 where nothing renews."""
        return float(self.seconds.max(initial=0))

    @property
    def volume(self) -> float:
        """The rounds that the money must last."""
        return self.horizon or (self.period_rounds if self.period_seconds else 0.0)

    @cached_property
    def rates(self) -> Floats:
        """Shape (resources,): the paper's B/T, by each resource's tightest cap."""
        rounds = np.where(self.seconds > 0, self.period_rounds * self.seconds / (self.period_seconds or 1), 0)
        rounds = np.minimum(rounds, self.horizon or np.inf)  # no period outlasts the campaign
        rates = np.full(len(self.can_bind), np.inf)
        np.minimum.at(rates, self.resources, self.amounts / np.where(rounds > 0, rounds, self.horizon or 1))
        return rates

    def spread_over(self, volume: float) -> "Budgets":
        return replace(self, period_rounds=volume)
