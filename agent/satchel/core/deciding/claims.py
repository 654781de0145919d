"""Finds the accounts that a stretch of offers draws on, and what it asks of each."""

from typing import NamedTuple

import numpy as np

from satchel.contract.campaign.limits import account_key, feature_value
from satchel.core.budget.accounts import Book
from satchel.core.budget.ledger import Keys, Ledger
from satchel.core.deciding.admission import Claim
from satchel.core.deciding.price_list import Quotes
from satchel.core.pacing.headroom import Headroom
from satchel.learning.arrays import Bools, Ints, Texts
from satchel.learning.problem.offers import Offers

_ONE_ACCOUNT = np.zeros((1, 1), int)


class Stretch(NamedTuple):
    """Some rounds of a table. The arrays have the shape (rows, those rounds)."""

    offered: Bools  # without the crowded cells
    crowded: Bools | None  # the cells that need an account which max_accounts leaves no room for
    shared: list[Claim]  # on the campaign-wide accounts, but only those that the stretch could exhaust
    keyed: list[Claim]


class Claims:
    def __init__(self, ledger: Ledger, offers: Offers, quotes: Quotes, headroom: Headroom, max_accounts: int) -> None:
        self._ledger, self._offers, self._quotes, self._headroom = ledger, offers, quotes, headroom
        self._max_accounts = max_accounts
        self._keys = [_keys(offers, book.cap.per or "") for book in ledger.keyed]

    def keys(self, start: int, rows: list[int]) -> list[Keys]:
        """Those of the draws that begin at this round."""
        if not self._keys:
            return [()] * len(rows)
        none = len(self._offers.allowed)
        drawn = np.minimum(rows, none - 1), np.arange(start, start + len(rows))
        by_round = zip(*(keys[drawn].tolist() for keys in self._keys), strict=True)
        return [() if row == none else keys for row, keys in zip(rows, by_round, strict=True)]

    def stretch(self, rounds: slice, offered: Bools) -> Stretch:
        """It opens the accounts by key that are new."""
        cells, most, count = self._offers.cells_of(rounds), self._quotes.most, offered.shape[1]
        shared = [
            self._shared(book, cells)
            for book in self._ledger.shared
            if (units := most.get(resource := book.cap.resource))
            and book.account().left < count * units + self._headroom.at_most(units, resource)
        ]
        if not self._keys:
            return Stretch(offered, None, shared, [])
        keyed, crowded = self._keyed(rounds, cells, offered)
        return Stretch(offered if crowded is None else offered & ~crowded, crowded, shared, keyed)

    def _shared(self, book: Book, cells: Ints) -> Claim:
        """The headroom is for later rounds, so it counts the declared actions that a round does not offer too."""
        needs, takes, holds = self._quotes.units(book.cap.resource)[:, cells]
        draws = needs > 0
        wants = needs + self._headroom.to_leave(draws, takes, holds, book.cap.resource)
        return Claim(book, [book.account()], draws, _ONE_ACCOUNT, needs, wants, takes, holds)

    def _keyed(self, rounds: slice, cells: Ints, offered: Bools) -> tuple[list[Claim], Bools | None]:
        books, claims, crowded = self._ledger.keyed, [], None
        units = [self._quotes.units(book.cap.resource) for book in books]
        drawing = [offered & (needs > 0)[cells] for needs, _, _ in units]
        asked = [keys[:, rounds].T[draws.T].tolist() for keys, draws in zip(self._keys, drawing, strict=True)]
        self._open_accounts(asked, drawing)
        for book, own, draws, keys in zip(books, units, drawing, asked, strict=True):
            accounts = list(filter(None, map(book.page.accounts.get, distinct := dict.fromkeys(keys))))
            index = dict.fromkeys(distinct, -1) | {account.key: place for place, account in enumerate(accounts)}
            places = np.zeros(draws.shape, int)
            places.T[draws.T] = list(map(index.__getitem__, keys))
            if len(accounts) < len(distinct):
                crowded = places < 0 if crowded is None else crowded | (places < 0)
                draws = draws & (places >= 0)
            if accounts:
                needs, takes, holds = own[:, cells]
                claims.append(Claim(book, accounts, draws, places, needs, needs, takes, holds))
        return claims, crowded

    def _open_accounts(self, asked: list[list[str]], drawing: list[Bools]) -> None:
        """Where there is no room for all, the earlier rounds get theirs."""
        books, new = self._ledger.keyed, []
        for number, (book, keys, draws) in enumerate(zip(books, asked, drawing, strict=True)):
            if missing := set(keys).difference(book.page.accounts):
                cells = zip(draws.T.nonzero()[0].tolist(), keys, strict=True)
                new += [(column, number, key) for column, key in cells if key in missing]
        room = self._max_accounts - self._ledger.keyed_accounts
        for _, number, key in sorted(new, key=lambda cell: cell[:2]):
            if room > 0 and key not in books[number].page.accounts:
                books[number].account(key)
                room -= 1


def _keys(offers: Offers, per: str) -> Texts:
    """Shape (rows, rounds): the value of the feature, from the candidate or else from the context."""
    keys = np.array([account_key(feature_value(each.features or {}, per)) for each in offers.contexts], object)
    values = [feature_value(each.features, per) if each.features else None for each in offers.candidates]
    has_own = np.array([value is not None for value in values])
    if not has_own.any():
        return np.broadcast_to(keys, offers.allowed.shape)
    return np.where(has_own[offers.cells], np.array(list(map(account_key, values)), object)[offers.cells], keys)
