"""A campaign as arrays."""

from collections.abc import Mapping, Sequence

import numpy as np

from satchel.contract.campaign import Campaign
from satchel.learning.arrays import Bools, Floats
from satchel.learning.situation import Situation


class Problem:
    """`actions` is the paper's K without the no-op, which takes the index K. `rates` is its B/T."""

    def __init__(self, campaign: Campaign) -> None:
        self.action_names = list(campaign.actions)
        self.action_index = {name: index for index, name in enumerate(self.action_names)}
        self.actions = len(self.action_names)
        self.resources = list(campaign.budgets)
        self.horizon = campaign.horizon
        self.budgets: Floats = np.array(list(campaign.budgets.values()), float)
        self.rates: Floats = self.budgets / (campaign.horizon or 1)
        self.min_reward = min(campaign.min_reward, campaign.default_reward)
        self.max_reward = max(campaign.max_reward, campaign.default_reward)
        self.fixed_cost = self._table([action.cost for action in campaign.actions.values()])
        self.max_cost = self._table([action.max_cost for action in campaign.actions.values()])
        # The costs to learn, as pairs: most actions use few of the resources.
        self.learned_action, self.learned_resource = np.nonzero(self.max_cost)
        self.learned_max: Floats = self.max_cost[self.learned_action, self.learned_resource]

    def _table(self, amounts: Sequence[Mapping[str, float]]) -> Floats:
        return np.array([[row.get(resource, 0.0) for resource in self.resources] for row in amounts], float)

    def allowed(self, situations: Sequence[Situation]) -> Bools:
        """Actions by situations."""
        allowed = np.ones((self.actions, len(situations)), bool)
        for column, situation in enumerate(situations):
            if situation.actions is not None:
                allowed[:, column] = False
                allowed[[self.action_index[a] for a in situation.actions if a in self.action_index], column] = True
        return allowed

    def costs(self, learned: Floats) -> Floats:
        """Resources by actions by rounds, given the learned pairs by rounds."""
        costs = np.repeat(self.fixed_cost.T[:, :, None], learned.shape[1], axis=2)
        costs[self.learned_resource, self.learned_action] = learned
        return costs

    def charges(self, learned: Floats, prices: Floats) -> Floats:
        """What each action costs in reward at these prices: `costs` times `prices`, without building `costs`."""
        weights = np.zeros((self.actions, len(learned)))
        weights[self.learned_action, np.arange(len(learned))] = prices[self.learned_resource]
        return (self.fixed_cost @ prices)[:, None] + weights @ learned
