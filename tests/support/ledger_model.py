"""The documented rules of money, in exact fractions. It imports nothing of Satchel's.

It keeps no balances. Each is added up afresh from the rounds, so it cannot share a mistake in posting a change.
"""

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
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
    """The worst that an action has overrun on a resource. `ratio` is None once it has passed a bound of 0."""

    amount: Fraction
    ratio: Fraction | None
    time: float


@dataclass
class Round:
    action: str
    fixed: dict
    bound: dict
    claim: dict  # the bound, and room for the action's past overruns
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


def key_of(per, *feature_sets):
    for value in feature_sets:
        for part in per.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if value is not None:
            return value if isinstance(value, str) else f"{value:g}"
    return ""


class LedgerModel:
    """`campaign` is the campaign file as a dict. The caller keeps `starts` at each period's current start."""

    def __init__(self, campaign):
        self.campaign, self.missing_cost, self.window = campaign, campaign["missing_cost"], campaign["window"]
        self.now, self.starts, self.paused = 0, {None: 0}, False
        self.rounds, self.early, self.excesses, self.resources = {}, {}, {}, set()
        self.amounts = {}  # by cap in force and key, with None for the cap's own; a resource without a budget has none
        self.overruns, self.overrun_amounts, self.counts = Counter(), Counter(), Counter()
        self.forfeited = set()  # (cap, start) of periods that came round again after their accounts were dropped
        self._take_amounts({}, self._written(campaign))

    def _written(self, campaign):
        period = campaign.get("period")
        written = {Cap("", name, None, period): {None: amount} for name, amount in campaign["budgets"].items()}
        for name, limit in campaign["limits"].items():
            cap = Cap(name, limit["resource"], limit.get("per"), limit.get("period", period))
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
        for action, resource in list(self.excesses):
            if self.campaign["actions"][action] != campaign["actions"][action]:
                del self.excesses[action, resource]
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
        period = self.campaign.get("period")
        return [*(Cap("", name, None, period) for name in self.resources), *(cap for cap in self.amounts if cap.limit)]

    def amount(self, account):
        if (account.cap, account.start) in self.forfeited:
            return 0
        amounts = self.amounts.get(account.cap, {None: 10**24})
        return exact(amounts.get(account.key, amounts[None]))

    def balances(self):
        """What is spent and what is held, by account."""
        spent, held = Counter(), Counter()
        for each in self.rounds.values():
            for account in each.accounts:
                if amount := each.spent(account.cap.resource, self.missing_cost):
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
        claim = {name: bound.get(name, 0) + self._margin(action, name, bound.get(name, 0)) for name in self.resources}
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

    def _margin(self, action, resource, bound):
        """The worst excess, or less for a request whose bound is small. No run lasts 1,000 decisions."""
        if (worst := self.excesses.get((action, resource))) is None:
            return 0
        margin = worst.amount if worst.ratio is None else min(worst.amount, bound * (worst.ratio - 1))
        return round(margin / LAST_DIGIT) * LAST_DIGIT

    def fits(self, offer, used):
        return all(
            used[account] + claim <= self.amount(account)
            for account in offer.accounts
            if (claim := offer.claim.get(account.cap.resource))
        )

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
            self._bill(own, resource, exact(amount))
        if cancelled:
            self.counts["cancelled"] += own.is_open
            own.cancelled = True
        own.closed |= {"reward", "cost"} if cancelled or final is True else {final} if final else set()

    def _bill(self, own, resource, amount):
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
            worst = self.excesses.get((own.action, resource), Excess(0, 1, 0))
            ratio = max(total / bound, worst.ratio) if bound and worst.ratio is not None else None
            self.excesses[own.action, resource] = Excess(max(total - bound, worst.amount), ratio, self.now)
