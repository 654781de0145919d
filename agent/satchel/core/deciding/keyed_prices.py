"""What the accounts by key charge a round's offers, and what they learn from it."""

import math
from collections.abc import Sequence
from itertools import compress, count
from operator import itemgetter, sub

import msgspec

from satchel.contract.amounts import UNITS_PER_ONE, from_units, to_units
from satchel.core.budget.accounts import Account, Book
from satchel.core.deciding.admission import Admission, Ask, admit
from satchel.core.deciding.table import Table
from satchel.core.pacing.keyed_price import KeyedPrice, Outlook, Step
from satchel.core.pacing.pacer import PacerState

# Money that is still held at the end can never be spent. So the part of the holds that will come back counts as left,
# and spending runs ahead by this multiple of it.
LEAD = 1.0
_NO_STEPS: list[Step] = []


def _price_of(book: Book, account: Account) -> KeyedPrice:
    earlier = previous.accounts.get(account.key) if (previous := book.previous) else None
    account.price = earlier.price.for_next_period() if earlier and earlier.price else KeyedPrice()
    return account.price


def _outlook(book: Book, pacer: PacerState, number: int) -> Outlook:
    period, page = book.cap.period or "", book.page
    rounds_left = max(pacer.last_rounds.get(period, number) - number - 1, 0)
    if book.length:
        length = max(rounds_left * book.length / max(pacer.rolling_ahead.get(period, 0), 1e-9), 1)
        first = max(page.first_round, number - int(length))
    else:
        first = (book.previous or page).first_round
        length = max(number + 1 + rounds_left - page.first_round, page.first_round - first, 1)
    clump, watched = (pacer.clump, pacer.watched) if period else (0.0, math.inf)  # a horizon needs no forecast
    return Outlook(number, first, rounds_left, length, clump, watched)


class _Asked(msgspec.Struct, gc=False):
    """What a round asks of one account."""

    price: KeyedPrice
    rows: list[int]
    least: int  # the units that its cheapest offer needs
    left: float = 0.0  # the money to spread, and what this round may cost beyond the floor
    target: float = 0.0


class KeyedRound:
    """One round's dealings with its accounts by key. `admission` and `charges` are what it is drawn under."""

    def __init__(self, admission: Admission, table: Table, column: int, pacer: PacerState, number: int) -> None:
        self._table, self._column, self._gains = table, column, table.appraisal.gains_in(column)
        self._asked: list[tuple[Book, Outlook, dict[Account, _Asked]]] = []
        self.admission = admission
        self.charges: list[float] | None = None  # by row: the forecast cost at the accounts' prices
        keeps_back = False
        for book, asks in admission.claims:
            if book.cap.per:
                outlook, ahead = _outlook(book, pacer, number), pacer.rolling_ahead.get(book.cap.period or "", 0)
                self._asked.append((book, outlook, asked := self._quote(book, asks, outlook, ahead)))
                if table.appraisal.must_act:
                    keeps_back |= _keep_back(book, asks, asked, outlook, ahead)
        if keeps_back:
            self.admission = admit(table.offered[column], admission.claims, admission.crowded, must_act=True)

    def _quote(self, book: Book, asks: list[Ask], outlook: Outlook, ahead: float) -> dict[Account, _Asked]:
        appraisal, has_gains = self._table.appraisal, self._gains is not None
        costs, turns, charges = appraisal.costs_in(book.cap.resource, self._column), appraisal.turns, self.charges
        asked: dict[Account, _Asked] = {}
        for row, account, needs, _ in asks:
            price = account.price or _price_of(book, account)
            if account in asked:
                (own := asked[account]).rows.append(row)
                own.least = needs if needs < own.least else own.least
            else:
                asked[account] = own = _Asked(price, [row], needs)
                price.quote = 0.0
                if has_gains and price.gain > 0 and book.can_bind(account.key):  # with no gain, there is no price
                    units: float = account.left + (account.spent - book.lasting(account, ahead) if ahead else 0)
                    if hold := account.reserved - account.relief:
                        billed = account.billed_share or min(costs[row] / turns * UNITS_PER_ONE / needs, 1)
                        units += (1 + LEAD) * hold * (1 - billed)
                    own.left = units / UNITS_PER_ONE
                    own.target = price.set_quote(own.left, outlook)
            if price.quote:
                self.charges = charges = charges or [0.0] * len(costs)
                charges[row] += price.quote * costs[row]
        return asked

    def note(self, probabilities: Sequence[float]) -> None:
        """Tell each account what the round asked of it, before its draw is booked."""
        table, column, refusals = self._table, self._column, self.admission.refusals
        scores, turns = self._gains or [0.0] * len(probabilities), table.appraisal.turns
        if self.charges:
            scores = list(map(sub, scores, self.charges))
        if turns != 1:  # each turn of an episode is an offer
            scores = [score / turns for score in scores]
        ranked = sorted(compress(count(), self.admission.allowed), key=scores.__getitem__, reverse=True)
        of_none = -math.inf if table.appraisal.must_act or table.is_baseline(column) else 0.0
        barred: dict[int, set[Account]] = {}  # by row: the accounts that refuse it
        refused = set()
        for row, _, account in refusals:
            barred.setdefault(row, set()).add(account)
            refused.add(account)
        for book, outlook, asked in self._asked:
            costs = table.appraisal.costs_in(book.cap.resource, column)
            if turns != 1:
                costs = [cost / turns for cost in costs]
            for account, own in asked.items():
                price, rows, account.need = own.price, own.rows, own.least
                other, drawn, is_refused = of_none, 0.0, account in refused  # the best that costs this account nothing
                for row in ranked:
                    if row not in rows:
                        other = scores[row] if scores[row] > other else other
                        break
                for row in rows:
                    drawn += probabilities[row] * costs[row]
                if barred and not barred.keys().isdisjoint(rows):
                    rows = _not_barred(rows, barred, account)
                if len(rows) == 1 and scores[row := rows[0]] + price.quote * costs[row] <= other:  # as most do
                    cost, floor, wanted, steps = costs[row], 0.0, 0.0, _NO_STEPS
                else:
                    cost, floor, wanted, steps = _steps(rows, costs, scores, price.quote, other)
                is_held_back = is_refused or price.quote > 0
                price.note_offer(outlook, is_held_back and drawn < wanted / 2)
                if self._gains is not None:
                    demand = (wanted if is_held_back and wanted > drawn else drawn) - floor
                    price.note_demand(cost or price.cost, floor, demand if demand > 0 else 0, steps)
                if price.quote and not is_refused:
                    price.correct(drawn - floor - own.target, own.left)
            book.note_changes(asked)


def _keep_back(book: Book, asks: list[Ask], asked: dict[Account, _Asked], outlook: Outlook, ahead: float) -> bool:
    """All but an account's cheapest offer must leave what later rounds need for theirs. Returns whether one cannot."""
    is_short = False
    for place, (row, account, needs, _) in enumerate(asks):
        own = asked[account]
        if needs > own.least and own.price.floor and book.can_bind(account.key):
            mean, deviation = own.price.forecast(outlook, outlook.serving_lookahead)
            kept = to_units(own.price.kept_back(mean, deviation) + min(mean, 1) * from_units(own.least))
            kept -= account.spent - book.lasting(account, ahead)
            asks[place] = row, account, needs, needs + max(kept, 0)
            is_short |= needs + kept > account.left
    return is_short


def _not_barred(rows: list[int], barred: dict[int, set[Account]], account: Account) -> list[int]:
    """Those that no other account refuses."""
    return [row for row in rows if barred.get(row, {account}) == {account}]


def _steps(
    rows: list[int], costs: list[float], scores: list[float], quote: float, other: float
) -> tuple[float, float, float, list[Step]]:
    """The best row's cost, what is spent at any price and at the price 0, and the steps between those two.

    The scores are net of the account's `quote`. `other` is the best gain that costs the account nothing.
    """
    choices = [(costs[row], scores[row] + quote * costs[row]) for row in rows]
    if not choices:
        return 0.0, 0.0, 0.0, []
    best, gain = choices[0] if len(choices) == 1 else max(choices, key=itemgetter(1))
    if gain <= other:
        return best, 0.0, 0.0, []
    cost, steps = best, []
    cheaper = [*choices, (0.0, other)] if other > -math.inf else choices
    while cheaper := [choice for choice in cheaper if choice[0] < cost]:
        price, less, its_gain = min(((gain - own) / (cost - less), less, own) for less, own in cheaper)
        steps.append((cost - less, price))
        cost, gain = less, its_gain
    return best, cost, best, steps
