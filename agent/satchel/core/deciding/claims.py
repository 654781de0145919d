"""Finds the accounts that a round's offers draw on, and what they ask of each."""

from collections.abc import Sequence

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import NO_KEY, account_key, feature_value
from satchel.contract.campaign.rollout import BASELINE
from satchel.core.budget.accounts import Account, Book
from satchel.core.budget.ledger import Keys, Ledger
from satchel.core.deciding.admission import Admission, Ask, Claim, admit
from satchel.core.deciding.price_list import Quote
from satchel.core.deciding.table import Table
from satchel.core.pacing.headroom import Headroom
from satchel.learning.problem.cache import Cache
from satchel.learning.problem.context import Candidate
from satchel.learning.problem.offers import Offers

_OwnKeys = tuple[str | None, ...]  # a candidate's, by limit. None leaves the key to the context


class Claims:
    def __init__(self, campaign: Campaign, ledger: Ledger) -> None:
        self._ledger, self._must_act, self._max_accounts = ledger, campaign.must_act, campaign.max_accounts
        self._pers = [book.cap.per or "" for book in ledger.keyed]
        self._own_keys: Cache[Candidate, _OwnKeys] = Cache(Candidate.cached_size)
        # The rest is kept from table to table, for as long as these stay the same.
        self._kept_for: tuple[object, ...] = ()
        self._watched: list[tuple[Book, Account, int, int]] = []  # with the most that a round needs, and leaves
        self._asks: dict[tuple[Book, bool], list[Ask]] = {}  # of the campaign's own actions, by `is_baseline`

    def keys(self, offers: Offers) -> list[list[list[str]]]:
        """By limit with a `per`, round and row: the feature's value, from the candidate or else from the context.

        None has its context's too, as it may be billed.
        """
        own = self._own_keys.values(offers.candidates, lambda new: map(self._keys_of, new))
        keys = []
        for per, book, column in zip(self._pers, self._ledger.keyed, zip(*own, strict=True), strict=True):
            usual = [account_key(feature_value(each.features or {}, per)) for each in offers.contexts]
            usual = usual if book.shown is str else list(map(book.shown, usual))
            if column.count(None) == len(column):
                keys.append([[key] * (len(mask) + 1) for key, mask in zip(usual, offers.masks, strict=True)])
            else:
                rounds = zip(usual, offers.by_round or (), strict=True)
                keys.append([[*[key if column[n] is None else column[n] for n in row], key] for key, row in rounds])
        return keys

    def _keys_of(self, candidate: Candidate) -> _OwnKeys:
        values = [feature_value(candidate.features or {}, per) for per in self._pers]
        pairs = zip(self._ledger.keyed, values, strict=True)
        return tuple([None if value is None else book.shown(account_key(value)) for book, value in pairs])

    def keys_taken(self, table: Table, column: int, row: int) -> Keys:
        if table.is_baseline(column) and not self._ledger.caps_baseline:
            return ()
        return tuple([by_round[column][row] for by_round in table.keys])

    def tight(self, table: Table, rounds: int, headroom: Headroom) -> list[Book]:
        """The campaign-wide accounts that so many rounds could exhaust. The others need no check."""
        ledger = self._ledger
        if (now := (table.quotes, headroom, ledger.scope, ledger.baseline_scope)) != self._kept_for:
            self._kept_for, self._asks = now, {}
            self._watched = [
                (book, book.account(), units, headroom.at_most(units, book.cap.resource, book.cap.name))
                for book in ledger.shared
                if (units := table.quotes.most.get(book.cap.resource))
            ]
        return [
            book
            for book, account, units, spare in self._watched
            if account.left < rounds * units + spare and book.part is not None
        ]

    def admissions(
        self, table: Table, rounds: range, tight: list[Book], headroom: Headroom, is_real: bool
    ) -> list[Admission]:
        """On the present balances. It opens the accounts by key that are new, but only if it `is_real`."""
        if len(rounds) == 1 or table.offers.by_round:
            return [self._admit(table, column, tight, headroom, is_real) for column in rounds]
        some = slice(rounds.start, rounds.stop)
        kinds: Sequence[object] = table.offered[some]
        if table.grouping:
            kinds = list(zip(kinds, table.grouping.is_baseline[some], strict=True))
        columns = dict(zip(kinds, rounds, strict=True))
        by_kind = {kind: self._admit(table, column, tight, headroom, is_real) for kind, column in columns.items()}
        return list(map(by_kind.__getitem__, kinds))

    def _admit(self, table: Table, column: int, tight: list[Book], headroom: Headroom, is_real: bool) -> Admission:
        is_baseline, quotes = table.is_baseline(column), table.by_round[column]
        is_capped = not is_baseline or self._ledger.caps_baseline
        claims: list[Claim] = []
        crowded: list[int] = []
        if is_capped:
            for book, keys in zip(self._ledger.keyed, table.keys, strict=True):
                if asks := self._keyed(book, quotes, keys[column], table.offered[column], crowded, is_real):
                    claims.append((book, asks))
        for book in tight:
            if (book.cap.group == BASELINE) == is_baseline if book.cap.group else is_capped:
                if table.offers.by_round or (book, is_baseline) not in self._asks:
                    self._asks[book, is_baseline] = _shared(book, quotes, None if is_baseline else headroom)
                if asks := self._asks[book, is_baseline]:
                    claims.append((book, asks))
        return admit(table.offered[column], claims, crowded, self._must_act)

    def _keyed(
        self, book: Book, quotes: Sequence[Quote], keys: list[str], offered: bytes, crowded: list[int], is_real: bool
    ) -> list[Ask]:
        """Unless it `is_real`, the accounts are copies."""
        resource, asks = book.cap.resource, []
        accounts = book.page.accounts if is_real else {}
        for row, is_offered in enumerate(offered):
            if is_offered and (needs := quotes[row].needs.get(resource)):
                key = keys[row]
                if quotes[row].overruns and not (needs := quotes[row].needs_of(book, key)):
                    continue
                if (account := accounts.get(key)) is None:
                    if key not in book.page.accounts and self._ledger.keyed_accounts >= self._max_accounts:
                        crowded.append(row)
                        continue
                    account = accounts[key] = book.account(key) if is_real else book.peek(key)
                asks.append((row, account, needs, needs))
        return asks


def _shared(book: Book, quotes: Sequence[Quote], headroom: Headroom | None) -> list[Ask]:
    """The headroom is for later rounds, so it counts the declared actions that a round does not offer too.

    The baseline is not paced, and leaves none.
    """
    resource, account = book.cap.resource, book.account()
    needs = [quote.needs_of(book, NO_KEY) for quote in quotes]
    rows = [row for row, units in enumerate(needs) if units]
    terms = [quotes[row].terms for row in rows]
    takes, holds = [each.claimed.get(resource, 0) for each in terms], [each.held.get(resource, 0) for each in terms]
    spare = headroom.to_leave(takes, holds, resource, book.cap.name) if headroom else [0] * len(rows)
    return [(row, account, needs[row], needs[row] + units) for row, units in zip(rows, spare, strict=True)]
