"""The terms that each candidate would be decided on: its own costs, and room for its action's past overruns."""

from collections.abc import Sequence

import msgspec

from satchel.contract.amounts import to_units
from satchel.contract.campaign.limits import NO_KEY
from satchel.core.budget.accounts import Book
from satchel.core.budget.ledger import Ledger
from satchel.core.budget.overruns import HOLDING_TURNS, Excess, Overrun, Overruns
from satchel.core.budget.terms import FREE, Terms
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.cache import Cache
from satchel.learning.problem.context import ActionCosts, Candidate
from satchel.learning.problem.offers import Offers

MAX_RECENT_QUOTES = 10_000


class Quote(msgspec.Struct, gc=False):
    terms: Terms
    needs: dict[str, int]  # by resource: the most units that any account must have left, and at least those claimed
    overruns: dict[str, Overrun] | None = None  # its action's, by resource

    def needs_of(self, book: Book, key: str) -> int:
        """What one account must have left."""
        resource, terms = book.cap.resource, self.terms
        if not (self.overruns and resource in self.overruns):
            return self.needs.get(resource, 0)
        margin = _margin(self.overruns[resource].excess_for(book, key), terms.declared, resource)
        return max(terms.bound.get(resource, 0) + to_units(margin), terms.claimed.get(resource, 0))


def _margin(excess: Excess, costs: ActionCosts, resource: str) -> float:
    return excess.margin(costs.max_cost.get(resource) or costs.cost.get(resource, 0))


_NONE = Quote(FREE, {})


class Quotes:
    """Those of a table's candidates, in their order."""

    def __init__(self, quotes: Sequence[Quote]) -> None:
        self.rows = [*quotes, _NONE]
        self.most: dict[str, int] = {}  # by resource: the largest need
        most = self.most
        for quote in quotes:
            for resource, units in quote.needs.items():
                if units > most.get(resource, 0):
                    most[resource] = units

    @property
    def needs(self) -> list[dict[str, int]]:
        return [quote.needs for quote in self.rows[:-1]]

    def by_round(self, offers: Offers) -> list[list[Quote]]:
        if offers.by_round is None:
            return [self.rows] * len(offers.masks)
        return [[*map(self.rows.__getitem__, places), _NONE] for places in offers.by_round]


class PriceList:
    def __init__(self, actions: ActionSet, ledger: Ledger, overruns: Overruns, turns: Sequence[int]) -> None:
        """`turns` is each action's running count of decisions."""
        self._actions, self._ledger, self._overruns, self._turns = actions, ledger, overruns, turns
        self._recent: dict[object, Quote] = {}
        self._known: Cache[Candidate, Quote] = Cache(Candidate.cached_size)
        self._plain_quotes = Quotes(self._plain(actions.declared))

    def declared(self) -> Quotes:
        """Of the campaign's own actions, where a context gives them no costs."""
        if not self._overruns.by_action:
            return self._plain_quotes
        return self._with_overruns(self._actions.declared)

    def quotes(self, offers: Offers) -> Quotes:
        if offers.candidates is self._actions.declared:
            return self.declared()
        if self._overruns.by_action:
            return self._with_overruns(offers.candidates)
        return Quotes(self._known.values(offers.candidates, self._plain))

    def _plain(self, candidates: list[Candidate]) -> list[Quote]:
        return [self._quote(each.costs) for each in candidates]

    def _with_overruns(self, candidates: Sequence[Candidate]) -> Quotes:
        by_action, quotes = self._overruns.by_action, []
        excesses = {action: self._excesses(action) for action in by_action}
        for each in candidates:
            action, costs = self._actions.live_index(each.id), each.costs
            if action is None or action not in excesses:
                quotes.append(self._quote(costs))
                continue
            held, worst = (
                {resource: margin for resource, excess in own.items() if (margin := _margin(excess, costs, resource))}
                for own in excesses[action]
            )
            quotes.append(Quote(Terms(costs, held), Terms(costs, worst).claimed, by_action[action]))
        return Quotes(quotes)

    def _excesses(self, action: int) -> tuple[dict[str, Excess], dict[str, Excess]]:
        """By resource: what a round holds, and the worst. It holds in all its accounts, so only what all must bear."""
        held, worst, ledger = {}, {}, self._ledger
        for resource, overrun in self._overruns.by_action[action].items():
            worst[resource] = overrun.worst
            if self._turns[action] < overrun.turn + HOLDING_TURNS:
                books = [book for book in (*ledger.whole, *ledger.keyed) if book.cap.resource == resource]
                each = [overrun.excess_for(book, None if book.cap.per else NO_KEY) for book in books]
                held[resource] = Excess(*map(min, zip(*each, strict=True)))
        return held, worst

    def _quote(self, costs: ActionCosts) -> Quote:
        """Items keep their prices for many rounds, which then share one object."""
        key = len(costs.cost), *costs.cost.items(), *costs.max_cost.items()
        if (quote := self._recent.get(key)) is None:
            if len(self._recent) >= MAX_RECENT_QUOTES:
                self._recent = {}
            terms = Terms(costs)
            quote = self._recent[key] = Quote(terms, terms.claimed)
        return quote
