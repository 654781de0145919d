"""What a shard is to spend, and over how many rounds: from the campaign, the operator's orders and its grants."""

import math
from functools import lru_cache

import msgspec
import numpy as np

from satchel.contract.amounts import to_units
from satchel.contract.campaign import Campaign
from satchel.contract.periods import Calendar
from satchel.core.grant import Grant, opening
from satchel.core.pacer import Outlook
from satchel.core.traffic import Traffic

RENEWALS_A_PERIOD = 100  # at least, however few its rounds

calendar_of = lru_cache(maxsize=64)(Calendar)


class Order(msgspec.Struct, omit_defaults=True):
    """A checked control event."""

    budgets: dict[str, float] = {}
    paused: bool | None = None


class Mandate(msgspec.Struct):
    budgets: dict[str, float]  # the whole campaign's, as they are in force
    paused: bool = False
    serial: int = 0  # of the last grant
    grant: Grant | None = None  # if that is for this period
    period_end: float = math.inf
    first_round: int = 0  # of the period
    traffic: Traffic = msgspec.field(default_factory=Traffic)

    def limits(self, campaign: Campaign) -> dict[str, int]:
        return {resource: to_units(amount) for resource, amount in (campaign.limits | self.budgets).items()}

    def opening(self, campaign: Campaign, shards: int) -> dict[str, int]:
        return opening(self.limits(campaign), shards)

    def last_round(self, campaign: Campaign) -> int | None:
        return self.grant.last_round if self.grant else campaign.horizon

    def outlook(self, campaign: Campaign, shards: int, rounds: int, arriving: int, now: float) -> Outlook:
        budgets = np.array(list((campaign.limits | self.budgets).values())) / shards
        horizon, stale_at = campaign.horizon and campaign.horizon / shards, math.inf
        if campaign.period:
            calendar = calendar_of(campaign.period, campaign.time_zone)
            horizon = rounds + self.traffic.rounds_until(calendar, now, self.period_end, arriving)
            stale_at = now + min(calendar.usual_seconds / RENEWALS_A_PERIOD, (self.period_end - now) / 5)
        if self.grant:
            budgets, horizon = np.array(self.grant.budgets), self.grant.horizon
        return Outlook(budgets, horizon, self.first_round, stale_at)
