"""Looks at a round now and then: for the pacer, at what it is expected to spend, and for `stuck`, at why not more."""

from satchel.contract.amounts import from_units
from satchel.contract.events import Reason
from satchel.core.budget.accounts import Book
from satchel.core.deciding.price_list import Quote
from satchel.core.deciding.table import Draws, Serving, Table
from satchel.core.pacing.thrift import Thrift
from satchel.core.rounds import DecisionRecord

LEFT = 0.2  # of an account by key: with less, a refusal is only what the cap is for
_POLICY = Reason.POLICY.value
# For rounds that are alike: the rows on offer, those dearer than the one taken, and whether that is the cheapest.
_Compared = dict[object, tuple[list[int], list[int], bool]]


def spot_check(table: Table, draws: Draws, decisions: list[DecisionRecord], serving: Serving) -> None:
    counts, pacer, first = serving.counts, serving.pacer, decisions[0].number
    priced = []  # a round that a campaign-wide account has no room for says nothing of the prices
    compared: _Compared = {}
    for number in counts.calibration.sampled(first, first + len(decisions), pacer.due_at - pacer.renewed_at):
        if decisions[column := number - first].reason == _POLICY:
            _note_thrift(table, draws, column, counts.thrift, compared)
            if not draws.admissions or all(book.cap.per for _, book, _ in draws.admissions[column].refusals):
                priced.append(column)
    if priced and pacer.plans:
        chances = [draws.given.probabilities[column] for column in priced]
        costs = table.appraisal.expected_costs([draws.start + column for column in priced], chances)
        for resource, plan in pacer.plans.items():
            counts.calibration.note(resource, plan, costs.get(resource) or [0.0] * len(priced))


def _note_thrift(table: Table, draws: Draws, column: int, thrift: Thrift, compared: _Compared) -> None:
    place, taken = draws.start + column, draws.given.rows[column]
    quotes, mask = table.by_round[place], table.offered[place]
    if (kind := (id(quotes), mask, taken)) not in compared:
        offered = [row for row, is_offered in enumerate(mask) if is_offered]
        dearer = [row for row in offered if _is_dearer(quotes[row], quotes[taken])]
        is_cheapest = bool(dearer) and not any(_is_dearer(quotes[taken], quotes[row]) for row in offered)
        compared[kind] = offered, dearer, is_cheapest
    offered, dearer, is_cheapest = compared[kind]
    blamed = None
    if dearer and draws.admissions:
        gains = table.appraisal.gains_in(place)
        best = max(offered, key=gains.__getitem__) if gains else taken
        is_wanted = best in dearer and gains is not None and (gains[best] > 0 or table.appraisal.must_act)
        blamed = _blamed(draws, column, [best] if is_wanted else [], thrift)
        if blamed is None and all(not draws.allowed[column][row] for row in dearer):
            blamed = _blamed(draws, column, dearer, thrift)
    thrift.note(blamed.cap.name if blamed else None, is_cheapest and blamed is None and taken < len(quotes) - 1)


def _blamed(draws: Draws, column: int, rows: list[int], thrift: Thrift) -> Book | None:
    """The cap that refused one of these offers, or else one that put a price of its own on it."""
    admission = draws.admissions[column]
    for row, book, account in admission.refusals:
        if row in rows:
            if account.price and account.price.short > 0.5 and account.spent < (1 - LEFT) * account.allowance:
                needs = next(ask[2] for own, asks in admission.claims if own is book for ask in asks if ask[0] == row)
                thrift.keys[book.cap.limit] = account.key, from_units(needs)
            return book
    for book, asks in admission.claims if draws.charges else ():
        if any(row in rows and account.price and account.price.quote for row, account, _, _ in asks):
            return book
    return None


def _is_dearer(one: Quote, other: Quote) -> bool:
    """In some resource, and cheaper in none."""
    ones, others = one.terms.bound, other.terms.bound
    return ones != others and all(ones.get(resource, 0) >= units for resource, units in others.items())
