"""Shares a campaign's accounts among its shards. Shard 0 keeps the bank.

It looks at every campaign-wide account each time that it plans, but at a keyed one only when a shard has reported it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import islice

import msgspec

from satchel.contract.amounts import from_units, to_units
from satchel.contract.campaign.limits import NO_KEY
from satchel.contract.forgetting import Forgotten
from satchel.contract.periods import is_rolling
from satchel.core.budget.accounts import Book, Cap, base_share
from satchel.core.budget.grant import Grant, Pace, PageTransfers
from satchel.core.budget.ranking import Balance, Ranking
from satchel.core.pacing.traffic import TrafficForecast
from satchel.core.shard import Shard
from satchel.core.sharding.gathering import to_make_whole, used_elsewhere
from satchel.core.sharding.report import ShardReport
from satchel.core.sharding.shared_account import Holding, SharedAccount, transfers_for

# A shard's share of the traffic is averaged over at least this long, and at least this many rounds for each shard.
TRAFFIC_SECONDS = 2.0
TRAFFIC_ROUNDS = 100
EVEN_SHARE = 0.05  # this share of what is left goes to all shards alike, so that a quiet one can still act
MIN_PACED_ROUNDS = 200  # over fewer rounds, a shard's prices would chase its own noise
MAX_ACCOUNTS_AT_ONCE = 2000  # in a report or a grant, so that it fits in one record


class KnownShard(msgspec.Struct):
    """What the bank knows of one shard."""

    traffic: float = 0.0  # its recent rounds, faded by age
    report: ShardReport | None = None  # the last one received
    serial: int = 0  # of the last grant made
    pace: Pace | None = None  # the last one granted
    paced_in: int = 0  # that grant's serial

    def has_dropped(self, page: "SharedPage") -> bool:
        pages = self.report.pages if self.report else ()
        return any(own.is_spent and (own.cap, own.start) == (page.cap, page.start) for own in pages)

    def confirmed_on(self, page: "SharedPage") -> int | None:
        """The last grant that the shard has confirmed, or None if it would ignore a transfer on this page.

        That is so while it is in another period, or has another campaign file, or has dropped the page's accounts.
        """
        for own in self.report.pages if self.report else ():
            if self.report and (own.cap, own.start) == (page.cap, page.start) and not own.is_spent:
                return self.report.grant_serial
        return None


class SharedPage(msgspec.Struct):
    cap: Cap
    start: float
    accounts: dict[str, SharedAccount] = {}
    # The keys to look at, oldest first. They are not stored, as shards that run short report again.
    changed: dict[str, None] = {}
    ranking: Ranking | None = None  # of a page by key, once it is home's current one; not stored either
    is_gathering: bool = False  # whether every account has been put among `changed` for that; not stored either


class Bank(msgspec.Struct):
    """In every method, `home` is shard 0. Its time, periods and amounts are the bank's."""

    members: list[KnownShard]  # by shard
    pages: dict[tuple[Cap, float], SharedPage] = {}
    noted_at: float = 0.0
    traffic: TrafficForecast = msgspec.field(default_factory=TrafficForecast)
    erasures: int = 0  # those that the keys have followed. It is not stored, as following them again does no harm

    @classmethod
    def open(cls, home: Shard) -> "Bank":
        return cls([KnownShard() for _ in range(home.shards)])

    @property
    def reports(self) -> list[ShardReport]:
        return [member.report for member in self.members if member.report]

    def rankings(self, home: Shard) -> dict[Cap, Ranking]:
        """Of the accounts by key, as last reported. Another thread may ask."""
        pages = [(book, self.pages.get((book.cap, book.page.start))) for book in home.ledger.keyed]
        return {
            book.cap: page.ranking or Ranking(self._balances(book, page, list(page.accounts)))
            for book, page in pages
            if page
        }

    def _balances(self, book: Book, page: SharedPage, keys: Iterable[str]) -> Iterator[Balance]:
        # A shard whose clock jumped has dropped the page, so it will never tell what became of its holds.
        gone = {n for n, member in enumerate(self.members) if member.has_dropped(page)}
        for key in keys:
            lines = [(shard, holding.line) for shard, holding in list(page.accounts.get(key, {}).items())]
            if lines:
                lost = sum(line.hold for shard, line in lines if shard in gone)
                spent, hold = sum(line.spent for _, line in lines), sum(line.hold for _, line in lines)
                yield key, spent + lost, hold - lost, book.amounts.of(key)

    def _rank(self, home: Shard, reports: Sequence[ShardReport]) -> None:
        for book in home.ledger.keyed if home.shards > 1 else ():
            if page := self.pages.get((book.cap, book.page.start)):
                own = [each for report in reports for each in report.changed if each.cap == book.cap]
                keys: Iterable[str] = {key for each in own for key in each.lines}
                if page.ranking is None:
                    page.ranking, keys = Ranking(), page.accounts
                page.ranking.update(self._balances(book, page, keys))

    def note_reports(self, home: Shard, reports: Sequence[ShardReport]) -> None:
        if self.erasures != home.forgotten.count:
            self._hide_keys(home.forgotten)
        new_rounds = [0] * len(self.members)
        for report in reports:
            member = self.members[report.shard]
            new_rounds[report.shard] += report.rounds - (member.report.rounds if member.report else 0)
            known = {(page.cap, page.start) for page in member.report.pages} if member.report else set()
            for begun in {(page.cap, page.start) for page in report.pages} - known:
                if page := self.pages.get(begun):  # until now, this shard could not be sent any of its transfers
                    page.changed |= dict.fromkeys(page.accounts)
            for dropped in (each for each in report.pages if each.is_spent):
                if (page := self.pages.get((dropped.cap, dropped.start))) and not member.has_dropped(page):
                    page.ranking = None
            member.report = msgspec.structs.replace(report, changed=[])
            for reported in (*report.pages, *report.changed):
                if reported.is_spent or not reported.lines:
                    continue
                page = self._page(reported.cap, reported.start)
                for given, line in reported.lines.items():
                    # A report may have been on its way when its subject was forgotten.
                    key = home.forgotten.shown(given) if page.cap.per in home.forgotten.features else given
                    _holding(page, key, report.shard).note_line(line, report.grant_serial)
                    page.changed[key] = None
                    if page.cap.per and is_rolling(page.cap.period) and not _has_strangers(home, page, key):
                        _drop_if_empty(page, key)
        # A page that home has dropped gets no more grants, as its period then counts as spent.
        books = home.ledger.books
        for cap, start in list(self.pages):
            is_reported = cap in books and any(report.period <= start for report in self.reports)
            if not (cap in books and (books[cap].page_from(start) or (is_reported and start > books[cap].page.start))):
                del self.pages[cap, start]
        self._note_traffic(home, new_rounds)
        self._rank(home, reports)

    def _hide_keys(self, forgotten: Forgotten) -> None:
        self.erasures = forgotten.count
        for page in self.pages.values():
            if page.cap.per in forgotten.features:
                page.accounts = {forgotten.shown(key): account for key, account in page.accounts.items()}
                page.changed, page.ranking = dict.fromkeys(map(forgotten.shown, page.changed)), None

    def record_grant(self, shard: int, grant: Grant) -> None:
        member = self.members[shard]
        member.serial = grant.serial
        if grant.pace:
            member.pace, member.paced_in = grant.pace, grant.serial
        for granted in grant.pages:
            for key in (key for key, units in granted.elsewhere.items() if not units):
                _forget_strangers(self._page(granted.cap, granted.start), key, shard)
            for key, transfer in granted.transfers.items():
                _holding(self._page(granted.cap, granted.start), key, shard).note_transfer(transfer, grant.serial)

    def plan_grants(self, home: Shard, started: Set[int] = frozenset()) -> dict[int, Grant]:
        """By shard: a grant for each one that needs other transfers, another pace or a newer policy.

        A shard that has just `started` with a grant unconfirmed gets another, as that one may never be confirmed.
        """
        shares = self._traffic_shares()
        pages: defaultdict[int, list[PageTransfers]] = defaultdict(list)
        for book, page, keys in self._due_accounts(home):
            if book.is_by_subject:
                for shard, gathered in self._gathered(book, page, keys).items():
                    pages[shard].append(gathered)
                keys = [key for key in keys if key == NO_KEY]
            for shard, transfers in self._transfers(book, page, keys, shares).items():
                pages[shard].append(PageTransfers(page.cap, page.start, transfers))
        grants, rounds_left = {}, self._rounds_left(home)
        for shard, member in enumerate(self.members):
            pace, report = None, member.report
            if report and shard in started and report.grant_serial < member.serial:
                pace = self._pace(home, report, shares[shard], rounds_left)
            elif report and report.grant_serial >= member.paced_in:
                pace = self._pace(home, report, shares[shard], rounds_left)
                if pace == member.pace and report.policy_offered >= home.policy.number:
                    pace = None
            if pace or shard in pages:
                grants[shard] = Grant(member.serial + 1, pages[shard], pace)
        return grants

    def _page(self, cap: Cap, start: float) -> SharedPage:
        if (cap, start) not in self.pages:
            self.pages[cap, start] = SharedPage(cap, start)
        return self.pages[cap, start]

    def _due_accounts(self, home: Shard) -> Iterator[tuple[Book, SharedPage, list[str]]]:
        room = MAX_ACCOUNTS_AT_ONCE
        for book in (*home.ledger.shared, *home.ledger.keyed):
            if book.is_by_subject and not book.page.is_whole:
                self._page(book.cap, book.page.start)
            if (page := self.pages.get((book.cap, book.page.start))) and not book.page.is_spent:
                if book.is_by_subject and not page.is_gathering:
                    page.is_gathering, page.changed = True, dict.fromkeys(page.accounts)
                keys = list(islice(page.changed, room)) if book.cap.per else [NO_KEY]
                room -= len(keys) if book.cap.per else 0
                for key in keys:
                    page.changed.pop(key, None)
                yield book, page, keys

    def _gathered(self, book: Book, page: SharedPage, keys: list[str]) -> dict[int, PageTransfers]:
        """A shard that would ignore its sums now gets them when its page begins."""
        sums = used_elsewhere(book, page.accounts, filter(None, keys))
        ready = [] if page.changed else to_make_whole(book, [member.report for member in self.members])
        whole = {shard for shard in ready if self.members[shard].confirmed_on(page) == self.members[shard].serial}
        return {
            shard: PageTransfers(page.cap, page.start, {}, sums.get(shard, {}), shard in whole)
            for shard in sums.keys() | whole
            if self.members[shard].confirmed_on(page) is not None
        }

    def _transfers(
        self, book: Book, page: SharedPage, keys: list[str], shares: list[float]
    ) -> dict[int, dict[str, int]]:
        shards = range(len(self.members))
        serials = [member.confirmed_on(page) for member in self.members]
        by_shard: defaultdict[int, dict[str, int]] = defaultdict(dict)
        for key in keys:
            account, amount = page.accounts[key], book.amount(key)
            # An account's own offers tell where it is needed. While they are few, the whole traffic stands in.
            weights = [len(shards) * shares[n] + (account[n].line.offers if n in account else 0) for n in shards]
            own_shares = [weight / sum(weights) for weight in weights] if book.cap.per else shares
            bases = [base_share(book.cap, amount, shard, len(shards)) for shard in shards]
            is_idle = bool(book.length and book.cap.per) and all(each.is_idle for each in account.values())
            for shard, transfer in transfers_for(
                account, to_units(amount), bases, own_shares, serials, is_idle
            ).items():
                by_shard[shard][key] = transfer
        return by_shard

    def _rounds_left(self, home: Shard) -> dict[str, float]:
        """By period, with "" for the horizon. The forecast is as of the last traffic, so an idle bank sends nothing."""
        rounds_left: dict[str, float] = {}
        if horizon := home.campaign.horizon:
            rounds_left[""] = max(horizon - sum(report.rounds for report in self.reports), 0)
        for period, book in home.budget.renewing.items():
            since = min(max(self.noted_at, book.page.start), home.now)
            rounds_left[period] = self.traffic.rounds_until(home.campaign.time_zone, since, book.page.end, 1)
        return rounds_left

    def _pace(self, home: Shard, report: ShardReport, share: float, rounds_left: dict[str, float]) -> Pace:
        shares = {period: min(max(share, MIN_PACED_ROUNDS / (left or 1)), 1) for period, left in rounds_left.items()}
        amounts, used_elsewhere = [], []
        for book in (book for book in home.ledger.shared if not book.length):
            page = self.pages.get((book.cap, book.page.start))
            lines = {shard: holding.line for shard, holding in (page.accounts[NO_KEY] if page else {}).items()}
            used = {n: from_units(line.spent) + line.billed_share * from_units(line.hold) for n, line in lines.items()}
            available = max(book.amount() - math.fsum(used.values()), 0)
            amounts.append((book.cap, used.get(report.shard, 0) + shares.get(book.cap.period or "", share) * available))
            if book.cap.group and report.shard == 0:
                units = sum(line.spent + line.hold for shard, line in lines.items() if shard)
                used_elsewhere.append((book.cap, from_units(units)))
        return Pace(
            starts={period: book.page.start for period, book in home.budget.renewing.items()},
            last_rounds={period: report.rounds + shares[period] * left for period, left in rounds_left.items()},
            amounts=amounts,
            final_round=report.rounds + int(rounds_left[""]) if "" in rounds_left else None,
            used_elsewhere=used_elsewhere,
        )

    def _note_traffic(self, home: Shard, new_rounds: list[int]) -> None:
        if home.now < self.noted_at:
            self.noted_at = home.now
            self.traffic.rewind(home.campaign.time_zone, home.now)
        if total := sum(new_rounds):
            age = min((home.now - self.noted_at) / TRAFFIC_SECONDS, total / TRAFFIC_ROUNDS / len(new_rounds))
            self.noted_at = home.now
            for member, rounds in zip(self.members, new_rounds, strict=True):
                member.traffic = member.traffic * math.exp(-age) + rounds
            if home.budget.renewing:
                self.traffic.note(home.campaign.time_zone, home.now, total)

    def _traffic_shares(self) -> list[float]:
        total, even = sum(member.traffic for member in self.members), 1 / len(self.members)
        if not total:
            return [even / 2] * len(self.members)  # the other half waits to see where the traffic is
        return [EVEN_SHARE * even + (1 - EVEN_SHARE) * member.traffic / total for member in self.members]


def _has_strangers(home: Shard, page: SharedPage, key: str) -> bool:
    """Whether the subject's shard has yet to hear that the others no longer use its account."""
    book = home.ledger.books.get(page.cap)
    return bool(key and book and book.is_by_subject and page.accounts[key].keys() - {book.owner(key)})


def _forget_strangers(page: SharedPage, key: str, owner: int) -> None:
    if key in page.accounts:
        page.accounts[key] = {shard: holding for shard, holding in page.accounts[key].items() if shard == owner}


def _drop_if_empty(page: SharedPage, key: str) -> None:
    if all(each.is_idle and not (each.ceiling or each.line.transfer) for each in page.accounts[key].values()):
        del page.accounts[key], page.changed[key]
        if page.ranking:
            page.ranking.update((), [key])


def _holding(page: SharedPage, key: str, shard: int) -> Holding:
    account = page.accounts.setdefault(key, {})
    if shard not in account:
        account[shard] = Holding()
    return account[shard]
