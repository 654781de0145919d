"""The causes of `stuck` that are about money: which account will be left with much of it, and why."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from satchel.contract.amounts import MAX_AMOUNT, from_units
from satchel.contract.campaign.limits import NO_KEY
from satchel.contract.campaign.rollout import SATCHEL
from satchel.core.budget.accounts import Book, Cap
from satchel.core.shard import Shard
from satchel.core.sharding.report import ShardReport

UNSPENT = 0.2  # of an account, at the end of its period
PAUSED = 0.1  # of the horizon
BEHIND_PURCHASES = 5  # an account that pays for only a few falls this far behind by chance
HELD = 0.25  # of what is left: with more, the holds are to blame
SOME_ROUNDS = 0.2  # so many must be held back by an account that has money left
HALF_THE_ROUNDS = 0.5  # the same for other caps, which are only doing their job
MOST_ROUNDS = 0.9  # a healthy policy may well refuse most rounds or serve them cheaply, where few pay

Findings = Iterator[tuple[str, str]]
_HOLDS_CURE = "send costs sooner and as final, shorten the window, lower max_cost"


class _Balance(NamedTuple):
    """Of one account, over the shards."""

    book: Book
    key: str
    amount: float
    spent: float
    hold: float
    progress: float

    @property
    def left(self) -> float:
        return self.amount - self.spent

    @property
    def gap(self) -> float:
        return self.progress * self.amount - self.spent

    @property
    def is_behind(self) -> bool:
        """The less time is left, the smaller is the gap that pacing can make up."""
        return self.gap > UNSPENT * (1 - self.progress / 2) * self.amount

    def __str__(self) -> str:
        return (
            f"{_name(self.book.cap, self.key)} has spent {self.spent:,.6g} of {self.amount:,.6g} "
            f"{self.book.cap.resource}, where an even pace is at {self.progress * self.amount:,.6g}"
        )


def _name(cap: Cap, key: str) -> str:
    return f"{cap.name}[{key!r}]" if cap.per else cap.name


def unspent_causes(shard: Shard, reports: Sequence[ShardReport]) -> Findings:
    """A later finding of a cause replaces an earlier one, so the campaign-wide accounts come last."""
    for note in sorted((note for report in reports for note in report.money.bills), key=lambda note: note.excess):
        facts = (
            f"Round {note.round_id!r} was billed {note.excess:,.6g} {note.cap.resource} more than {note.action!r} "
            f"allows, where {_name(note.cap, note.key)} has {note.amount:,.6g} in all"
        )
        cure = 'if the bill is wrong, send the right one with "replaces": true, or else raise the action\'s max_cost'
        yield "outsized_bill", f"{facts}; {cure}."
    if not shard.budget.split.share:
        return
    for own in (own for report in reports for own in report.money.keys):
        if book := shard.ledger.books.get(own.cap):
            balance = _Balance(book, own.key, own.amount, own.spent, own.hold, own.progress)
            is_refusing = own.need > balance.left or own.hold > HELD * balance.left
            if is_refusing and balance.is_behind and own.spent < (1 - UNSPENT) * own.progress * own.amount:
                yield _no_room(shard, balance, "Most of its recent rounds are held back")
    yield from _campaign_wide(shard, reports)


def paused_cause(shard: Shard, reports: Sequence[ShardReport]) -> Findings:
    """Of a campaign that has reached its horizon."""
    horizon, rounds = shard.campaign.horizon or 0, sum(report.rounds for report in reports)
    paused = sum(report.money.idle for report in reports) - (rounds - horizon)
    balances = _balances(shard, reports)
    if paused > PAUSED * horizon and balances and all(each.left > UNSPENT * each.amount for each in balances):
        fullest = min(balances, key=lambda each: each.left / each.amount)
        facts = f"{paused:,} of the horizon's {horizon:,} rounds came during a pause, and {fullest}"
        yield "horizon_paused_away", f"{facts}; raise horizon in the campaign file to go on."


def _balances(shard: Shard, reports: Sequence[ShardReport]) -> list[_Balance]:
    """Of the campaign-wide accounts that can bind."""
    ledger, balances = shard.ledger, []
    for whole, book in zip(ledger.whole, ledger.parts.get(SATCHEL, ledger.whole), strict=True):
        if whole.can_bind() and whole.amount() < MAX_AMOUNT and book.amount():
            pages = [page for report in reports for page in report.pages if page.cap == book.cap]
            lines = [page.lines[NO_KEY] for page in pages if page.start == book.page.start]
            spent, hold = from_units(sum(line.spent for line in lines)), from_units(sum(line.hold for line in lines))
            progress = _mean(reports, [report.money.progress.get(book.cap.period or "", 0) for report in reports])
            balances.append(_Balance(book, NO_KEY, book.amount(), spent, hold, progress))
    return balances


def _mean(reports: Sequence[ShardReport], shares: Sequence[float]) -> float:
    rounds = [report.rounds for report in reports]
    return sum(count * share for count, share in zip(rounds, shares, strict=True)) / sum(rounds)


def _campaign_wide(shard: Shard, reports: Sequence[ShardReport]) -> Findings:
    """Every account must be behind and not catching up, since one that binds explains the others."""
    if not (balances := _balances(shard, reports)):
        return
    for each in balances:
        burn = _mean(reports, [report.burn.get(each.book.cap.resource, 0) for report in reports])
        if not each.is_behind or each.left * (1 - burn) <= UNSPENT * each.amount:
            return
    held_back = {
        name: _mean(reports, [report.money.held_back.get(name, 0) for report in reports])
        for name in {name: None for report in reports for name in report.money.held_back}
    }
    balance = max(balances, key=lambda each: (held_back.get(each.book.cap.name, 0), each.spent / each.amount))
    if (share := held_back.get(balance.book.cap.name, 0)) > SOME_ROUNDS:
        yield _no_room(shard, balance, f"{share:.0%} of recent rounds are held back")
        return
    declined = _mean(reports, [report.streaks.declined for report in reports])
    masked = _mean(reports, [report.streaks.masked for report in reports])
    cheapest = _mean(reports, [report.money.cheapest for report in reports])
    caps = {name: share for name, share in held_back.items() if share > HALF_THE_ROUNDS}
    if not caps and masked > HALF_THE_ROUNDS:
        caps = dict.fromkeys(caps_reached(shard, reports), masked)
    largest = max((need for _, need in _needs(shard, balance)), default=0)
    # Where even the dearest action in every round would not spend it, the money is not left for want of spending.
    rounds = sum(report.rounds for report in reports) - balance.book.page.first_round * shard.shards
    is_spendable = not largest or rounds * largest > (1 - UNSPENT) * balance.progress * balance.amount
    if caps and (is_spendable or masked > MOST_ROUNDS):
        why = f"{' or '.join(caps)} holds back {max(caps.values()):.0%} of recent rounds"
        yield "actions_masked", f"{balance}, because {why}; raise it, or lower the amount that goes unspent."
    elif balance.gap - balance.hold > max(UNSPENT * balance.amount, BEHIND_PURCHASES * largest):
        prices = ", ".join(f"{name} {price:.4g}" for name, price in reports[0].prices.items())
        cure = "check that rewards arrive and lie between min_reward and max_reward, or else lower the budget"
        if declined + masked > MOST_ROUNDS and not shard.campaign.is_least_cost:
            why = f"{declined + masked:.0%} of recent rounds got none, as the policy finds no action worth its price"
            yield "nothing_worth_buying", f"{balance}. {why} ({prices}); {cure}."
        elif declined + cheapest > MOST_ROUNDS and is_spendable and not shard.campaign.objective:
            why = f"{cheapest:.0%} of recent rounds got their cheapest action, as no dearer one seems worth its price"
            yield "cheapest_only", f"{balance}. {why} ({prices}); {cure}."


def _no_room(shard: Shard, balance: _Balance, facts: str) -> tuple[str, str]:
    """Why an account that has money left refuses an action."""
    facts, book = f"{balance}. {facts}", balance.book
    if too_large := [(need, action) for action, need in _needs(shard, balance) if need > balance.left]:
        need, action = min(too_large)
        why = f"{action!r} needs room for {need:,.6g} {book.cap.resource}{_overran(shard, action, book)}"
        return "bound_too_large", f"{facts}, because {why}; lower that cost or max_cost, or raise the amount."
    if balance.hold > HELD * balance.left:
        cure = "or raise overshoot_risk" if shard.campaign.reserve == "expected" else 'or set reserve = "expected"'
        return "actions_masked", f"{facts}, because open rounds hold {balance.hold:,.6g}; {_HOLDS_CURE}, {cure}."
    why = "their costs are more than it has left"
    if shard.campaign.must_act:
        why += ", beside what later rounds need for their cheapest action"
    return "bound_too_large", f"{facts}, because {why}; lower those, or raise the amount."


def _needs(shard: Shard, balance: _Balance) -> Iterator[tuple[str, float]]:
    """By action: the room that it needs, where a context gives it no costs of its own."""
    for action, quote in zip(shard.problem.actions.declared, shard.price_list.declared().rows, strict=False):
        yield action.id, from_units(quote.needs_of(balance.book, balance.key))


def _overran(shard: Shard, action: str, book: Book) -> str:
    known = shard.budget.state.overruns.by_action.get(shard.problem.actions.index_and_choice(action)[0], {})
    bills = known[book.cap.resource].bills if book.cap.resource in known else []
    worst = [bill for bill in sorted(bills, key=lambda bill: -bill.excess)[:2] if bill.round_id]
    return f", after the bill of round {' and of round '.join(repr(bill.round_id) for bill in worst)}" if worst else ""


def caps_reached(shard: Shard, reports: Sequence[ShardReport]) -> list[str]:
    caps = ["max_accounts"] * any(report.counts["too_many_accounts"] for report in reports)
    return caps + ["max_open"] * any(report.counts["open_windows"] >= shard.campaign.max_open for report in reports)
