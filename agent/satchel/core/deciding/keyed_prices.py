"""What the accounts by key charge a round's offers, and what their prices learn from it."""

from satchel.contract.amounts import UNITS_PER_ONE
from satchel.core.budget.accounts import Account, Book
from satchel.core.deciding.admission import Claim
from satchel.core.deciding.served import ServedAppraisal
from satchel.core.pacing.keyed_price import KeyedPrice


def _first_price(book: Book, key: str) -> KeyedPrice:
    earlier = previous.accounts.get(key) if (previous := book.previous) else None
    return earlier.price.for_next_period() if earlier and earlier.price else KeyedPrice()


def charges(claims: list[Claim], appraisal: ServedAppraisal, column: int, number: int) -> list[float] | None:
    """By row: each offer's forecast cost at its accounts' prices in the shard's round `number`."""
    total = None
    for book, asks in claims:
        if not book.cap.per:
            break
        costs = appraisal.costs_in(book.cap.resource, column)
        for row, account, _, _ in asks:
            if (price := account.price) is None:
                price = account.price = _first_price(book, account.key)
            if quote := price.quote_for(number):
                total = total or [0.0] * len(costs)
                total[row] += quote * costs[row]
    return total if total and appraisal.gains_in(column) is not None else None


def note_offers(
    claim: Claim, appraisal: ServedAppraisal, column: int, probabilities: tuple[float, ...], periods_ahead: float
) -> None:
    """Tell each account what the round asked of it, before its draw is booked. See `KeyedPrice.note_offer`."""
    book, asks = claim
    scores, costs = appraisal.gains_in(column), appraisal.costs_in(book.cap.resource, column)
    gains = scores or [0.0] * len(costs)
    if (turns := appraisal.turns) != 1:  # each turn of an episode is an offer
        gains, costs = [gain / turns for gain in gains], [cost / turns for cost in costs]
    # By account: the least and the most that an offer needs, the best offer's row, and the expected cost.
    asked: dict[Account, tuple[int, int, int, float]] = {}
    for row, account, needs, _ in asks:
        if account in asked:
            least, most, best, drawn = asked[account]
            least, most = needs if needs < least else least, needs if needs > most else most
            best = row if gains[row] > gains[best] else best
            asked[account] = least, most, best, drawn + probabilities[row] * costs[row]
        else:
            asked[account] = needs, needs, row, probabilities[row] * costs[row]
    for account, (least, most, best, drawn) in asked.items():
        account.need, left, price = least, account.left, account.price
        assert price
        if scores is None or least > left:
            price.offers += 1
            continue
        if hold := account.reserved - account.relief:  # part of it will come back
            left += int(hold * (1 - (account.billed_share or min(costs[best] * UNITS_PER_ONE / most, 1))))
        gain = abs(gains[best]) if appraisal.must_act else gains[best]  # it only sets the price's scale
        price.note_offer(gain, costs[best], drawn, left / UNITS_PER_ONE, periods_ahead)
    book.note_changes(asked)
