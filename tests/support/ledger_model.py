"""The documented rules of money, in exact fractions. It imports nothing of Satchel's.

It keeps no balances. Each is added up afresh from the rounds, so it cannot share a mistake in posting a change.
"""

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from math import inf
from typing import NamedTuple

DAY = 86_400
LAST_DIGIT = Fraction(1, 10**12)


def exact(amount):
    return Fraction(str(amount))


class Cap(NamedTuple):
    limit: str  # empty for a budget
    resource: str
    per: str | None
    period: str | None


class Account(NamedTuple):
    cap: Cap
    start: float
    key: str


class Excess(NamedTuple):
    """How far one round has overrun on a resource."""

    amount: Fraction
    ratio: Fraction | float  # infinite over a bound of 0
    time: float
    accounts: tuple


@dataclass
class Round:
    action: str
    fixed: dict
    bound: dict
    claim: dict  # the bound, and the room for past overruns that all its accounts need
    accounts: list
    resources: set  # those that existed at the decision
    opened: float
    bills: dict = field(default_factory=dict)
    closed: set = field(default_factory=set)  # of "reward" and "cost"
    cancelled: bool = False
    seen: list = field(default_factory=list)

    @property
    def is_open(self):
        return len(self.closed) < 2

    def spent(self, resource, missing_cost):
        if resource in self.bills:
            return self.bills[resource]
        if self.cancelled:
            return 0
        return (self.bound if "cost" in self.closed and missing_cost == "reserved" else self.fixed).get(resource, 0)

    def held(self, resource, missing_cost):
        return 0 if "cost" in self.closed else max(self.claim.get(resource, 0) - self.spent(resource, missing_cost), 0)


def seconds_in(period):
    unit = period.lstrip("0123456789")
    return int(period.removesuffix(unit)) * {"s": 1, "min": 60, "h": 3600, "d": DAY, "w": 7 * DAY}[unit]


def rolling_length(cap):
    return seconds_in(cap.period.removeprefix("rolling ")) if (cap.period or "").startswith("rolling ") else 0


def schedule_of(campaign, limit):
    """A limit begins its periods with the campaign if they are as long, unless it says otherwise."""
    if "rolling" in limit:
        return f"rolling {limit['rolling']}"
    period = limit.get("period", campaign.get("period"))
    start = limit.get("period_start", campaign.get("period_start") if period == campaign.get("period") else None)
    return f"{period} from {start}" if start else period


def margin(excess, ratio, bound):
    """The excess, or less for a request whose bound is small."""
    return round((excess if ratio == inf else min(excess, bound * (ratio - 1))) / LAST_DIGIT) * LAST_DIGIT


def key_of(per, *feature_sets):
    for value in feature_sets:
        for part in per.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if value is not None:
            return value if isinstance(value, str) else f"{value:g}"
    return ""


class LedgerModel:
    """`campaign` is the campaign file as a dict. The caller keeps `starts` and `ends` at each period's current ones."""

    def __init__(self, campaign):
        self.campaign, self.missing_cost, self.window = campaign, campaign["missing_cost"], campaign["window"]
        self.now, self.starts, self.ends, self.paused = 0, Counter(), {None: inf}, False
        self.rounds, self.early, self.excesses, self.resources = {}, {}, {}, set()
        self.amounts = {}  # by cap in force and key, with None for the cap's own; a resource without a budget has none
        self.overruns, self.overrun_amounts, self.counts = Counter(), Counter(), Counter()
        self.forfeited = set()  # (cap, start) of periods that came round again after their accounts were dropped
        self._take_amounts({}, self._written(campaign))

    def _written(self, campaign):
        period = schedule_of(campaign, {})
        written = {Cap("", name, None, period): {None: amount} for name, amount in campaign["budgets"].items()}
        for name, limit in campaign["limits"].items():
            cap = Cap(name, limit["resource"], limit.get("per"), schedule_of(campaign, limit))
            written[cap] = {None: limit["amount"], **limit.get("amounts", {})}
        return written

    def _take_amounts(self, before, after):
        """An amount that an edit leaves alone keeps what a control event made it."""
        self.amounts = {cap: self.amounts.get(cap, {}) for cap in after}
        for cap, new in after.items():
            old = before.get(cap, {})
            self._set(cap, {key: new.get(key) for key in old | new if old.get(key) != new.get(key)})
            self.resources.add(cap.resource)

    def _set(self, cap, amounts):
        self.amounts[cap] = {key: amount for key, amount in (self.amounts[cap] | amounts).items() if amount is not None}

    def edit(self, campaign):
        self._take_amounts(self._written(self.campaign), self._written(campaign))
        for action, resource, round_id in list(self.excesses):
            if self.campaign["actions"][action] != campaign["actions"][action]:
                del self.excesses[action, resource, round_id]
        self.campaign = campaign

    def control(self, event):
        self.paused = event.get("paused", self.paused)
        for cap in list(self.amounts):
            given = event.get("limits", {}).get(cap.limit) if cap.limit else event.get("budgets", {}).get(cap.resource)
            if given is not None:
                self._set(cap, given if isinstance(given, dict) else {None: given})

    def tell_time(self, now, is_deciding):
        """Only a decision that is over a day and a window behind takes the time back."""
        self.now = now if is_deciding and self.now - now > DAY + self.window else max(self.now, now)
        for each in self.rounds.values():
            each.opened = min(each.opened, self.now)
            if each.opened + self.window <= self.now:
                each.closed = {"reward", "cost"}
        for round_id, (since, outcomes) in list(self.early.items()):
            self.early[round_id] = min(since, self.now), outcomes
            if since + self.window <= self.now:
                self.counts["orphan_outcomes"] += len(self.early.pop(round_id)[1])

    @property
    def caps(self):
        period = schedule_of(self.campaign, {})
        return [*(Cap("", name, None, period) for name in self.resources), *(cap for cap in self.amounts if cap.limit)]

    def amount(self, account):
        if (account.cap, account.start) in self.forfeited:
            return 0
        amounts = self.amounts.get(account.cap, {None: 10**24})
        return exact(amounts.get(account.key, amounts[None]))

    def has_left(self, own, account):
        """Under a rolling cap, what a round has spent counts for one length from its decision."""
        return 0 < rolling_length(account.cap) <= self.now - own.opened

    def balances(self):
        """What is spent and what is held, by account."""
        spent, held = Counter(), Counter()
        for each in self.rounds.values():
            for account in each.accounts:
                if (amount := each.spent(account.cap.resource, self.missing_cost)) and not self.has_left(each, account):
                    spent[account] += amount
                if amount := each.held(account.cap.resource, self.missing_cost):
                    held[account] += amount
        return spent, held

    def offer(self, context, action):
        """The round that the context would become with this action."""
        if action == "none":
            accounts = self._accounts(context.get("features", {}))
            return Round(action, {}, {}, {}, accounts, set(self.resources), self.now, closed={"reward", "cost"})
        entry = next((e for e in context.get("actions", ()) if isinstance(e, dict) and e["id"] == action), {})
        terms = {
            resource: (kind, exact(amount))
            for source in (self.campaign["actions"][action], entry)
            for kind in ("cost", "max_cost")
            for resource, amount in source.get(kind, {}).items()
        }
        fixed = {resource: amount for resource, (kind, amount) in terms.items() if kind == "cost"}
        bound = {resource: amount for resource, (_, amount) in terms.items()}
        claim = {}
        for name in self.resources:
            strangers = [Account(cap, self.starts[cap.period], None if cap.per else "") for cap in self.caps]
            least = map(min, *(self._excess(action, each) for each in strangers * 2 if each.cap.resource == name))
            claim[name] = bound.get(name, 0) + margin(*least, bound.get(name, 0))
        own = context.get("action_features", {}).get(action, {}) | entry.get("features", {})
        accounts = self._accounts(own, context.get("features", {}))
        return Round(action, fixed, bound, claim, accounts, set(self.resources), self.now)

    def _accounts(self, *feature_sets):
        """Without features, only the accounts that all rounds share."""
        return [
            Account(cap, self.starts[cap.period], key_of(cap.per, *feature_sets) if cap.per else "")
            for cap in self.caps
            if feature_sets or not cap.per
        ]

    def _excess(self, action, account):
        """The second worst of this period and the last, or the worst of its own. No run lasts 1,000 decisions."""
        length = rolling_length(account.cap)
        since = self.now - 2 * length if length else 2 * account.start - self.ends[account.cap.period]
        known = [each for name, each in self.excesses.items() if name[:2] == (action, account.cap.resource)]
        recent = [each for each in known if each.time >= since]
        own = [each for each in recent if account in each.accounts and not 0 < length <= self.now - each.time]
        return [max([n, *sorted(each[n] for each in recent)[:-1], *(each[n] for each in own)]) for n in (0, 1)]

    def fits(self, offer, used):
        for account in offer.accounts:
            bound = offer.bound.get(account.cap.resource, 0)
            need = bound + margin(*self._excess(offer.action, account), bound)
            if need and used[account] + need > self.amount(account):
                return False
        return True

    def leaves_headroom(self, context, action):
        """Pacing may keep money from an action that holds over twice as much of a resource as another."""
        offers = {name: self.offer(context, name) for name in self.campaign["actions"]}
        for resource in self.resources:
            holds = {
                name: each.held(resource, self.missing_cost)
                for name, each in offers.items()
                if each.held(resource, self.missing_cost) or resource in each.bound.keys() - each.fixed.keys()
            }
            if action in holds and holds[action] > 2 * min(holds.values()):
                return True
        return False

    def apply_early(self, round_id):
        for outcome in self.early.pop(round_id, (0, ()))[1]:
            self.observe(outcome)

    def observe(self, outcome):
        if (own := self.rounds.get(outcome["id"])) is None:
            self.early.setdefault(outcome["id"], (self.now, []))[1].append(outcome)
            return
        final, cancelled = outcome.get("final"), outcome.get("cancelled")
        if "outcome_id" in outcome or final or cancelled:
            mark = outcome.get("outcome_id") or (outcome.get("reward"), outcome["cost"], bool(cancelled) or [final])
            if mark in own.seen:
                self.counts["repeated_outcomes"] += 1
                return
            own.seen.append(mark)
        if "reward" not in own.closed:
            self.counts["reward"] += outcome.get("reward", 0)
        for resource, amount in outcome["cost"].items():
            self._bill(outcome["id"], own, resource, exact(amount))
        if cancelled:
            self.counts["cancelled"] += own.is_open
            own.cancelled = True
        own.closed |= {"reward", "cost"} if cancelled or final is True else {final} if final else set()

    def _bill(self, round_id, own, resource, amount):
        if resource not in own.resources:
            own.resources.add(resource)
            own.accounts += [account for account in self._accounts() if account.cap.resource == resource]
        before = own.spent(resource, self.missing_cost)
        own.bills[resource] = total = own.bills.get(resource, 0) + amount
        bound = own.bound.get(resource, 0)
        covered = before if "cost" in own.closed else max(bound, before)
        if total > covered:
            self.overruns[resource] += 1
            for account in own.accounts:
                if account.cap.resource == resource:
                    self.overrun_amounts[account] += total - covered
        if amount and total > bound and own.action != "none":
            accounts = self.excesses.get(name := (own.action, resource, round_id), own).accounts
            self.excesses[name] = Excess(total - bound, total / bound if bound else inf, self.now, tuple(accounts))
