"""The terms that each action would be decided on: the campaign's, a context's own, and room for past overruns."""

from collections.abc import Sequence
from typing import NamedTuple

from satchel.contract.campaign.definition import Campaign
from satchel.core.budget.overruns import Overruns
from satchel.core.budget.terms import FREE, Terms
from satchel.learning.problem.context import ActionCosts

MAX_RECENT_QUOTES = 10_000


class Quote(NamedTuple):
    terms: Terms
    needs: dict[str, int]  # by resource: the units that must be left, which are at least those claimed


class PriceList:
    def __init__(self, campaign: Campaign, overruns: Overruns, turns: Sequence[int]) -> None:
        """`turns` is each action's running count of decisions."""
        self._overruns, self._turns = overruns, turns
        indexed = campaign.indexed_actions.values()
        self._declared = [ActionCosts(action.cost, action.max_cost) for action in indexed]
        self._retired = {index for index, action in enumerate(indexed) if action.retired}
        self._recent: dict[object, Quote] = {}
        plain = (FREE if index in self._retired else Terms(costs) for index, costs in enumerate(self._declared))
        self._plain = [*(Quote(terms, terms.claimed) for terms in plain), Quote(FREE, {})]

    def quotes(self) -> list[Quote]:
        """By action, with none last, for a context that gives no costs of its own. A retired action needs nothing."""
        if not (overran := self._overruns.by_action.keys() - self._retired):
            return self._plain
        return [
            self._quote(action, self._declared[action]) if action in overran else plain
            for action, plain in enumerate(self._plain)
        ]

    def quote_with(self, action: int, own: ActionCosts) -> Quote:
        """Items keep their prices for many rounds, which then share one object."""
        if action in self._overruns.by_action:
            return self._quote(action, self._declared[action].replaced_by(own))
        key = action, len(own.cost), *own.cost.items(), *own.max_cost.items()
        if (quote := self._recent.get(key)) is None:
            if len(self._recent) >= MAX_RECENT_QUOTES:
                self._recent = {}
            quote = self._recent[key] = self._quote(action, self._declared[action].replaced_by(own))
        return quote

    def _quote(self, action: int, declared: ActionCosts) -> Quote:
        return Quote(*self._overruns.terms_and_needs(action, declared, self._turns[action]))
