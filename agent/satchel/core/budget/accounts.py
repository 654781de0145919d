"""The ledger's parts. A cap has a book, a book has a page for each period, and a page has an account for each key."""

import heapq
import math
from collections.abc import Callable, Iterable, Mapping

import msgspec

from satchel.contract.amounts import MAX_AMOUNT, to_units
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import NO_KEY
from satchel.contract.forgetting import pseudonym
from satchel.contract.periods import calendar_of, is_rolling
from satchel.core.budget import rolling
from satchel.core.budget.ranking import Balance, Ranking
from satchel.core.budget.rolling import Spell
from satchel.core.directory import shard_of
from satchel.core.pacing.keyed_price import KeyedPrice

MAX_SPARE_PAGES = 8
MAX_SPANS = 64
CLOCK_CHANGE = 0.05  # of a period: a day of 25 hours is still one


class Cap(msgspec.Struct, frozen=True, array_like=True):
    """Names a budget or a limit. After an edit of any of these, it is another cap, which starts from nothing."""

    limit: str  # its name; empty for a budget
    resource: str
    per: str | None
    period: str | None  # its schedule
    group: str = ""  # in a rollout, each campaign-wide cap has another for each group's part of it

    @property
    def name(self) -> str:
        """As in the campaign file."""
        return f"limits.{self.limit}" if self.limit else f"budgets.{self.resource}"


def caps_of(campaign: Campaign) -> list[Cap]:
    """The limits only."""
    return [Cap(name, own.resource, own.per, campaign.schedule_of(own)) for name, own in campaign.limits.items()]


class Amounts(msgspec.Struct):
    """A cap's amounts over all shards, as control events have left them."""

    default: float
    by_key: dict[str, float] = {}

    def of(self, key: str) -> float:
        return self.by_key.get(key, self.default)


class Account(msgspec.Struct, eq=False, gc=False):
    """One shard's part of an account, in units."""

    key: str
    spent: int = 0
    reserved: int = 0  # the open rounds' holds, at their worst
    transfer: int = 0  # what the bank has added to this shard's base share, or taken from it
    # Under expected holds, the last review found these two.
    relief: int = 0  # the part of `reserved` that is unlikely to be needed
    billed_share: float | None = None  # of the hold: how much is expected to be billed
    price: KeyedPrice | None = None
    spells: list[Spell] | None = None  # under a rolling cap: `spent` by the time of the decisions
    # These two are not stored.
    allowance: int = 0  # the base share and the transfer, but never more than the whole amount
    need: int = 0  # the least that a recent round needed, which tells the bank how finely it can split the money

    @property
    def hold(self) -> int:
        return self.reserved - self.relief

    @property
    def left(self) -> int:
        return self.allowance - self.spent - self.reserved + self.relief

    def post(self, spent: int, reserved: int) -> None:
        self.spent += spent
        self.reserved += reserved
        if self.relief:  # the review has already counted on money coming free
            self.relief = min(max(self.relief + min(spent + reserved, 0), 0), self.reserved)
        assert 0 <= self.relief <= self.reserved, "more was released than had been held"


class Page(msgspec.Struct, eq=False):
    """The accounts of one cap in one period."""

    start: float
    end: float
    first_round: int  # the shard's count of rounds when the period began
    is_spent: bool = False  # the period was granted before, and its accounts are gone, so nothing more is allowed
    accounts: dict[str, Account] = {}
    changed: set[str] = set()  # the keys whose latest the bank has not heard, or with one shard, the ranking
    # Among several shards, for a limit by the subject. See `core/sharding/gathering.py`.
    is_whole: bool = False  # each account is whole on its subject's shard
    elsewhere: dict[str, int] = {}  # by pseudonym: what other shards had used of it before that


class BookState(msgspec.Struct):
    cap: Cap
    amounts: Amounts
    pages: list[Page]  # in the order of their last use, so the current one is last
    granted: list[tuple[float, float]] = []  # the spans of time that have had a page, in order
    now: float = 0.0  # under a rolling cap: when its stretch ends


def base_share(cap: Cap, amount: float, shard: int, shards: int) -> int:
    """What a shard may use of an account before the bank has moved anything.

    Half of a budget is kept back to go where the traffic is. A limit is dealt out whole, as its accounts may be small.
    """
    units = to_units(amount)
    if shards > 1 and not cap.limit:
        return units // (2 * shards)
    return units // shards + (units % shards if shard == 0 else 0)


class Book:
    """Whatever the clock does, no period gets its amounts twice.

    A rolling cap has one page for good. Spending leaves its accounts a `length` after the decision, and an account by
    key is dropped once nothing is left in it.
    """

    def __init__(self, state: BookState, zone: str, shard: int, shards: int) -> None:
        self.state, self.cap, self.amounts = state, state.cap, state.amounts
        self._calendar = calendar_of(self.cap.period, zone) if self.cap.period else None
        self.seconds = self._calendar.usual_seconds if self._calendar else math.inf
        self.length = self.seconds if is_rolling(self.cap.period) else 0.0
        self._shard, self._shards = shard, shards
        self._name, self.is_by_subject = "", False  # the campaign's, and whether each key's rounds are on one shard
        self.ceiling = math.inf  # the most that the other caps let through in one of its periods
        self.ranking = Ranking()  # of the current page, where there are keys and one shard
        self._leaving: list[tuple[float, str]] = []  # a heap of each account's oldest spell, and of some that are gone
        self._list_spells()
        self.shown: Callable[[str], str] = str  # the account's key, for a feature's value
        self.part: float | None = 1.0  # of the amounts; None if the book only records, and refuses nothing
        self.refresh()

    @classmethod
    def new(cls, cap: Cap, amounts: Amounts, rounds: int, zone: str, shard: int, shards: int) -> "Book":
        """Where the cap renews, the first page is empty and ends at once, as the time is not known yet."""
        page = Page(0.0, 0.0 if cap.period and not is_rolling(cap.period) else math.inf, rounds)
        return cls(BookState(cap, amounts, [page]), zone, shard, shards)

    @property
    def page(self) -> Page:
        return self.state.pages[-1]

    @property
    def previous(self) -> Page | None:
        """The page of the period just before the current one, if that had any."""
        return next((page for page in self.state.pages[:-1] if page.start < page.end == self.page.start), None)

    @property
    def recent_since(self) -> float:
        """A period's length before the current one began."""
        return self.state.now - 2 * self.length if self.length else 2 * self.page.start - self.page.end

    def follow_routing(self, campaign: Campaign, is_new: bool) -> None:
        """`is_new` says that no shard can have used it in parts."""
        self._name, self.is_by_subject = campaign.name, self._shards > 1 and self.cap.per == campaign.routed_by
        if self.is_by_subject:
            self.page.is_whole |= is_new
            self.refresh()

    def owner(self, key: str) -> int:
        return shard_of(self._name, key, self._shards)

    @property
    def is_handed_over(self) -> bool:
        """Whether the bank has been told all that this shard has used of other shards' subjects."""
        page = self.page
        return self.is_by_subject and (
            page.is_whole or all(self.owner(key) == self._shard for key in page.changed if key)
        )

    def gather(self, page: Page, elsewhere: Mapping[str, int], is_whole: bool) -> None:
        for key, units in elsewhere.items():
            page.elsewhere[hidden := pseudonym(self._name, key)] = units
            if not units:
                del page.elsewhere[hidden]
            if account := page.accounts.get(self.shown(key)):
                account.allowance = self._allowance(page, account.key, account.transfer)
        if is_whole and not page.is_whole:
            page.is_whole = True
            for account in page.accounts.values():
                account.transfer *= account.key == NO_KEY
            self.refresh()

    def is_split_finer_than(self, account: Account, needs: int) -> bool:
        """Whether the account might have room for a round, but this shard's part of it never could."""
        key, page = account.key, self.page
        if self._shards == 1 or not self.cap.per or page.is_spent:
            return False
        if page.is_whole and self.is_by_subject and key and self.owner(key) == self._shard:
            return False
        is_strangers = self.is_by_subject and key and self.owner(key) != self._shard
        part = 0 if is_strangers else self._base_share(page, key)
        return part < needs <= to_units(self.amount(key)) - account.spent - account.hold

    def can_bind(self, key: str = NO_KEY) -> bool:
        return self.amounts.of(key) < self.ceiling

    def amount(self, key: str = NO_KEY) -> float:
        return MAX_AMOUNT if self.part is None else self.amounts.of(key) * self.part

    def page_from(self, start: float) -> Page | None:
        return next((page for page in self.state.pages if page.start == start and page.start < page.end), None)

    def account(self, key: str = NO_KEY, page: Page | None = None) -> Account:
        """It is made when first asked for."""
        page = page or self.page
        if (account := page.accounts.get(key)) is None:
            account = page.accounts[key] = Account(key, allowance=self._allowance(page, key, 0))
            self.note_change(page, key)
            if self.length:
                self._keep(account)
        return account

    def peek(self, key: str) -> Account:
        """A copy of the account, which need not exist yet."""
        if account := self.page.accounts.get(key):
            return msgspec.structs.replace(account, price=account.price and msgspec.structs.replace(account.price))
        return Account(key, allowance=self._allowance(self.page, key, 0))

    def refresh(self, keys: Iterable[str] | None = None) -> None:
        """Follow a change of the amounts, for these keys or for all."""
        for page in self.state.pages:
            for key in page.accounts if keys is None else page.accounts.keys() & keys:
                account = page.accounts[key]
                account.allowance = self._allowance(page, key, account.transfer)
                self.note_change(page, key)

    def hide_keys(self, shown: Callable[[str], str]) -> None:
        """Some of its keys are those of forgotten subjects, whose accounts go by their pseudonyms."""
        self.shown, own = shown, self.amounts.by_key
        self.amounts.by_key = {shown(key): amount for key, amount in own.items()}
        self.refresh(self.amounts.by_key.keys() - own.keys())

    def note_change(self, page: Page, key: str) -> None:
        if self.cap.per:
            page.changed.add(key)

    def note_changes(self, accounts: Iterable[Account]) -> None:
        """Of the current page, for the bank."""
        if self._shards > 1 and self.cap.per:
            self.page.changed.update(account.key for account in accounts)

    def balances(self, keys: Iterable[str]) -> list[Balance]:
        """Of those of the current page that exist."""
        accounts = filter(None, map(self.page.accounts.get, keys))
        return [(each.key, each.spent, each.hold, self.amounts.of(each.key)) for each in accounts]

    def rank_changes(self) -> None:
        if self._shards == 1 and (changed := (page := self.page).changed):
            self.ranking.update(self.balances(changed), changed.difference(page.accounts) if self.length else ())
            page.changed = set()

    def post(self, account: Account, spent: int, reserved: int, time: float) -> None:
        """For a round that was decided at this time."""
        if spent and (spells := account.spells) is not None:
            now, oldest = self.state.now, spells[0].latest
            spent = rolling.add(spells, min(time, now), spent, now - self.length, self.length)
            if spells[0].latest != oldest:
                heapq.heappush(self._leaving, (spells[0].latest, account.key))
        account.post(spent, reserved)

    def lasting(self, account: Account, seconds: float) -> int:
        """The units of its spending that will still count in so many seconds."""
        if account.spells is None:
            return account.spent
        return rolling.spent_after(account.spells, self.state.now + seconds - self.length)

    def roll_to(self, now: float) -> None:
        page, is_back, self.state.now = self.page, now < self.state.now, now
        if is_back:
            for each in page.accounts.values():
                rolling.rewind(each.spells or [], now)
            self._list_spells()
        while self._leaving and self._leaving[0][0] <= now - self.length:
            latest, key = heapq.heappop(self._leaving)
            if not ((account := page.accounts.get(key)) and account.spells and account.spells[0].latest == latest):
                continue
            account.spent -= rolling.drop_until(account.spells, now - self.length)
            self.note_change(page, key)
            if account.spells:
                heapq.heappush(self._leaving, (account.spells[0].latest, key))
            elif account.reserved or account.transfer or not self.cap.per:
                account.price, account.need = None, 0  # which tells the bank that the account is idle
                self._keep(account)
            else:
                del page.accounts[key]

    def _keep(self, account: Account) -> None:
        """For one more length."""
        account.spells = [Spell(self.state.now, self.state.now, 0)]
        heapq.heappush(self._leaving, (self.state.now, account.key))

    def _list_spells(self) -> None:
        if self.length:
            self._leaving = sorted(
                (each.spells[0].latest, key) for key, each in self.page.accounts.items() if each.spells
            )

    def most_during(self, other: "Book") -> float:
        """The most that this campaign-wide cap lets through in the other's current period."""
        own, page = self.page, other.page
        if self.cap.period is None:
            periods = 1
        elif other.length or self.length or page.end == math.inf:
            if other.seconds == math.inf:
                return math.inf
            periods = math.ceil(other.seconds / self.seconds) + (not self.length)
        else:
            began = max(page.start, self.state.granted[0][0] if self.state.granted else 0)
            around = max(own.start - began, 0), max(page.end - own.end, 0)
            periods = 1 + sum(math.ceil(seconds / self.seconds - CLOCK_CHANGE) for seconds in around)
        return periods * self.amount()

    def set_transfer(self, page: Page, key: str, transfer: int) -> None:
        """The bank can take back only what is neither spent nor held."""
        account = self.account(key, page)
        least = account.spent + account.hold - self._base_share(page, key)
        account.transfer = max(transfer, min(least, account.transfer))
        account.allowance = self._allowance(page, key, account.transfer)
        self.note_change(page, key)

    def turn_to(self, now: float, rounds: int) -> bool:
        """Make the period that holds `now` the current one. Returns whether it was not already."""
        if self._calendar is None or self.page.start <= now < self.page.end:
            return False
        state, left = self.state, self.page
        page = next((page for page in state.pages if page.start <= now < page.end), None)
        if page is None:
            start, end = self._calendar.around(now)
            if left.start < start < left.end:  # the rules of the time zone have changed
                start = left.end
            was_granted = any(start < until and since < end for since, until in state.granted)
            page = Page(start, end, rounds, was_granted, is_whole=left.is_whole and self.is_by_subject)
            state.granted = _with_span(state.granted, start, end)
        others = [each for each in state.pages[:-1] if each is not page]
        # The clock may come back to a period that it left by a jump, or reach one that it opened too early.
        jumped_from = {until for _, until in state.granted}
        kept = [each for each in others if each.start > now or each.end in jumped_from][-MAX_SPARE_PAGES:]
        for dropped in others:
            if dropped not in kept:
                dropped.accounts, dropped.changed = {}, set()  # its open rounds and receipts still refer to the page
        state.pages = [*kept, left, page]
        self.ranking = Ranking()
        page.changed.update(page.accounts if self.cap.per and self._shards == 1 else ())
        return True

    def _allowance(self, page: Page, key: str, transfer: int) -> int:
        """After a cut, a transfer may be far too large until the bank has heard of it."""
        if key and (self.is_by_subject or page.is_whole):
            if not self.is_by_subject or self.owner(key) != self._shard or page.is_spent:
                return 0
            if page.is_whole:
                used = page.elsewhere.get(pseudonym(self._name, key), 0) if page.elsewhere else 0
                return to_units(self.amount(key)) - used
        allowance = self._base_share(page, key) + transfer
        return min(allowance, to_units(self.amount(key))) if transfer > 0 else allowance

    def _base_share(self, page: Page, key: str) -> int:
        return 0 if page.is_spent else base_share(self.cap, self.amount(key), self._shard, self._shards)


def _with_span(spans: list[tuple[float, float]], start: float, end: float) -> list[tuple[float, float]]:
    """Spans that touch are joined. Past MAX_SPANS, so are the two nearest, which counts their gap as granted."""
    joined: list[tuple[float, float]] = []
    for since, until in sorted([*spans, (start, end)]):
        if joined and since <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(until, joined[-1][1])
        else:
            joined.append((since, until))
    if len(joined) > MAX_SPANS:
        nearest = min(range(len(joined) - 1), key=lambda index: joined[index + 1][0] - joined[index][1])
        joined[nearest : nearest + 2] = [(joined[nearest][0], joined[nearest + 1][1])]
    return joined
