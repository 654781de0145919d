"""What the accounts by key charge a stretch of offers, and what their prices learn from it."""

from collections.abc import Callable

import numpy as np

from satchel.contract.amounts import UNITS_PER_ONE
from satchel.core.budget.accounts import Book
from satchel.core.deciding.admission import Claim
from satchel.core.deciding.served import ServedAppraisal
from satchel.core.pacing.keyed_price import KeyedPrice
from satchel.learning.arrays import Floats, Ints


def _first_price(book: Book, key: str) -> KeyedPrice:
    earlier = previous.accounts.get(key) if (previous := book.previous) else None
    return earlier.price.for_next_period() if earlier and earlier.price else KeyedPrice()


def charges(claims: list[Claim], appraisal: ServedAppraisal, rounds: slice, number: int) -> Floats | None:
    """Shape (rows, rounds): each offer's forecast cost at its accounts' prices in the shard's round `number`."""
    total = None
    for claim in claims:
        quotes = []
        for account in claim.accounts:
            account.price = account.price or _first_price(claim.book, account.key)
            quotes.append(account.price.quote_for(number))
        if any(quotes) and appraisal.gains is not None:
            own = np.array(quotes)[claim.places] * claim.draws * appraisal.costs(claim.book.cap.resource)[:, rounds]
            total = own if total is None else total + own
    return total


def note_offers(
    claim: Claim,
    appraisal: ServedAppraisal,
    start: int,
    rows: Ints,
    probabilities: Floats,
    periods_ahead: Callable[[int], float],
) -> None:
    """Tell each account what each round asked of it, before the draws in `rows` are booked.

    `start` is the first round's place in the table. For `periods_ahead`, see `KeyedPrice.note_offer`.
    """
    book, accounts = claim.book, claim.accounts
    columns, offered = claim.draws[:, : len(rows)].T.nonzero()
    if not len(columns):
        return
    has_scores, places = appraisal.gains is not None, claim.places[offered, columns]
    gains = np.zeros(len(columns)) if appraisal.gains is None else appraisal.gains[offered, columns + start]
    costs = appraisal.costs(book.cap.resource)[offered, columns + start]
    # Each run of `order` is one account's offers in one round, with the best of them first.
    order = np.lexsort((-gains, pairs := columns * len(accounts) + places))
    best = order[firsts := np.flatnonzero(np.diff(pairs[order], prepend=-1))]
    needs = np.broadcast_to(claim.needs, claim.draws.shape)[offered, columns][order]
    run = places[best], columns[best]
    holds = np.array([account.hold for account in accounts], object)[:, None] + claim.used_before(rows, claim.holds)
    facts = (
        run[0],
        np.array(list(map(periods_ahead, range(len(rows)))))[run[1]],
        np.minimum.reduceat(needs, firsts),
        np.maximum.reduceat(needs, firsts),
        (claim.balances() - claim.used_before(rows, claim.takes))[run],
        holds[run],
        np.abs(gains[best]) if appraisal.must_act else gains[best],  # it only sets the price's scale
        costs[best],
        np.add.reduceat((probabilities[offered, columns] * costs)[order], firsts),
    )
    for place, ahead, least, most, left, hold, gain, cost, drawn in zip(*map(np.ndarray.tolist, facts), strict=True):
        account = accounts[place]
        account.need = least
        assert account.price
        if not has_scores or least > left:
            account.price.offers += 1
            continue
        if hold:  # part of it will come back
            left += int(hold * (1 - (account.billed_share or min(cost * UNITS_PER_ONE / most, 1))))
        account.price.note_offer(gain, cost, drawn, left / UNITS_PER_ONE, ahead)
    for account in accounts:
        book.note_change(book.page, account.key)
