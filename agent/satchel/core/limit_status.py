"""The accounts of a campaign's limits, as `Status` shows them."""

import heapq
from collections.abc import Iterable, Mapping

from pydantic import BaseModel, ConfigDict

from satchel.contract.amounts import from_units
from satchel.contract.campaign.limits import NO_KEY
from satchel.core.budget.accounts import Book, Cap
from satchel.core.budget.ranking import Entry, Ranking
from satchel.core.shard import Shard
from satchel.core.sharding.report import PageReport

MAX_SHOWN = 1000


class AccountStatus(BaseModel):
    """One account in its current period."""

    model_config = ConfigDict(frozen=True)

    limit: str
    key: str | None  # None where the limit has one account for all
    resource: str
    amount: float
    spent: float
    reserved: float
    period_start: float | None
    period_end: float | None


class LimitTotals(BaseModel):
    """Sums over all of one limit's accounts in the current period, apart from `masked`, which covers the whole run."""

    model_config = ConfigDict(frozen=True)

    accounts: int
    full_accounts: int
    overspent_accounts: int
    amount: float
    spent: float
    reserved: float
    masked: int


def key_label(key: str | None) -> str:
    """A key for people to read. It is quoted where it holds something unseen, or could be taken for another."""
    if key is None:
        return ""
    if key == NO_KEY:
        return "(no key)"
    return key if key.isprintable() and key == key.strip() and key[0] not in "('\"" else repr(key)


def ranking_of(book: Book, pages: Iterable[PageReport]) -> Ranking:
    """Adds up the shards' parts of the book's current period."""
    sums: dict[str, tuple[int, int]] = {}
    for page in pages:
        if page.cap == book.cap and page.start == book.page.start:
            for key, line in page.lines.items():
                spent, hold = sums.get(key, (0, 0))
                sums[key] = spent + line.spent, hold + line.hold
    return Ranking((key, spent, hold, book.amounts.of(key)) for key, (spent, hold) in sums.items())


def limit_status(
    shard: Shard, pages: list[PageReport], rankings: Mapping[Cap, Ranking], masked: dict[str, int]
) -> tuple[list[AccountStatus], dict[str, LimitTotals]]:
    """The fullest accounts first, and each limit's totals. A limit without a ranking is read from the pages."""
    fullest, totals = [], {}
    for name, book in shard.ledger.limits.items():
        entries, sums = (rankings.get(book.cap) or ranking_of(book, pages)).read(MAX_SHOWN)
        fullest += [(entry, book) for entry in entries]
        totals[name] = LimitTotals(
            accounts=sums.accounts,
            full_accounts=sums.full,
            overspent_accounts=sums.overspent,
            amount=from_units(sums.amount),
            spent=from_units(sums.spent),
            reserved=from_units(sums.hold),
            masked=masked.get(name, 0),
        )
    return [_account_status(*pair) for pair in heapq.nsmallest(MAX_SHOWN, fullest, key=lambda pair: pair[0][0])], totals


def _account_status(entry: Entry, book: Book) -> AccountStatus:
    _, key, spent, hold, amount = entry
    renews = book.cap.period is not None and not book.length and book.page.end > book.page.start
    return AccountStatus(
        limit=book.cap.limit,
        key=key if book.cap.per else None,
        resource=book.cap.resource,
        amount=amount,
        spent=from_units(spent),
        reserved=from_units(hold),
        period_start=book.page.start if renews else None,
        period_end=book.page.end if renews else None,
    )
