"""What a shard is to spend, and over how many rounds. It follows from the campaign, control events and grants."""

import math

import msgspec
import numpy as np

from satchel.contract.amounts import to_units
from satchel.contract.campaign.definition import Campaign
from satchel.contract.periods import calendar_of
from satchel.core.budget.grant import Grant, opening_limits
from satchel.core.pacing.pacer import Allowance
from satchel.core.pacing.traffic import TrafficForecast

RENEWALS_A_PERIOD = 100  # prices are renewed at least this often, however few rounds a period has


class BudgetState(msgspec.Struct):
    budgets: dict[str, float]  # the whole campaign's, after any control event
    paused: bool = False
    grant_serial: int = 0  # of the last grant received
    grant: Grant | None = None  # that grant, if it is for this period
    period_end: float = math.inf
    first_round: int = 0  # the number of this period's first round
    traffic: TrafficForecast = msgspec.field(default_factory=TrafficForecast)

    def limits(self, campaign: Campaign) -> dict[str, int]:
        return {resource: to_units(amount) for resource, amount in (campaign.limits | self.budgets).items()}

    def opening_limits(self, campaign: Campaign, shards: int) -> dict[str, int]:
        return opening_limits(self.limits(campaign), shards)

    def last_round(self, campaign: Campaign) -> int | None:
        return self.grant.last_round if self.grant else campaign.horizon

    def allowance(self, campaign: Campaign, shards: int, rounds: int, arriving: int, now: float) -> Allowance:
        """What to pace by, after `rounds` rounds and with `arriving` more in hand."""
        budgets = np.array(list((campaign.limits | self.budgets).values())) / shards
        horizon, stale_at = campaign.horizon and campaign.horizon / shards, math.inf
        if campaign.period:
            calendar = calendar_of(campaign.period, campaign.time_zone)
            horizon = rounds + self.traffic.rounds_until(calendar, now, self.period_end, arriving)
            stale_at = now + min(calendar.usual_seconds / RENEWALS_A_PERIOD, (self.period_end - now) / 5)
        if self.grant:
            budgets, horizon = np.array(self.grant.paced_budgets), self.grant.paced_horizon
        return Allowance(budgets, horizon, self.first_round, stale_at)
