"""A campaign's budgets and limits, fitted to a table. A table has no clock, so nothing renews within it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import Limit, account_key, feature_value
from satchel.contract.periods import calendar_of
from satchel.core.budget.accounts import Amounts

Keys = tuple[str, ...]  # a row's key under each limit that has keys


def _seconds(period: str) -> float:
    return calendar_of(period, "UTC").usual_seconds


def table_period(campaign: Campaign) -> str | None:
    """The time that the table stands for: the campaign's period, or else the longest of its limits'."""
    own = [length for limit in campaign.limits.values() if (length := limit.period or limit.rolling)]
    return campaign.period or max(own, key=_seconds, default=None)


def fitted_to(campaign: Campaign, rows: int, multiple: float) -> Campaign:
    """The campaign with the table's length as its horizon, and its budgets times `multiple`.

    An amount for the horizon keeps its amount per round, and one for a period keeps its amount per second.
    """
    scale, period = rows / (campaign.horizon or rows), table_period(campaign)

    def fitted(limit: Limit) -> Limit:
        own = limit.period or limit.rolling
        factor = _seconds(period) / _seconds(own) if period and own else scale
        amounts = {key: min(factor * amount, MAX_AMOUNT) for key, amount in limit.amounts.items()}
        amount = min(factor * limit.amount, MAX_AMOUNT)
        timeless = dict.fromkeys(("period", "period_start", "rolling"))
        return limit.model_copy(update={"amount": amount, "amounts": amounts} | timeless)

    budgets = {resource: min(multiple * scale * budget, MAX_AMOUNT) for resource, budget in campaign.budgets.items()}
    limits = {name: fitted(limit) for name, limit in campaign.limits.items()}
    changes = {"horizon": rows, "period": None, "period_start": None, "time_zone": "UTC", "max_age": None}
    return Campaign.model_validate(dict(campaign) | changes | {"budgets": budgets, "limits": limits})


class KeyedCap(NamedTuple):
    name: str
    per: str
    quantity: int  # its resource's index among the campaign's quantities
    amounts: Amounts


class Caps:
    """Of a fitted campaign."""

    def __init__(self, campaign: Campaign) -> None:
        self.shared = campaign.resources  # by resource: the lowest cap on all rounds together
        self.keyed: list[KeyedCap] = []
        for name, limit in campaign.limits.items():
            if limit.per:
                amounts = Amounts(limit.amount, {account_key(key): own for key, own in limit.amounts.items()})
                self.keyed.append(KeyedCap(name, limit.per, 1 + list(self.shared).index(limit.resource), amounts))
            else:
                self.shared[limit.resource] = min(self.shared[limit.resource], limit.amount)

    def keys_of(self, features: Mapping[str, Any], action_features: Mapping[str, Any] | None = None) -> Keys:
        def value(per: str) -> object:
            own = feature_value(action_features, per) if action_features else None
            return feature_value(features, per) if own is None else own

        return tuple(account_key(value(cap.per)) for cap in self.keyed)

    def cheapest_first(self, amounts: Sequence[Sequence[float]]) -> list[int]:
        """The indices of actions with these amounts, in order of the shares of the caps that they use."""
        caps = [max(cap, 1e-100) for cap in self.shared.values()]
        shares = [sum(own[quantity] / cap for quantity, cap in enumerate(caps, 1)) for own in amounts]
        return sorted(range(len(amounts)), key=shares.__getitem__)
