"""The terms that each candidate would be decided on: its own costs, and room for its action's past overruns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from satchel.core.budget.overruns import Overruns
from satchel.core.budget.terms import FREE, Terms
from satchel.learning.arrays import Units
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ActionCosts
from satchel.learning.problem.offers import Offers

MAX_RECENT_QUOTES = 10_000


class Quote(NamedTuple):
    terms: Terms
    needs: dict[str, int]  # by resource: the units that must be left, which are at least those claimed


class Quotes:
    """Those of a table's candidates, in their order."""

    def __init__(self, quotes: Sequence[Quote]) -> None:
        self.terms = [*(quote.terms for quote in quotes), FREE]  # the last is none's
        self.needs = [quote.needs for quote in quotes]
        self.most: dict[str, int] = {}  # by resource: the largest need
        for needs in self.needs:
            for resource, units in needs.items():
                if units > self.most.get(resource, 0):
                    self.most[resource] = units
        self._units: dict[str, Units] = {}

    def units(self, resource: str) -> Units:
        """Shape (3, candidates): what each needs, what it claims, and the part of that which it holds."""
        if resource not in self._units:
            terms = self.terms[:-1]
            kinds = self.needs, [each.claimed for each in terms], [each.held for each in terms]
            self._units[resource] = np.array([[each.get(resource, 0) for each in kind] for kind in kinds], object)
        return self._units[resource]


class PriceList:
    def __init__(self, actions: ActionSet, overruns: Overruns, turns: Sequence[int]) -> None:
        """`turns` is each action's running count of decisions."""
        self._actions, self._overruns, self._turns = actions, overruns, turns
        self._recent: dict[object, Quote] = {}
        self._plain = [self._quote_with(None, each.costs) for each in actions.declared]
        self._plain_quotes = Quotes(self._plain)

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
        return Quotes([self._quote_with(None, each.costs) for each in offers.candidates])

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
