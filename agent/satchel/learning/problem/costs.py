"""What the campaign declares of each action's costs."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.learning.arrays import Floats, Ints

FIRST_COST_SHARE = 0.5  # a cost is guessed to be this share of its max_cost until one has been seen


def _table(amounts_by_action: Sequence[Mapping[str, float]], resources: Sequence[str]) -> Floats:
    return np.array([[amounts.get(resource, 0.0) for resource in resources] for amounts in amounts_by_action], float)


class CostTable:
    """Fixed costs are known. Each (action, resource) pair with a max_cost is a "learned pair", and needs a model.

    Most actions use few of the resources, so forecasts are kept for the learned pairs alone.
    """

    def __init__(self, campaign: Campaign) -> None:
        actions, resources = campaign.actions.values(), list(campaign.limits)
        self.fixed = _table([action.cost for action in actions], resources)  # (actions, resources)
        self.max = _table([action.max_cost for action in actions], resources)  # (actions, resources)
        self.learned_action, self.learned_resource = np.nonzero(self.max)  # (pairs,) each
        self.learned_max: Floats = self.max[self.learned_action, self.learned_resource]  # (pairs,)

    def priced(self, learned: Floats, prices: Floats) -> Floats:
        """Shape (actions, rounds): what each action costs in units of reward.

        `learned` has the shape (pairs, rounds), and `prices` (resources,).
        """
        total = (self.fixed @ prices)[:, None].repeat(learned.shape[1], axis=1)
        by_pair = prices[self.learned_resource, None] * learned
        for actions, pairs in self._layers:
            total[actions] += by_pair[pairs]
        return total

    @cached_property
    def _layers(self) -> list[tuple[Ints | slice, Ints | slice]]:
        """The learned pairs, in groups that name no action twice, since NumPy's `+=` counts a repeated index once."""
        if np.array_equal(self.learned_action, np.arange(len(self.max))):
            return [(slice(None), slice(None))]
        depth = np.arange(len(self.learned_action)) - np.searchsorted(self.learned_action, self.learned_action)
        return [(self.learned_action[depth == layer], np.flatnonzero(depth == layer)) for layer in np.unique(depth)]
