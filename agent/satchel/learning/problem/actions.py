"""A campaign's actions, and the table of offers that they make of a batch of contexts."""

from collections.abc import Iterable, Sequence
from itertools import chain, count
from operator import attrgetter
from typing import TypeVar

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.learning.problem.context import NO_COSTS, ActionCosts, Candidate, ContextView, Describer
from satchel.learning.problem.offers import Offers

MAX_CELLS_AT_ONCE = 20_000  # rows × rounds: bounds the arrays of a batch with open actions

_Context = TypeVar("_Context", bound=ContextView)
_id, _NOTHING = attrgetter("id"), Candidate("", text=b'""')


class ActionSet:
    """Declared actions, each with an index and a model of its own.

    `count` is the paper's K without the no-op. The no-op, `none`, takes the index `count`.
    """

    share_a_model = False

    def __init__(self, campaign: Campaign) -> None:
        self.names = list(campaign.indexed_actions)
        self.index = {name: index for index, name in enumerate(self.names)}
        self.count = len(self.names)
        self.retired = [index for index, action in enumerate(campaign.indexed_actions.values()) if action.retired]
        self.declared = [
            Candidate(
                name, None, NO_COSTS if action.retired else ActionCosts(action.cost, action.max_cost), name.encode()
            )
            for name, action in campaign.actions.items()
        ]
        self._costs = {name: ActionCosts(action.cost, action.max_cost) for name, action in campaign.actions.items()}
        self._never = {NO_ACTION, *(name for name, action in campaign.actions.items() if action.retired)}
        self._rows = {name: index for name, index in self.index.items() if name not in self._never}
        self._live = bytes([index not in self.retired for index in range(self.count)])

    @staticmethod
    def of(campaign: Campaign) -> "ActionSet":
        return OpenActions(campaign) if campaign.open_actions else ActionSet(campaign)

    def row_names(self, context: ContextView) -> list[str]:
        return self.names

    def offers_any(self, context: ContextView) -> bool:
        candidates = context.candidates
        return bool(self.declared) if candidates is None else not self._never.issuperset(map(_id, candidates))

    def index_and_choice(self, name: str) -> tuple[int, str | None]:
        """The index of an action that was taken, and its id if the index does not tell that. Raises KeyError."""
        return self.count if name == NO_ACTION else self.index[name], None

    def row_of(self, offers: Offers, column: int, name: str) -> int:
        """None's, where the round has no such row."""
        return self.index.get(name, self.count)

    def live_index(self, name: str) -> int | None:
        return self._rows.get(name)

    def costs_of(self, candidate: Candidate) -> ActionCosts:
        return self._with_costs(candidate).costs

    def first_that_fit(self, contexts: Sequence[_Context]) -> Sequence[_Context]:
        """As many of the first contexts as one table should have."""
        return contexts

    def offers(self, contexts: Sequence[ContextView]) -> Offers:
        masks, rows = [self._live] * len(contexts), self._rows
        own: list[tuple[int, int, Candidate]] = []  # each with its row and column
        describer = None
        for column, context in enumerate(contexts):
            if context.candidates is None and not context.action_features:
                continue
            given = {each.id: each for each in context.candidates or () if each.id in rows}
            if context.candidates is not None:
                masks[column] = bytes(map(given.__contains__, self.names))
            for name in context.action_features or ():
                if name in self.index:
                    describer = describer or Describer()
                    given[name] = describer.described(context, name, given.get(name))
            own += [(self.index[n], column, c) for n, c in given.items() if c.features or c.costs is not NO_COSTS]
        if not own:
            return Offers(contexts, self.declared, self.count, masks)
        candidates, places = self._distinct([each[2] for each in own], self.count)
        by_round = [list(range(self.count)) for _ in contexts]
        for row, column, candidate in own:
            by_round[column][row] = places[candidate]
        return Offers(contexts, self.declared + candidates, self.count, masks, by_round)

    def _distinct(self, candidates: Iterable[Candidate], first: int) -> tuple[list[Candidate], dict[Candidate, int]]:
        """Each once, with the campaign's costs where it names none, and the place of each, counting from `first`."""
        places = dict(zip(dict.fromkeys(candidates), count(first)))
        return list(map(self._with_costs, places)) if self._costs else list(places), places

    def _with_costs(self, candidate: Candidate) -> Candidate:
        declared = self._costs.get(candidate.id)
        if declared is None or (costs := declared.replaced_by(candidate.costs)) is candidate.costs:
            return candidate
        return Candidate(candidate.id, candidate.features, costs)


class OpenActions(ActionSet):
    """Each round brings its own. They all share the index 0, and one model."""

    share_a_model = True

    def _offered(self, context: ContextView) -> list[Candidate]:
        offered = self.declared if context.candidates is None else context.candidates
        if len(distinct := set(map(_id, offered))) < len(offered) or not self._never.isdisjoint(distinct):
            offered = list({each.id: each for each in offered if each.id not in self._never}.values())
        return list(map(context.described, offered)) if context.action_features else offered

    def row_names(self, context: ContextView) -> list[str]:
        return list(map(_id, self._offered(context)))

    def index_and_choice(self, name: str) -> tuple[int, str | None]:
        return (self.count, None) if name == NO_ACTION else (0, name)

    def row_of(self, offers: Offers, column: int, name: str) -> int:
        names = offers.names[column] if offers.names else (name,)
        return names.index(name) if name in names else len(names) - 1

    def live_index(self, name: str) -> int | None:
        return 0 if name and name not in self._never else None

    def first_that_fit(self, contexts: Sequence[_Context]) -> Sequence[_Context]:
        rows = 0
        for taken, context in enumerate(contexts):
            rows = max(rows, len(context.candidates or self.declared))
            if taken and rows * taken >= MAX_CELLS_AT_ONCE:
                return contexts[:taken]
        return contexts

    def offers(self, contexts: Sequence[ContextView]) -> Offers:
        offered = list(map(self._offered, contexts))
        candidates, places = self._distinct(chain((_NOTHING,), *offered), 0)
        by_round, masks = [list(map(places.__getitem__, own)) for own in offered], [b"\1" * len(own) for own in offered]
        names = [(*map(_id, own), NO_ACTION) for own in offered]
        return Offers(contexts, candidates, max(map(len, masks), default=0) or 1, masks, by_round, names)
