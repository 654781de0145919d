"""The auditor's own reading of the rules for terms, keys, periods and amounts. It imports nothing of Satchel's.

A period must be a number of seconds, in UTC.
"""

from decimal import Decimal
from typing import NamedTuple

FIRST_MONDAY = 4 * 86_400  # periods of over an hour are counted from it
UNBOUNDED = Decimal("Infinity")


class Account(NamedTuple):
    limit: str  # empty for a budget
    resource: str
    per: str | None
    period: int | None
    key: str
    start: int


class AuditError(AssertionError):
    pass


def require(holds, message):
    if not holds:
        raise AuditError(message)


def exact(amounts):
    return {name: Decimal(str(amount)) for name, amount in amounts.items()}


def _entry(context, action):
    return next((e for e in context.get("actions") or () if isinstance(e, dict) and e["id"] == action), {})


def terms_of(campaign, context, action):
    """The round's fixed costs and its maximum costs. The context's own replace the campaign's, by resource."""
    declared, own = campaign.get("actions", {}).get(action, {}), _entry(context, action)
    replaced = {*own.get("cost", {}), *own.get("max_cost", {})}
    return tuple(
        exact({name: amount for name, amount in declared.get(kind, {}).items() if name not in replaced})
        | exact(own.get(kind, {}))
        for kind in ("cost", "max_cost")
    )


def _key(context, action, per):
    for value in (_entry(context, action).get("features"), context.get("features")):
        for part in per.split("."):
            value = (value or {}).get(part)
        if value is not None:
            return value if isinstance(value, str) else str(int(value))
    return ""


def _start(period, time):
    if period is None:
        return 0
    origin = FIRST_MONDAY if period > 3600 else 0
    return int(time - origin) // period * period + origin


def caps_of(campaign):
    """Each limit's table, by its name, resource, feature and period."""
    return {
        (name, limit["resource"], limit.get("per"), limit.get("period", campaign.get("period"))): limit
        for name, limit in campaign.get("limits", {}).items()
    }


def accounts_of(campaign, context, decision):
    budgets = [("", resource, None, campaign.get("period")) for resource in campaign["budgets"]]
    for name, resource, per, period in (*budgets, *caps_of(campaign)):
        key = _key(context, decision["action"], per) if per else ""
        yield Account(name, resource, per, period, key, _start(period, decision["time"]))


def highest_amount(account, campaigns, controls):
    """The most that any campaign file or control event ever gave the account. A shard may hear of a cut late."""
    if not account.limit:
        amounts = [campaign["budgets"].get(account.resource) for campaign in campaigns]
        if None in amounts[next(index for index, amount in enumerate(amounts) if amount is not None) :]:
            return UNBOUNDED  # an edit removed it
        amounts += [control.get("budgets", {}).get(account.resource) for control in controls]
        return max(Decimal(str(amount)) for amount in amounts if amount is not None)
    tables = [table for campaign in campaigns if (table := caps_of(campaign).get(account[:4]))]
    changes = [control["limits"][account.limit] for control in controls if account.limit in control.get("limits", {})]
    amounts = [table.get("amounts", {}).get(account.key) for table in tables]
    amounts += [change[account.key] for change in changes if isinstance(change, dict) and account.key in change]
    if None in amounts:
        amounts += [table["amount"] for table in tables] + [each for each in changes if not isinstance(each, dict)]
    return max(Decimal(str(amount)) for amount in amounts if amount is not None)
