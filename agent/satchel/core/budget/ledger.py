"""The ledger of one shard and period, in exact integer units. All money is held, charged and released here.

The rules, for each resource of a round:
- When the action is decided, a fixed cost is spent and a max_cost is held (it is added to `reserved`).
- A reported amount is spent at once, and comes out of the round's hold while any is left.
- When the cost side closes, the rest of the hold is released.
- An amount may be charged without a report: a fixed cost, or a hold under missing_cost = "reserved". The first report
  replaces such an assumed amount, and later reports add to it.

So spent + reserved grows only by a decision, which must fit, or by a report beyond what was set aside.
"""

from collections.abc import Container, Mapping, Sequence

import msgspec

from satchel.contract.amounts import UNITS_PER_ONE, Units, as_text, from_text, to_units
from satchel.contract.campaign.definition import Campaign


class Terms(msgspec.Struct, frozen=True):
    """What one action does to the ledger, in units by resource."""

    fixed: dict[str, int]
    held: dict[str, int]
    needed: dict[str, int]  # what must be left for the action to be taken
    assumed: dict[str, int]  # what it is charged if its cost side closes without a report


class LedgerState(msgspec.Struct):
    start: float
    limit: Units
    spent: Units
    reserved: Units
    overruns: dict[str, int]
    unreported: list[int]


def _units(amounts: Mapping[str, float]) -> dict[str, int]:
    return {resource: to_units(amount) for resource, amount in amounts.items()}


def _terms(cost: Mapping[str, float], max_cost: Mapping[str, float], charge_missing: bool) -> Terms:
    fixed, held = ({name: units for name, units in _units(kind).items() if units} for kind in (cost, max_cost))
    return Terms(fixed, held, fixed | held, fixed | held if charge_missing else fixed)


class Ledger:
    def __init__(self, campaign: Campaign) -> None:
        charge_missing = campaign.missing_cost == "reserved"
        self.terms = [_terms(action.cost, action.max_cost, charge_missing) for action in campaign.actions.values()]
        self.terms.append(_terms({}, {}, charge_missing))  # none
        self.start = 0.0  # the ledger books the rounds decided from this time on
        self.unreported = [0] * len(self.terms)  # open cost sides with no report yet, by action
        self.limit = _units(campaign.limits)
        self.spent = dict.fromkeys(self.limit, 0)
        self.reserved = dict.fromkeys(self.limit, 0)
        self.overruns = dict.fromkeys(self.limit, 0)  # reports beyond what was set aside for them

    def take_over(self, other: "Ledger") -> None:
        """Add another period's amounts to this ledger, and leave that one empty."""
        for own, more in ((self.spent, other.spent), (self.reserved, other.reserved), (self.overruns, other.overruns)):
            for resource in own:
                own[resource], more[resource] = own[resource] + more[resource], 0
        self.unreported = [own + more for own, more in zip(self.unreported, other.unreported, strict=True)]
        other.unreported = [0] * len(self.terms)

    def book_decisions(self, counts: Sequence[int]) -> None:
        """Book this many decisions for each action."""
        for terms, count in zip(self.terms, counts, strict=True):
            if count:
                for resource, units in terms.fixed.items():
                    self.spent[resource] += units * count
                for resource, units in terms.held.items():
                    self.reserved[resource] += units * count

    def charge(self, action: int, cost: Mapping[str, float], reported: dict[str, int]) -> None:
        """Book a report on an open cost side, and add it to what that side has `reported`."""
        terms = self.terms[action]
        for resource, amount in cost.items():
            units = to_units(amount) if amount else 0
            if resource in reported:
                before, extra = reported[resource], units
            else:
                before, extra = 0, units - terms.fixed.get(resource, 0)
            reported[resource] = after = before + units
            if extra:
                self.spent[resource] += extra
            if units:
                if (still_held := terms.held.get(resource, 0) - before) > 0:
                    self.reserved[resource] -= min(units, still_held)
                if after > terms.needed.get(resource, 0):
                    self.overruns[resource] += 1

    def release(self, action: int, reported: Mapping[str, int]) -> bool:
        """Close a cost side, and release what is left of its hold. Returns whether it had one."""
        held = self.terms[action].held
        for resource in held:
            if resource not in reported:
                self.reserved[resource] -= held[resource]
                self.spent[resource] += self.terms[action].assumed.get(resource, 0)
            elif (rest := held[resource] - reported[resource]) > 0:
                self.reserved[resource] -= rest
        return len(held) > 0

    def settle(self, action: int, cost: dict[str, float] | None) -> tuple[dict[str, float], tuple[str, ...]]:
        """Book a cost side's only report. With `release_settled` it does what `charge` and `release` would.

        Returns what the round is charged, and the resources whose report stands in place of an assumed amount.
        """
        terms, charged = self.terms[action], cost or {}
        for resource in cost or ():
            if amount := charged[resource]:
                if (rounded := (units := to_units(amount)) / UNITS_PER_ONE) != amount:
                    charged = charged | {resource: rounded}
                self.spent[resource] += units
                if units > terms.needed.get(resource, 0):
                    self.overruns[resource] += 1
        if not terms.assumed:
            return charged, ()
        reported, charged = tuple(charged), dict(charged)
        for resource, units in terms.assumed.items():
            if resource in terms.fixed:
                if resource in reported:  # the report replaces what was spent at the decision
                    self.spent[resource] -= units
            elif resource not in reported:  # the hold is charged in place of the missing report
                self.spent[resource] += units
            charged.setdefault(resource, units / UNITS_PER_ONE)
        return charged, reported

    def release_settled(self, counts: Sequence[int]) -> int:
        """Release the holds of this many settled rounds of each action. Returns how many had a hold."""
        released = 0
        for action, count in enumerate(counts):
            if count:
                self.unreported[action] -= count
                released += count * bool(held := self.terms[action].held)
                for resource, units in held.items():
                    self.reserved[resource] -= units * count
        return released

    def charge_late(self, action: int, resource: str, units: int, reported: Container[str]) -> None:
        """Book a report on a closed cost side. The money was spent, whether or not it still fits."""
        extra = units if resource in reported else units - self.terms[action].assumed.get(resource, 0)
        self.spent[resource] += extra
        self.overruns[resource] += extra > 0

    def state(self) -> LedgerState:
        return LedgerState(
            self.start,
            as_text(self.limit),
            as_text(self.spent),
            as_text(self.reserved),
            dict(self.overruns),
            self.unreported,
        )

    def restore(self, state: LedgerState) -> None:
        self.limit |= from_text(state.limit)
        self.spent |= from_text(state.spent)
        self.reserved |= from_text(state.reserved)
        self.overruns |= state.overruns
        self.start, self.unreported = state.start, state.unreported + [0] * (len(self.terms) - len(state.unreported))


class PeriodLedgers:
    """A cost belongs to the period of its decision. Without periods, every round is in `current`."""

    def __init__(self, campaign: Campaign) -> None:
        self.every = self.current, self.previous, self.earlier = Ledger(campaign), Ledger(campaign), Ledger(campaign)

    def of(self, time: float) -> Ledger:
        if time >= self.current.start:
            return self.current
        return self.previous if time >= self.previous.start else self.earlier

    def turn_over(self, previous_start: float, start: float) -> None:
        self.earlier.take_over(self.previous)
        (self.previous if self.current.start == previous_start else self.earlier).take_over(self.current)
        self.previous.start, self.current.start = previous_start, start
