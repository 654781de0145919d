"""Remembers the bills that overran their declared costs, so that their actions need room for that from then on.

One bill may be a mistake, so it speaks only for the accounts that it was charged to. What two rounds have shown speaks
for every account, in that account's period and the next.
"""

import math
from typing import NamedTuple

import msgspec

from satchel.contract.amounts import from_units
from satchel.core.budget.accounts import Book, Cap

# For this many of an action's decisions after an overrun, each of its rounds also holds the excess. Later ones only
# need it to be left, since holding one freak bill for every open round would starve the action for good.
HOLDING_TURNS = 1000
MAX_BILLS = 32  # for one action and resource. Only bills that keep falling get so many

AccountName = tuple[Cap, float, str]  # with its period's start, and its key


class Excess(NamedTuple):
    """It is measured in two ways, because bounds may differ by the request."""

    amount: float  # the bill less the bound
    ratio: float  # the bill over the bound

    def margin(self, bound: float) -> float:
        return min(self.amount, bound * (self.ratio - 1)) if math.isfinite(self.ratio) else self.amount


class Bill(msgspec.Struct, array_like=True):
    round_id: str
    excess: float
    ratio: float
    time: float
    accounts: list[AccountName] | None  # None from an earlier release, and then all those without a key

    @classmethod
    def of(cls, round_id: str, billed: int, bound: int, now: float, accounts: list[AccountName]) -> "Bill":
        return cls(round_id, from_units(billed - bound), billed / bound if bound else math.inf, now, accounts)

    def is_within(self, other: "Bill") -> bool:
        return self.excess <= other.excess and self.ratio <= other.ratio

    def keys_in(self, book: Book) -> list[str]:
        """The account of the book's current period that it was charged to, if any."""
        if self.accounts is None:
            return [] if book.cap.per else [""]
        if book.length and self.time <= book.state.now - book.length:
            return []
        return [key for cap, start, key in self.accounts if start == book.page.start and cap == book.cap]


class Overrun(msgspec.Struct):
    """Of one action on one resource."""

    turn: int  # the action's count of decisions at the latest bill
    bills: list[Bill]  # oldest first, without those that two later ones have matched

    @property
    def worst(self) -> Excess:
        return Excess(max(bill.excess for bill in self.bills), max(bill.ratio for bill in self.bills))

    def excess_for(self, book: Book, key: str | None) -> Excess:
        """What an account needs room for. With no key, it is one that none of the bills was charged to."""
        since = book.recent_since
        recent = [bill for bill in self.bills if bill.time >= since]
        own = [bill for bill in recent if key in bill.keys_in(book)]
        excesses = sorted(bill.excess for bill in recent)[:-1] + [bill.excess for bill in own]
        ratios = sorted(bill.ratio for bill in recent)[:-1] + [bill.ratio for bill in own]
        return Excess(max(excesses, default=0.0), max(ratios, default=1.0))


class Overruns(msgspec.Struct):
    by_action: dict[int, dict[str, Overrun]] = {}

    def note(self, action: int, resource: str, bill: Bill, turn: int) -> None:
        overrun = self.by_action.setdefault(action, {}).setdefault(resource, Overrun(turn, []))
        bills = [each for each in overrun.bills if each.round_id != bill.round_id]
        for same in overrun.bills:
            if same.round_id == bill.round_id:  # the parts of one bill are no second opinion
                bill.excess, bill.ratio = max(same.excess, bill.excess), max(same.ratio, bill.ratio)
        bills.append(bill)
        overrun.turn, overrun.bills = (
            turn,
            [each for place, each in enumerate(bills, 1) if sum(map(each.is_within, bills[place:])) < 2],
        )
        if len(overrun.bills) > MAX_BILLS:
            del overrun.bills[MAX_BILLS // 2]

    def forget_round(self, action: int, resource: str, round_id: str) -> None:
        """Its bill has been corrected."""
        if overrun := self.by_action.get(action, {}).get(resource):
            overrun.bills = [bill for bill in overrun.bills if bill.round_id != round_id]
            self.forget_before(-math.inf)

    def forget_before(self, time: float) -> None:
        for known in self.by_action.values():
            for resource, overrun in list(known.items()):
                overrun.bills = [bill for bill in overrun.bills if bill.time >= time]
                if not overrun.bills:
                    del known[resource]
        self.by_action = {action: known for action, known in self.by_action.items() if known}
