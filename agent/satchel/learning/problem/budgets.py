"""A campaign's budgets as rates: what a round may spend on average."""

from dataclasses import dataclass, replace

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.contract.periods import Calendar
from satchel.learning.arrays import Bools, Floats
from satchel.learning.problem.costs import CostTable


@dataclass(frozen=True)
class Budgets:
    """Every array has the shape (resources,)."""

    amounts: Floats  # the paper's B
    rates: Floats  # the paper's B/T
    can_bind: Bools  # whether the resource has a budget and some action uses it
    scales: Floats  # factors into the paper's units, where all budgets are equal and no action costs more than 1
    horizon: int | None
    volume: float  # the rounds that the amounts must last: the horizon, or what a period is expected to bring
    period_seconds: float  # 0 where the budgets do not renew

    @classmethod
    def of(cls, campaign: Campaign, costs: CostTable) -> "Budgets":
        amounts = np.array(list(campaign.limits.values()), float)
        highest_cost = (costs.fixed + costs.max).max(axis=0)
        can_bind = (np.arange(len(amounts)) < len(campaign.budgets)) & (highest_cost > 0)
        if smallest_budget := campaign.paper_constants().budget:
            scales = smallest_budget / np.maximum(amounts, 1e-300)
        else:
            scales = 1 / np.maximum(highest_cost, 1e-300)
        return cls(
            amounts=amounts,
            rates=amounts / (campaign.horizon or 1),
            can_bind=can_bind,
            scales=np.where(can_bind, scales, 0),
            horizon=campaign.horizon,
            volume=float(campaign.horizon or 0),
            period_seconds=Calendar(campaign.period, campaign.time_zone).usual_seconds if campaign.period else 0.0,
        )

    def spread_over(self, volume: float) -> "Budgets":
        return replace(self, volume=volume, rates=self.amounts / volume)
