"""One shard's ledger, in exact integer units. All money is held, charged and released through `Ledger.post`.

A round draws on one account of every cap on a resource, in the periods of its decision. `Terms.position` says what it
has spent and still holds, and each change of that is posted to all of those accounts. So an account's spent plus
reserved grows only by a decision, which must fit, or by a bill beyond what was set aside, which counts as an overrun.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import msgspec

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import NO_KEY, account_key
from satchel.contract.campaign.rollout import BASELINE, SATCHEL
from satchel.core.budget.accounts import Account, Amounts, Book, BookState, Cap, Page, caps_of
from satchel.core.budget.overruns import AccountName
from satchel.core.budget.terms import Terms

Keys = tuple[str, ...]  # a round's key on each of its scope's `keyed` pages
NOW = math.inf  # as the time of a decision that is being booked


class Scope:
    """The pages that were current when a round was decided. Rounds share one until a period turns or a cap is edited.

    A page that has been dropped since is booked on no longer.
    """

    __slots__ = ("is_apart", "keyed", "pages", "shared")

    def __init__(self, pages: Sequence[tuple[Cap, Page]]) -> None:
        self.pages = pages
        self.is_apart = bool(pages) and all(cap.group for cap, _ in pages)  # an uncapped baseline's
        self.keyed = [(cap, page) for cap, page in pages if cap.per]
        self.shared: dict[str, list[Account]] = {}  # by resource: the accounts that every round draws on
        for cap, page in pages:
            if not cap.per:
                self.shared.setdefault(cap.resource, []).extend(page.accounts.values())


class LedgerState(msgspec.Struct):
    books: list[BookState]
    scope: Scope
    total_spent: dict[str, int]  # by resource, over all periods
    overruns: dict[str, int]
    baseline_scope: Scope | None = None
    routed_by: str | None = None


class Ledger:
    """An edit never deletes a book. A removed budget is still booked, and a removed limit waits in case it returns.

    In a rollout, a round draws on its group's part of each campaign-wide cap, and on the whole cap too. An uncapped
    baseline draws on its own books alone.
    """

    def __init__(self, campaign: Campaign, shard: int, shards: int, rounds: int, state: LedgerState | None) -> None:
        self._place = campaign.time_zone, shard, shards
        self.books = {book.cap: Book(book, *self._place) for book in (state.books if state else ())}
        self.total_spent = defaultdict(int, state.total_spent if state else {})
        self.overruns = defaultdict(int, state.overruns if state else {})
        # A book with no resource tells the campaign's periods, even where it has no budget.
        self.periods = self._opened(Cap("", "", None, campaign.schedule), Amounts(0.0), rounds)
        known = {cap.resource: MAX_AMOUNT for cap in self.books if cap.resource}
        self.budgets = {
            resource: self._opened(Cap("", resource, None, campaign.schedule), Amounts(amount), rounds)
            for resource, amount in (known | campaign.resources).items()
        }
        self.limits: dict[str, Book] = {}
        for cap, limit in zip(caps_of(campaign), campaign.limits.values(), strict=True):
            amounts = Amounts(limit.amount, {account_key(key): amount for key, amount in limit.amounts.items()})
            # On the other shards, a limit that returns keeps the amounts that shard 0 last sent.
            if state and not shard and cap in self.books and all(cap != in_force for in_force, _ in state.scope.pages):
                returning = msgspec.structs.replace(self.books[cap].state, amounts=amounts)
                self.books[cap] = Book(returning, *self._place)
            self.limits[cap.limit] = self._opened(cap, amounts, rounds)
        self.keyed = [book for book in self.limits.values() if book.cap.per]
        self._routed_by, known_caps = campaign.routed_by, {book.cap for book in (state.books if state else ())}
        for book in self.keyed:
            book.follow_routing(campaign, not state or (book.cap not in known_caps and book.cap.per == state.routed_by))
        self.whole = [*self.budgets.values(), *(book for book in self.limits.values() if not book.cap.per)]
        self.parts = {
            group: [self._part_of(book, group, rounds) for book in self.whole]
            for group in ((SATCHEL, BASELINE) if campaign.rollout else ())
        }
        self.shared = [*self.whole, *chain.from_iterable(self.parts.values())]
        self.rolling = [book for book in self.books.values() if book.length]
        self.caps_baseline = bool(campaign.rollout and campaign.rollout.is_capped)
        self.scope = state.scope if state else Scope([])
        self.baseline_scope = (state and state.baseline_scope) or Scope([])
        self._follow_pages()

    def _part_of(self, whole: Book, group: str, rounds: int) -> Book:
        book = self._opened(msgspec.structs.replace(whole.cap, group=group), whole.amounts, rounds)
        book.amounts = book.state.amounts = whole.amounts
        return book

    def _opened(self, cap: Cap, amounts: Amounts, rounds: int) -> Book:
        if cap not in self.books:
            self.books[cap] = Book.new(cap, amounts, rounds, *self._place)
        return self.books[cap]

    def state(self) -> LedgerState:
        books = [book.state for book in self.books.values()]
        return LedgerState(
            books,
            self.scope,
            dict(self.total_spent),
            dict(self.overruns),
            self.baseline_scope if self.parts else None,
            self._routed_by,
        )

    @property
    def keyed_accounts(self) -> int:
        return sum(len(book.page.accounts) for book in self.keyed)

    def rank_changes(self) -> None:
        for book in self.keyed:
            book.rank_changes()

    def find_ceilings(self) -> None:
        """After a change of the amounts or of a period. A limit at or above its ceiling can never bind."""
        binding = list(self.budgets.values())
        for book in sorted(self.limits.values(), key=lambda book: (bool(book.cap.per), book.seconds, book.amount())):
            same = [other for other in binding if other.cap.resource == book.cap.resource]
            book.ceiling = min(other.most_during(book) for other in same)
            if not book.cap.per:
                binding.append(book)

    def turn_to(self, now: float, rounds: int) -> bool:
        """Returns whether any period has turned."""
        for book in self.rolling:
            book.roll_to(now)
        if self._since <= now < self._until:
            return False
        for book in self.books.values():
            book.turn_to(now, rounds)
        self._follow_pages()
        return True

    def _follow_pages(self) -> None:
        for book in self.shared:
            book.account()
        pages = [(book.cap, book.page) for book in (*self.whole, *self.parts.get(SATCHEL, ()), *self.keyed)]
        if pages != self.scope.pages:
            self.scope = Scope(pages)
        own = self.parts.get(BASELINE, [])
        pages = [(book.cap, book.page) for book in ((*self.whole, *own, *self.keyed) if self.caps_baseline else own)]
        if pages != self.baseline_scope.pages:
            self.baseline_scope = Scope(pages)
        self._since = max(book.page.start for book in self.books.values())
        self._until = min(book.page.end for book in self.books.values())

    def accounts(self, scope: Scope, keys: Keys, resource: str) -> Sequence[Account]:
        """Those that a round draws on. It may be billed for a resource that was added after its decision."""
        if (accounts := scope.shared.get(resource)) is None:
            accounts = self._stand_in(scope).shared[resource]
        for (cap, page), key in zip(scope.keyed, keys, strict=False) if keys else ():
            if cap.resource == resource and page in (book := self.books[cap]).state.pages:
                book.note_change(page, key)
                accounts = [*accounts, book.account(key, page)]
        return accounts

    def names_of(self, scope: Scope, keys: Keys, resource: str) -> list[AccountName]:
        """Of the accounts that a round draws on, where they are still kept."""
        shared = scope if resource in scope.shared else self._stand_in(scope)
        drawn_on = [(cap, page, NO_KEY) for cap, page in shared.pages if not cap.per]
        drawn_on += [(cap, page, key) for (cap, page), key in zip(scope.keyed, keys, strict=False)]
        return [
            (cap, page.start, key)
            for cap, page, key in drawn_on
            if cap.resource == resource and page in self.books[cap].state.pages
        ]

    def _stand_in(self, scope: Scope) -> Scope:
        """The current scope of the same group."""
        is_baseline = any(cap.group == BASELINE for cap, _ in scope.pages)
        return self.baseline_scope if is_baseline and self.parts else self.scope

    def post(self, scope: Scope, keys: Keys, resource: str, spent: int, reserved: int, time: float) -> None:
        """For a round that was decided at this time."""
        if spent and not scope.is_apart:
            self.total_spent[resource] += spent
        for account in self.accounts(scope, keys, resource):
            if account.spells is None:
                account.post(spent, reserved)
            else:
                owner = next(book for book in self.rolling if book.page.accounts.get(account.key) is account)
                owner.post(account, spent, reserved, time)

    def is_within_amounts(self, scope: Scope, terms: Terms, keys: Keys) -> bool:
        """Whether the accounts that a new decision has drawn on are still solvent."""
        for resource in () if scope.is_apart else terms.claimed:
            for account in self.accounts(scope, keys, resource):
                if account.left < 0:
                    return False
        return True

    def book_decisions(self, scope: Scope, terms: Terms, keys: Keys, count: int) -> None:
        for resource, units in terms.claimed.items():
            fixed = terms.fixed.get(resource, 0)
            self.post(scope, keys, resource, fixed * count, (units - fixed) * count, NOW)
