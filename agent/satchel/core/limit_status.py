"""The accounts of a campaign's limits, as `Status` shows them."""

import heapq
import math
from collections.abc import Iterable

from pydantic import BaseModel, ConfigDict

from satchel.contract.amounts import from_units, to_units
from satchel.contract.campaign.limits import NO_KEY
from satchel.core.budget.accounts import Book
from satchel.core.shard import Shard
from satchel.core.sharding.report import PageReport

MAX_SHOWN = 1000
FULL_SHARE = 0.99  # an account seldom fills to its last unit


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


def used_share(used: float, amount: float) -> float:
    """An account of 0 is full from the start."""
    return used / amount if amount else math.inf if used else 1.0


def key_label(key: str | None) -> str:
    """A key for people to read. It is quoted where it holds something unseen, or could be taken for another."""
    if key is None:
        return ""
    if key == NO_KEY:
        return "(no key)"
    return key if key.isprintable() and key == key.strip() and key[0] not in "('\"" else repr(key)


def _sums(book: Book, pages: Iterable[PageReport]) -> dict[str, tuple[int, int]]:
    """By key: the units spent and held, over the shards."""
    sums: dict[str, tuple[int, int]] = {}
    for page in pages:
        if page.cap == book.cap and page.start == book.page.start:
            for key, line in page.lines.items():
                spent, hold = sums.get(key, (0, 0))
                sums[key] = spent + line.spent, hold + line.hold
    return sums


def limit_status(
    shard: Shard, pages: list[PageReport], masked: dict[str, int]
) -> tuple[list[AccountStatus], dict[str, LimitTotals]]:
    """The fullest accounts first, and each limit's totals."""
    fullest, totals = [], {}
    for name, book in shard.ledger.limits.items():
        sums, amounts = _sums(book, pages), book.amounts
        shares = {key: used_share(from_units(spent + hold), amounts.of(key)) for key, (spent, hold) in sums.items()}
        for key in heapq.nlargest(MAX_SHOWN, sorted(shares), key=shares.__getitem__):
            fullest.append((shares[key], book, key, sums[key]))
        totals[name] = LimitTotals(
            accounts=len(sums),
            full_accounts=sum(share >= FULL_SHARE for share in shares.values()),
            overspent_accounts=sum(
                shares[key] >= 1 and own[0] > to_units(amounts.of(key)) for key, own in sums.items()
            ),
            amount=sum(map(amounts.of, sums)),
            spent=from_units(sum(spent for spent, _ in sums.values())),
            reserved=from_units(sum(hold for _, hold in sums.values())),
            masked=masked.get(name, 0),
        )
    shown = heapq.nlargest(MAX_SHOWN, fullest, key=lambda entry: entry[0])
    return [_account_status(book, key, *units) for _, book, key, units in shown], totals


def _account_status(book: Book, key: str, spent: int, hold: int) -> AccountStatus:
    renews = book.cap.period is not None and book.page.end > book.page.start
    return AccountStatus(
        limit=book.cap.limit,
        key=key if book.cap.per else None,
        resource=book.cap.resource,
        amount=book.amounts.of(key),
        spent=from_units(spent),
        reserved=from_units(hold),
        period_start=book.page.start if renews else None,
        period_end=book.page.end if renews else None,
    )
