"""Finds the accounts that a stretch of offers draws on, and what it asks of each."""

from typing import NamedTuple

import numpy as np

from satchel.contract.campaign.limits import account_key, feature_value
from satchel.contract.campaign.rollout import BASELINE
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
    def __init__(
        self, ledger: Ledger, offers: Offers, quotes: Quotes, headroom: Headroom, is_baseline: Bools | None
    ) -> None:
        """`is_baseline` is by round, in a rollout."""
        self._ledger, self._offers, self._quotes, self._headroom = ledger, offers, quotes, headroom
        self._is_baseline = is_baseline
        self._keys = [_keys(offers, book.cap.per or "") for book in ledger.keyed]

    def keys(self, start: int, rows: list[int]) -> list[Keys]:
        """Those of the draws that begin at this round. One that got none has its context's, as it may be billed."""
        if not self._keys:
            return [()] * len(rows)
        rounds = slice(start, start + len(rows))
        by_round = zip(*(keys[rows, np.arange(start, rounds.stop)].tolist() for keys in self._keys), strict=True)
        has_keys = np.broadcast_to(self._drawing("", rounds), len(rows))
        return [keys if has else () for has, keys in zip(has_keys.tolist(), by_round, strict=True)]

    def _drawing(self, group: str, rounds: slice) -> Bools | bool:
        """By round: whether it draws on the caps of this group, or with no group on the whole caps."""
        if self._is_baseline is None or (self._ledger.caps_baseline and not group):
            return True
        return self._is_baseline[rounds] if group == BASELINE else ~self._is_baseline[rounds]

    def stretch(self, rounds: slice, offered: Bools, max_accounts: int, is_real: bool = True) -> Stretch:
        """It opens the accounts by key that are new. Unless it `is_real`, it changes nothing, and has only copies."""
        cells, most, count = self._offers.cells_of(rounds), self._quotes.most, offered.shape[1]
        shared = [
            self._shared(book, cells, rounds)
            for book in self._ledger.shared
            if book.part is not None
            and (units := most.get(resource := book.cap.resource))
            and book.account().left < count * units + self._headroom.at_most(units, resource)
        ]
        if not self._keys:
            return Stretch(offered, None, shared, [])
        keyed, crowded = self._keyed(rounds, cells, offered & self._drawing("", rounds), max_accounts, is_real)
        return Stretch(offered if crowded is None else offered & ~crowded, crowded, shared, keyed)

    def _shared(self, book: Book, cells: Ints, rounds: slice) -> Claim:
        """The headroom is for later rounds, so it counts the declared actions that a round does not offer too."""
        needs, takes, holds = self._quotes.units(book.cap.resource)[:, cells]
        draws = needs > 0
        wants = needs + self._headroom.to_leave(draws, takes, holds, book.cap.resource)
        if self._is_baseline is not None:  # the baseline is not paced
            draws, wants = (
                draws & self._drawing(book.cap.group, rounds),
                np.where(self._is_baseline[rounds], needs, wants),
            )
        return Claim(book, [book.account()], draws, _ONE_ACCOUNT, needs, wants, takes, holds)

    def _keyed(
        self, rounds: slice, cells: Ints, offered: Bools, max_accounts: int, is_real: bool
    ) -> tuple[list[Claim], Bools | None]:
        books, claims, crowded = self._ledger.keyed, [], None
        units = [self._quotes.units(book.cap.resource) for book in books]
        drawing = [offered & (needs > 0)[cells] for needs, _, _ in units]
        asked = [keys[:-1, rounds].T[draws.T].tolist() for keys, draws in zip(self._keys, drawing, strict=True)]
        room = max_accounts - self._ledger.keyed_accounts
        if is_real:
            self._open_accounts(asked, drawing, room)
        for book, own, draws, keys in zip(books, units, drawing, asked, strict=True):
            accounts = list(filter(None, map(book.page.accounts.get, distinct := dict.fromkeys(keys))))
            if not is_real:
                accounts = [book.peek(key) for key in distinct if room > 0 or key in book.page.accounts]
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

    def _open_accounts(self, asked: list[list[str]], drawing: list[Bools], room: int) -> None:
        """Where there is no room for all, the earlier rounds get theirs."""
        books, new = self._ledger.keyed, []
        for number, (book, keys, draws) in enumerate(zip(books, asked, drawing, strict=True)):
            if missing := set(keys).difference(book.page.accounts):
                cells = zip(draws.T.nonzero()[0].tolist(), keys, strict=True)
                new += [(column, number, key) for column, key in cells if key in missing]
        for _, number, key in sorted(new, key=lambda cell: cell[:2]):
            if room > 0 and key not in books[number].page.accounts:
                books[number].account(key)
                room -= 1


def _keys(offers: Offers, per: str) -> Texts:
    """Shape (rows and none, rounds): the value of the feature, from the candidate or else from the context."""
    keys = np.array([account_key(feature_value(each.features or {}, per)) for each in offers.contexts], object)
    values = [feature_value(each.features, per) if each.features else None for each in offers.candidates]
    has_own = np.array([value is not None for value in values])
    if not has_own.any():
        return np.broadcast_to(keys, (len(offers.allowed) + 1, len(keys)))
    own = np.array(list(map(account_key, values)), object)
    return np.vstack([np.where(has_own[offers.cells], own[offers.cells], keys), keys])
