"""What a shard knows of money that goes unspent, beyond its balances. It travels in the shard's report."""

import msgspec

from satchel.contract.amounts import from_units
from satchel.core.budget.accounts import Book, Cap
from satchel.core.shard import Shard

OUTLIER_RATIO = 4.0  # of a bill to its bound
OUTLIER_SHARE = 0.2  # of an account: a smaller excess does little harm


class KeyNote(msgspec.Struct, frozen=True):
    """This shard's part of an account by key that mostly refuses."""

    cap: Cap
    key: str
    amount: float
    spent: float
    hold: float
    progress: float  # of its period
    need: float  # of the offer that it refused last


class BillNote(msgspec.Struct, frozen=True):
    """A bill far above its bound, and the account that it has taken the largest share of."""

    round_id: str
    action: str
    excess: float
    cap: Cap
    key: str
    amount: float


class MoneyNotes(msgspec.Struct, frozen=True):
    held_back: dict[str, float] = {}  # these two are those of `Thrift`
    cheapest: float = 0.0
    progress: dict[str, float] = {}  # by schedule, with "" for the horizon
    idle: int = 0  # rounds while paused or past the horizon
    keys: list[KeyNote] = []
    bills: list[BillNote] = []


def money_notes(shard: Shard) -> MoneyNotes:
    thrift, ledger = shard.counts.thrift, shard.ledger
    progress = {book.cap.period or "": _progress(shard, book) for book in (ledger.periods, *ledger.limits.values())}
    keys = []
    for name, (key, need) in thrift.keys.items():
        account = book.page.accounts.get(key) if (book := ledger.limits.get(name)) else None
        if book and account and account.price and account.price.short > 0.5:
            amount, spent, hold = map(from_units, (account.allowance, account.spent, account.hold))
            keys.append(KeyNote(book.cap, key, amount, spent, hold, progress[book.cap.period or ""], need))
    return MoneyNotes(dict(thrift.held_back), thrift.cheapest, progress, shard.counts.idle, keys, _outliers(shard))


def _progress(shard: Shard, book: Book) -> float:
    """By the rounds, as of the last renewal of the prices."""
    pacer, first = shard.pacer, book.page.first_round
    if book.length:
        streaks = shard.join.totals.streaks
        return min((streaks.last_at - (streaks.first_at or 0)) / book.length, 1)
    return min(max(pacer.renewed_at - first, 0) / max(pacer.last_rounds.get(book.cap.period or "", 0) - first, 1), 1)


def _outliers(shard: Shard) -> list[BillNote]:
    """The worst one, if any."""
    notes = [
        BillNote(bill.round_id, shard.names[action], bill.excess, book.cap, key, book.amount(key))
        for action, known in shard.budget.state.overruns.by_action.items()
        for overrun in known.values()
        for bill in overrun.bills
        if bill.ratio >= OUTLIER_RATIO and bill.round_id
        for book in (*shard.ledger.whole, *shard.ledger.keyed)
        for key in bill.keys_in(book)
        if bill.excess > OUTLIER_SHARE * book.amount(key)
    ]
    return [max(notes, key=lambda note: note.excess / (note.amount or 1e-12))] if notes else []
