"""The guard for rounds that differ in their terms or accounts: prices by the request, and limits by key.

It walks the draws in order. A round stands only if its mask and its accounts' prices are still those that it was
drawn under, so the result is the same as deciding one round at a time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from satchel.contract.amounts import from_units
from satchel.contract.campaign.limits import account_key, feature_value
from satchel.core.budget.accounts import Account, Book
from satchel.core.budget.ledger import Keys, Ledger
from satchel.core.budget.terms import FREE, Terms
from satchel.core.deciding.guard import Mask
from satchel.core.deciding.price_list import PriceList, Quote
from satchel.core.deciding.served import ServedAppraisal
from satchel.core.pacing.headroom import Headroom, to_leave
from satchel.core.pacing.keyed_price import KeyedPrice
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.context import ContextView


class _Draw(NamedTuple):
    """What one candidate would take from one account."""

    book: Book
    account: Account
    needed: int
    claimed: int


class _Candidate(NamedTuple):
    terms: Terms
    keys: Keys
    draws: list[_Draw] | None  # None where an account could not be made


class Offers(NamedTuple):
    contexts: Sequence[ContextView]
    allowed: Bools  # (actions, rounds)
    names: Sequence[str]  # the actions'
    price_list: PriceList
    appraisal: ServedAppraisal
    headroom: Headroom
    periods_ahead: Callable[[Book, int], float]  # see `KeyedPrice.note_offer`; it takes the round's place in the batch


def _first_price(book: Book, key: str) -> KeyedPrice:
    earlier = previous.accounts.get(key) if (previous := book.previous) else None
    return earlier.price.for_next_period() if earlier and earlier.price else KeyedPrice()


class ItemisedGuard:
    def __init__(self, ledger: Ledger, offers: Offers, max_accounts: int, masked: dict[str, int]) -> None:
        self._ledger, self._offers, self._masked = ledger, offers, masked
        self._room = max_accounts - ledger.keyed_accounts
        self.priced: dict[Account, Book] = {}  # the keyed accounts that the batch's candidates draw on
        quotes = offers.price_list.quotes()
        self._rounds = [
            self._candidates(context, allowed, quotes)
            for context, allowed in zip(offers.contexts, offers.allowed.T.tolist(), strict=True)
        ]
        appraisal = offers.appraisal
        self._gains = appraisal.gains() if ledger.keyed else None  # by round and action, as are the costs
        resources = {book.cap.resource for book in ledger.keyed} if self._gains else ()
        self._costs = {resource: appraisal.costs(resource).T.tolist() for resource in resources}
        self._fitting: list[list[int]] = []  # by round of the last mask

    def _candidates(self, context: ContextView, allowed: list[bool], quotes: list[Quote]) -> dict[int, _Candidate]:
        books, offers = self._ledger.keyed, self._offers
        shared_keys = tuple(account_key(feature_value(context.features or {}, book.cap.per or "")) for book in books)
        costs = context.costs or {}
        own_quotes = {
            action: offers.price_list.quote_with(action, costs[name]) if name in costs else quotes[action]
            for action, name in enumerate(offers.names)
            if allowed[action]
        }
        # The headroom is for later rounds, so it counts the actions that this one does not offer too.
        headroom = offers.headroom.beside([own_quotes.get(n, quote).terms.held for n, quote in enumerate(quotes)])
        candidates = {}
        for action, quote in own_quotes.items():
            keys = shared_keys
            if books and context.action_features and (features := context.action_features.get(offers.names[action])):
                values = (feature_value(features, book.cap.per or "") for book in books)
                keys = tuple(key if v is None else account_key(v) for key, v in zip(keys, values, strict=True))
            candidates[action] = _Candidate(quote.terms, keys, self._draws(quote, keys, headroom))
        return candidates

    def _draws(self, quote: Quote, keys: Keys, headroom: dict[str, tuple[int, int]]) -> list[_Draw] | None:
        ledger, draws = self._ledger, []
        for book, key in (*((book, "") for book in ledger.shared), *zip(ledger.keyed, keys, strict=True)):
            if needed := quote.needs.get(book.cap.resource):
                if (account := book.page.accounts.get(key)) is None:
                    if self._room <= 0:
                        return None
                    self._room -= 1
                    account = book.account(key)
                if book.cap.per and account not in self.priced:
                    self.priced[account] = book
                    account.price = account.price or _first_price(book, key)
                needed += 0 if book.cap.per else to_leave(headroom, quote.terms.held, book.cap.resource)
                draws.append(_Draw(book, account, needed, quote.terms.claimed.get(book.cap.resource, 0)))
        return draws

    def mask(self, rounds: slice) -> Mask:
        some = self._rounds[rounds]
        fits, charges = np.zeros((2, len(self._offers.names), len(some)))
        crowded, self._fitting = set(), []
        for column, candidates in enumerate(some):
            self._fitting.append(fitting := [])
            for action, (_, _, draws) in candidates.items():
                if draws is None:
                    crowded.add(column)
                elif all(draw.needed <= draw.account.left for draw in draws):
                    fitting.append(action)
                    fits[action, column] = 1
                    for book, account, _, _ in draws:
                        if account.price and account.price.quote and self._costs:
                            cost = self._costs[book.cap.resource][rounds.start + column][action]
                            charges[action, column] += account.price.quote * cost
        return Mask(fits > 0, charges if charges.any() else None, frozenset(crowded))

    def admit(self, rounds: slice, actions: Ints, probabilities: Floats) -> tuple[list[Terms], list[Keys]]:
        taken: dict[Account, int] = {}  # by the draws so far, which are not booked yet
        repriced: set[Account] = set()
        terms, keys = list[Terms](), list[Keys]()
        drawn = zip(actions.tolist(), probabilities.T.tolist(), self._fitting, strict=True)
        for place, (action, chances, fitting) in enumerate(drawn, rounds.start):
            candidates = self._rounds[place]
            for _, account, needed, _ in (draw for each in fitting for draw in candidates[each].draws or ()):
                if account in repriced or (account in taken and needed + taken[account] > account.left):
                    return terms, keys
            repriced.update(self._note_offers(place, chances, taken))
            chosen = candidates.get(action) or _Candidate(FREE, (), [])
            for draw in chosen.draws or ():
                taken[draw.account] = taken.get(draw.account, 0) + draw.claimed
            terms.append(chosen.terms)
            keys.append(chosen.keys)
        return terms, keys

    def _note_offers(self, place: int, chances: list[float], taken: dict[Account, int]) -> list[Account]:
        """Tell each account of the round what was asked of it. Returns those whose quote has changed."""
        asked: dict[Account, list[tuple[int, _Draw]]] = {}
        for action, candidate in self._rounds[place].items():
            for draw in candidate.draws or ():
                asked.setdefault(draw.account, []).append((action, draw))
        repriced = []
        for account, draws in asked.items():
            book, needs = draws[0][1].book, [draw.needed for _, draw in draws]
            account.need, left = min(needs), account.left - taken.get(account, 0)
            if book.cap.limit and max(needs) > left:
                self._masked[book.cap.limit] = self._masked.get(book.cap.limit, 0) + 1
            if (price := account.price) is None:
                continue
            book.note_change(book.page, account.key)
            if self._gains is None or account.need > left:
                price.offers += 1
                continue
            gains, costs = self._gains[place], self._costs[book.cap.resource][place]
            best = max((action for action, _ in draws), key=gains.__getitem__)
            expected = sum(chances[action] * costs[action] for action, _ in draws)
            # Part of what open rounds hold will come back.
            unneeded = 1 - (account.billed_share or min(costs[best] / from_units(max(needs)), 1))
            available = from_units(left) + unneeded * from_units(account.hold + taken.get(account, 0))
            if price.note_offer(gains[best], costs[best], expected, available, self._offers.periods_ahead(book, place)):
                repriced.append(account)
        return repriced
