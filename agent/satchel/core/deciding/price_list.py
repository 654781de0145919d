"""The terms that each candidate would be decided on: its own costs, and room for its action's past overruns."""

from collections.abc import Sequence

import msgspec

from satchel.core.budget.overruns import Overruns
from satchel.core.budget.terms import FREE, Terms
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.cache import Cache
from satchel.learning.problem.context import ActionCosts, Candidate
from satchel.learning.problem.offers import Offers

MAX_RECENT_QUOTES = 10_000


class Quote(msgspec.Struct, gc=False):
    terms: Terms
    needs: dict[str, int]  # by resource: the units that must be left, which are at least those claimed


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
    def __init__(self, actions: ActionSet, overruns: Overruns, turns: Sequence[int]) -> None:
        """`turns` is each action's running count of decisions."""
        self._actions, self._overruns, self._turns = actions, overruns, turns
        self._recent: dict[object, Quote] = {}
        self._known: Cache[Candidate, Quote] = Cache(Candidate.cached_size)
        self._plain_quotes = Quotes(self._plain(actions.declared))

    def declared(self) -> Quotes:
        """Of the campaign's own actions, where a context gives them no costs."""
        if not self._overruns.by_action:
            return self._plain_quotes
        return Quotes([self._quote(each.id, each.costs) for each in self._actions.declared])

    def quotes(self, offers: Offers) -> Quotes:
        if offers.candidates is self._actions.declared:
            return self.declared()
        if self._overruns.by_action:
            return Quotes([self._quote(each.id, each.costs) for each in offers.candidates])
        return Quotes(self._known.values(offers.candidates, self._plain))

    def _plain(self, candidates: list[Candidate]) -> list[Quote]:
        return [self._quote_with(None, each.costs) for each in candidates]

    def _quote(self, name: str, costs: ActionCosts) -> Quote:
        action = self._actions.live_index(name)
        return self._quote_with(action if action in self._overruns.by_action else None, costs)

    def _quote_with(self, overran: int | None, costs: ActionCosts) -> Quote:
        """Items keep their prices for many rounds, which then share one object."""
        if overran is not None:
            return Quote(*self._overruns.terms_and_needs(overran, costs, self._turns[overran]))
        key = len(costs.cost), *costs.cost.items(), *costs.max_cost.items()
        if (quote := self._recent.get(key)) is None:
            if len(self._recent) >= MAX_RECENT_QUOTES:
                self._recent = {}
            terms = Terms(costs)
            quote = self._recent[key] = Quote(terms, terms.claimed)
        return quote
