"""What the campaign, and each context, declares of the actions' costs."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ActionCosts
from satchel.learning.problem.offers import Offers

FIRST_COST_SHARE = 0.5  # a cost is guessed to be this share of its max_cost until one has been seen


class Bounds(NamedTuple):
    """The declared costs of a batch. Most actions use few resources, so it has a row for each pair that is in use."""

    action: Ints  # (pairs,), in order
    resource: Ints  # (pairs,)
    fixed: Floats  # (pairs, rounds), or (pairs, 1) where all rounds are alike
    held: Floats  # the same shape: the max_cost


def by_name(amounts: Iterable[Mapping[str, float] | None], names: Collection[str]) -> Floats:
    """Shape (names, the mappings). Most name few of them, so only the entries that exist are visited."""
    mappings, places = list(amounts), {name: place for place, name in enumerate(names)}
    table = np.zeros((len(names), len(mappings)))
    entries = [
        (places[name], column, amount)
        for column, mapping in enumerate(mappings if names else ())
        if mapping
        for name, amount in mapping.items()
        if amount and name in places
    ]
    if entries:
        rows, columns, values = zip(*entries, strict=True)
        table[rows, columns] = values
    return table


class CostTable:
    def __init__(self, campaign: Campaign, actions: ActionSet) -> None:
        resources, self._share_a_model = list(campaign.resources), actions.share_a_model
        self.declared = [ActionCosts(action.cost, action.max_cost) for action in campaign.indexed_actions.values()]
        self.fixed = by_name((costs.cost for costs in self.declared), resources).T  # (actions, resources)
        self.max = by_name((costs.max_cost for costs in self.declared), resources).T  # (actions, resources)
        self.has_episodes = campaign.episode is not None
        self._in_use = (self.fixed > 0) | (self.max > 0)
        self._resources = {name: index for index, name in enumerate(resources)}

    def bounds(self, offers: Offers, billed: Bools | bool = False) -> Bounds:
        """`billed`, of shape (actions, resources), adds the pairs that bill although they declare nothing.

        Where the actions share a model, each candidate stands as a round of its own.
        """
        if self._share_a_model:
            return self._candidates_bounds(offers, billed)
        own = [
            (row, self._resources[resource], column, amount * (1 - is_held), amount * is_held)
            for column, places in enumerate(offers.by_round or ())
            for row, place in enumerate(places)
            if place != row
            for costs in (offers.candidates[place].costs,)
            for is_held, amounts in enumerate((costs.cost, costs.max_cost))
            for resource, amount in amounts.items()
            if resource in self._resources
        ]
        in_use = self._in_use | billed
        if own:
            table = np.array(own).T
            actions, resources, columns = table[:3].astype(int)
            in_use[actions, resources] = True
        fixed, held = self.fixed[in_use][:, None], self.max[in_use][:, None]
        if own:
            fixed, held = fixed.repeat(len(offers.contexts), axis=1), held.repeat(len(offers.contexts), axis=1)
            rows = (in_use.cumsum().reshape(in_use.shape) - 1)[actions, resources]
            fixed[rows, columns], held[rows, columns] = table[3:]
        action, resource = in_use.nonzero()
        return Bounds(action, resource, fixed, held)

    def as_learned(self, fixed: Floats, held: Floats) -> tuple[Floats, Floats]:
        """An episode's length is not known, so even a fixed cost is learned, as a multiple of its first round's."""
        return (np.zeros_like(fixed), fixed + held) if self.has_episodes else (fixed, held)

    def _candidates_bounds(self, offers: Offers, billed: Bools | bool) -> Bounds:
        costs, places = [each.costs for each in offers.candidates], offers.places
        fixed, held = np.zeros((2, len(self._resources), len(costs)))
        for table, kind in ((fixed, [each.cost for each in costs]), (held, [each.max_cost for each in costs])):
            for name, row in self._resources.items() if any(kind) else ():  # then this is quicker than `by_name`
                table[row] = [amounts.get(name, 0.0) for amounts in kind]
        is_used = np.logical_or(fixed, held).any(axis=1) | billed
        action, resource = is_used.reshape(1, -1).nonzero()
        return Bounds(action, resource, fixed[resource].take(places, 1), held[resource].take(places, 1))


def by_action(action: Ints, amounts: Floats, actions: int) -> Floats:
    """Shape (actions, rounds): the sum of each action's rows of `amounts`, which has the shape (pairs, rounds)."""
    if len(action) == actions and action.tolist() == list(range(actions)):
        return amounts
    total = np.zeros((actions, amounts.shape[1]))
    if len(action):
        present, firsts = np.unique(action, return_index=True)
        total[present] = np.add.reduceat(amounts, firsts)
    return total
