"""The guard for rounds that differ in their terms or accounts: prices by the request, limits by key, open actions.

It walks the draws in order. A round stands only if its mask is still the one that it was drawn under, so the result is
the same as deciding one round at a time.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from operator import add
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.contract.amounts import UNITS_PER_ONE
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import account_key, feature_value
from satchel.core.budget.accounts import Account, Book
from satchel.core.budget.ledger import Keys, Ledger
from satchel.core.budget.terms import FREE, Terms
from satchel.core.deciding.guard import Mask
from satchel.core.deciding.price_list import PriceList, Quote
from satchel.core.deciding.served import ServedAppraisal
from satchel.core.pacing.headroom import Headroom
from satchel.core.pacing.keyed_price import KeyedPrice
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ContextView


class _Demand(msgspec.Struct, gc=False):
    """What one round's candidates ask of one account. The lists run together."""

    book: Book
    rows: list[int]
    needs: list[int]  # the units that must be left
    with_headroom: list[int]
    least: int  # these two are of `with_headroom`
    most: int


class _Round(NamedTuple):
    terms: dict[int, Terms]  # by row, for each candidate that has its accounts
    keys: dict[int, Keys]
    demands: dict[Account, _Demand]
    is_crowded: bool  # whether an account could not be made


class Offers(NamedTuple):
    contexts: Sequence[ContextView]
    first_round: int
    allowed: Bools  # (rows, rounds)
    actions: ActionSet
    price_list: PriceList
    appraisal: ServedAppraisal
    headroom: Headroom
    periods_ahead: Callable[[Book, int], float]  # see `KeyedPrice.note_offer`; it takes the round's number


def _first_price(book: Book, key: str) -> KeyedPrice:
    earlier = previous.accounts.get(key) if (previous := book.previous) else None
    return earlier.price.for_next_period() if earlier and earlier.price else KeyedPrice()


class ItemisedGuard:
    """A stretch must lie within the rounds for which the keyed accounts' quotes stand."""

    def __init__(self, campaign: Campaign, ledger: Ledger, offers: Offers, masked: dict[str, int]) -> None:
        self._ledger, self._offers, self._masked, self._must_act = ledger, offers, masked, campaign.must_act
        self._room = campaign.max_accounts - ledger.keyed_accounts
        self.priced: dict[Account, Book] = {}  # the keyed accounts that the batch's candidates draw on
        self._quotes = offers.price_list.quotes()
        self._rounds = list(map(self._round, offers.contexts, offers.allowed.T.tolist()))
        appraisal = offers.appraisal
        self._gains = appraisal.gains() if ledger.keyed else None  # by round and row, as are the costs
        resources = {book.cap.resource for book in ledger.keyed} if self._gains else ()
        self._costs = {resource: appraisal.costs(resource).T.tolist() for resource in resources}
        self._masks: list[set[int]] = []  # by round of the last mask: the rows that did not fit

    def _quotes_for(self, context: ContextView, names: Sequence[str], allowed: list[bool]) -> list[Quote]:
        actions, quote_with = self._offers.actions, self._offers.price_list.quote_with
        if actions.is_open:
            return [quote_with(0, costs) for costs in actions.costs_of(context, names)]
        costs = context.costs or {}
        return [
            quote_with(row, costs[name]) if allowed[row] and name in costs else self._quotes[row]
            for row, name in enumerate(names)
        ]

    def _keys_for(self, context: ContextView, names: Sequence[str], per: str) -> list[str]:
        shared = account_key(feature_value(context.features or {}, per))
        if not (described := context.action_features):
            return [shared] * len(names)
        values = (feature_value(features, per) if features else None for features in map(described.get, names))
        return [shared if value is None else account_key(value) for value in values]

    def _round(self, context: ContextView, allowed: list[bool]) -> _Round:
        ledger, names = self._ledger, self._offers.actions.candidates(context)
        quotes, rows = self._quotes_for(context, names, allowed), [row for row in range(len(names)) if allowed[row]]
        demands: dict[Account, _Demand] = {}
        keys, crowded = [self._keys_for(context, names, book.cap.per or "") for book in ledger.keyed], set()
        for book, own_keys in zip(ledger.keyed, keys, strict=True):
            resource, accounts = book.cap.resource, book.page.accounts
            for row in rows:
                if not (needed := quotes[row].needs.get(resource)):
                    continue
                if (account := accounts.get(own_keys[row]) or self._new_account(book, own_keys[row])) is None:
                    crowded.add(row)
                elif demand := demands.get(account):
                    demand.rows.append(row)
                    demand.needs.append(needed)
                    demand.least, demand.most = min(demand.least, needed), max(demand.most, needed)
                else:
                    demands[account] = _Demand(book, [row], needs := [needed], needs, needed, needed)
                    if account not in self.priced:
                        self.priced[account] = book
                        account.price = account.price or _first_price(book, account.key)
        for book in ledger.shared:
            if demand := self._shared_demand(book, quotes, allowed):
                demands[book.account()] = demand
        terms = {row: quotes[row].terms for row in rows if row not in crowded}
        return _Round(terms, dict(enumerate(zip(*keys, strict=True))), demands, bool(crowded))

    def _shared_demand(self, book: Book, quotes: list[Quote], allowed: list[bool]) -> _Demand | None:
        """The headroom is for later rounds, so it counts the actions that this one does not offer too."""
        resource = book.cap.resource
        users = [row for row, quote in enumerate(quotes) if resource in quote.needs]
        if not (rows := [row for row in users if allowed[row]]):
            return None
        needs = [quotes[row].needs[resource] for row in rows]
        spare = self._offers.headroom.to_leave([quotes[row].terms for row in users], resource)
        wanted = list(map(add, needs, compress(spare, map(allowed.__getitem__, users))))
        return _Demand(book, rows, needs, wanted, min(wanted), max(wanted))

    def _new_account(self, book: Book, key: str) -> Account | None:
        self._room -= 1
        return book.account(key) if self._room >= 0 else None

    def _unfit(self, current: _Round, taken: dict[Account, int]) -> set[int]:
        """The rows that do not fit, once so much more has been taken."""
        short, cramped = set(), set()
        for account, demand in current.demands.items():
            if demand.most > (left := account.left - taken.get(account, 0)):
                for row, needed, wanted in zip(demand.rows, demand.needs, demand.with_headroom, strict=True):
                    short.update([row] * (needed > left))
                    cramped.update([row] * (wanted > left))
        return short if self._must_act and cramped >= current.terms.keys() else cramped

    def mask(self, rounds: slice) -> Mask:
        some, number = self._rounds[rounds], self._offers.first_round + rounds.start
        allowed, charges = self._offers.allowed[:, rounds].copy(), np.zeros((len(self._offers.allowed), len(some)))
        self._masks = [self._unfit(current, {}) for current in some]
        for column, (current, unfit) in enumerate(zip(some, self._masks, strict=True)):
            if current.is_crowded:
                allowed[:, column] = [row in current.terms for row in range(len(allowed))]
            for row in unfit:
                allowed[row, column] = False
            for account, demand in current.demands.items():
                if account.price and (quote := account.price.quote_for(number)) and self._costs:
                    costs = self._costs[demand.book.cap.resource][rounds.start + column]
                    for row in demand.rows:
                        charges[row, column] += quote * costs[row]
        crowded = frozenset(column for column, current in enumerate(some) if current.is_crowded)
        return Mask(allowed, charges if charges.any() else None, crowded)

    def admit(self, rounds: slice, actions: Ints, probabilities: Floats) -> tuple[list[Terms], list[Keys]]:
        taken: dict[Account, int] = {}  # by the draws so far, which are not booked yet
        held: dict[Account, int] = {}  # the part of that which is held, and not spent
        terms, keys = list[Terms](), list[Keys]()
        drawn = zip(actions.tolist(), probabilities.T.tolist(), self._masks, strict=True)
        for place, (row, chances, unfit) in enumerate(drawn, rounds.start):
            current = self._rounds[place]
            demands = current.demands
            is_tight = any(demands[each].most > each.left - taken[each] for each in demands.keys() & taken.keys())
            if is_tight and self._unfit(current, taken) != unfit:
                break
            terms.append(chosen := current.terms.get(row, FREE))
            keys.append(current.keys.get(row, ()) if row in current.terms else ())
            self._note_offers(place, chances, taken, held)
            for account, demand in demands.items():
                if row in demand.rows:
                    taken[account] = taken.get(account, 0) + chosen.claimed.get(demand.book.cap.resource, 0)
                    held[account] = held.get(account, 0) + chosen.held.get(demand.book.cap.resource, 0)
        return terms, keys

    def _note_offers(
        self, place: int, chances: list[float], taken: dict[Account, int], held: dict[Account, int]
    ) -> None:
        """Tell each account what the round asked of it."""
        gains, last_book, costs, ahead = self._gains and self._gains[place], None, chances, 0.0
        for account, demand in self._rounds[place].demands.items():
            book, left = demand.book, account.left - taken.get(account, 0)
            account.need = demand.least
            if demand.most > left and book.cap.limit:
                self._masked[book.cap.limit] = self._masked.get(book.cap.limit, 0) + 1
            if (price := account.price) is None:
                continue
            book.note_change(book.page, account.key)
            if not gains or demand.least > left:
                price.offers += 1
                continue
            if book is not last_book:
                last_book, costs = book, self._costs[book.cap.resource][place]
                ahead = self._offers.periods_ahead(book, self._offers.first_round + place)
            best, expected = demand.rows[0], 0.0
            for row in demand.rows:
                best, expected = row if gains[row] > gains[best] else best, expected + chances[row] * costs[row]
            if hold := account.hold + held.get(account, 0):  # part of it will come back
                left += int(hold * (1 - (account.billed_share or min(costs[best] * UNITS_PER_ONE / demand.most, 1))))
            gain = abs(gains[best]) if self._must_act else gains[best]  # it only sets the price's scale
            price.note_offer(gain, costs[best], expected, left / UNITS_PER_ONE, ahead)
