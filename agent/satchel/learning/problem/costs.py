"""What the campaign, and each context, declares of the actions' costs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.context import ActionCosts, ContextView

FIRST_COST_SHARE = 0.5  # a cost is guessed to be this share of its max_cost until one has been seen


class Bounds(NamedTuple):
    """The declared costs of a batch. Most actions use few resources, so it has a row for each pair that is in use."""

    action: Ints  # (pairs,), in order
    resource: Ints  # (pairs,)
    fixed: Floats  # (pairs, rounds), or (pairs, 1) where all rounds are alike
    held: Floats  # the same shape: the max_cost


def _table(amounts_by_action: Sequence[Mapping[str, float]], resources: Sequence[str]) -> Floats:
    return np.array([[amounts.get(resource, 0.0) for resource in resources] for amounts in amounts_by_action], float)


class CostTable:
    def __init__(self, campaign: Campaign) -> None:
        resources = list(campaign.resources)
        self.declared = [ActionCosts(action.cost, action.max_cost) for action in campaign.actions.values()]
        self.fixed = _table([costs.cost for costs in self.declared], resources)  # (actions, resources)
        self.max = _table([costs.max_cost for costs in self.declared], resources)  # (actions, resources)
        self._actions = {name: index for index, name in enumerate(campaign.actions)}
        self._resources = {name: index for index, name in enumerate(resources)}

    def bounds(self, contexts: Sequence[ContextView], billed: Bools | bool = False) -> Bounds:
        """`billed`, of shape (actions, resources), adds the pairs that bill although they declare nothing."""
        own = [
            (self._actions[name], self._resources[resource], column, amount * (1 - is_held), amount * is_held)
            for column, context in enumerate(contexts)
            if context.costs
            for name, costs in context.costs.items()
            for is_held, amounts in enumerate((costs.cost, costs.max_cost))
            for resource, amount in amounts.items()
            if name in self._actions and resource in self._resources
        ]
        in_use = (self.fixed > 0) | (self.max > 0) | billed
        if own:
            table = np.array(own).T
            actions, resources, columns = table[:3].astype(int)
            in_use[actions, resources] = True
        fixed, held = self.fixed[in_use][:, None], self.max[in_use][:, None]
        if own:
            fixed, held = fixed.repeat(len(contexts), axis=1), held.repeat(len(contexts), axis=1)
            rows = (in_use.cumsum().reshape(in_use.shape) - 1)[actions, resources]
            fixed[rows, columns], held[rows, columns] = table[3:]
        action, resource = np.nonzero(in_use)
        return Bounds(action, resource, fixed, held)


def by_action(action: Ints, amounts: Floats, actions: int) -> Floats:
    """Shape (actions, rounds): the sum of each action's rows of `amounts`, which has the shape (pairs, rounds)."""
    if len(action) == actions and (action == np.arange(actions)).all():
        return amounts
    total = np.zeros((actions, amounts.shape[1]))
    if len(action):
        present, firsts = np.unique(action, return_index=True)
        total[present] = np.add.reduceat(amounts, firsts)
    return total
