"""A campaign as arrays."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from satchel.contract.campaign import Campaign
from satchel.contract.periods import Calendar
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.goal import Goal
from satchel.learning.situation import Situation
from satchel.learning.training import Example

if TYPE_CHECKING:
    from satchel.learning.oracle import Oracle

FIRST_COST_SHARE = 0.5  # of max_cost, until a cost has been seen


class Problem:
    """`actions` is the paper's K without the no-op, which takes the index K. `rates` is its B/T.

    `volume` is the rounds that the budgets are for: the horizon, or what a period is expected to bring.
    """

    def __init__(self, campaign: Campaign) -> None:
        self.action_names = list(campaign.actions)
        self.action_index = {name: index for index, name in enumerate(self.action_names)}
        self.actions = len(self.action_names)
        self.resources = list(campaign.limits)
        self.values = list(campaign.values)
        self.goal, self.learner, self.paper = Goal(campaign), campaign.learner, campaign.paper_constants()
        self.horizon, self.volume = campaign.horizon, float(campaign.horizon or 0)
        self.period_seconds = (campaign.period and Calendar(campaign.period, campaign.time_zone).usual_seconds) or 0.0
        self.retired = [place for place, action in enumerate(campaign.actions.values()) if action.retired]
        self.budgets: Floats = np.array(list(campaign.limits.values()), float)
        self.rates: Floats = self.budgets / (campaign.horizon or 1)
        self.min_reward = min(campaign.min_reward, campaign.default_reward)
        self.max_reward = max(campaign.max_reward, campaign.default_reward)
        self.fixed_cost = self._table([action.cost for action in campaign.actions.values()])
        self.max_cost = self._table([action.max_cost for action in campaign.actions.values()])
        # The costs to learn, as pairs: most actions use few of the resources.
        self.learned_action, self.learned_resource = np.nonzero(self.max_cost)
        self.learned_max: Floats = self.max_cost[self.learned_action, self.learned_resource]
        # The paper's units: every budget is the same, and no action costs more than 1.
        dearest = (self.fixed_cost + self.max_cost).max(axis=0)
        self.budgeted: Bools = (np.arange(len(dearest)) < len(campaign.budgets)) & (dearest > 0)
        equal = (
            self.paper.budget / np.maximum(self.budgets, 1e-300)
            if self.paper.budget
            else 1 / np.maximum(dearest, 1e-300)
        )
        self.budget_scales: Floats = np.where(self.budgeted, equal, 0)

    def expecting(self, volume: float) -> "Problem":
        changed = copy.copy(self)
        changed.volume, changed.rates = volume, self.budgets / volume
        return changed

    @cached_property
    def oracle(self) -> "Oracle":
        from satchel.learning.oracles import make_oracle  # an oracle is written in terms of the problem

        return make_oracle(self.learner)

    def outcomes(self, examples: Sequence[Example]) -> Floats:
        """Quantities by rounds."""
        rewards = np.clip([example.reward for example in examples], self.min_reward, self.max_reward)
        costs = [[example.cost.get(name, 0.0) for example in examples] for name in self.resources]
        values = [
            [example.values.get(name, 0.0) if example.values else 0.0 for example in examples] for name in self.values
        ]
        return np.array([rewards, *costs, *values], float)

    def mean_learned_cost(self, by_action: Sequence[Sequence[Example]]) -> Floats:
        """Actions by resources. The first guess counts as one round."""
        means = FIRST_COST_SHARE * self.max_cost
        for action, resource in np.argwhere(self.max_cost).tolist():
            name, examples = self.resources[resource], by_action[action]
            total = sum(example.cost.get(name, 0.0) for example in examples)
            means[action, resource] = (total + means[action, resource]) / (len(examples) + 1)
        return means

    def _table(self, amounts: Sequence[Mapping[str, float]]) -> Floats:
        return np.array([[row.get(resource, 0.0) for resource in self.resources] for row in amounts], float)

    def allowed(self, situations: Sequence[Situation]) -> Bools:
        """Actions by situations."""
        allowed = np.ones((self.actions, len(situations)), bool)
        for column, situation in enumerate(situations):
            if situation.actions is not None:
                allowed[:, column] = False
                allowed[[self.action_index[a] for a in situation.actions if a in self.action_index], column] = True
        if self.retired:
            allowed[self.retired] = False
        return allowed

    def costs(self, learned: Floats) -> Floats:
        """Resources by actions by rounds, given the learned pairs by rounds."""
        costs = np.repeat(self.fixed_cost.T[:, :, None], learned.shape[1], axis=2)
        costs[self.learned_resource, self.learned_action] = learned
        return costs

    def charges(self, learned: Floats, prices: Floats) -> Floats:
        """What each action costs in reward at these prices: `costs` times `prices`, without building `costs`."""
        charges = (self.fixed_cost @ prices)[:, None].repeat(learned.shape[1], axis=1)
        priced = prices[self.learned_resource, None] * learned
        for actions, pairs in self._layers:
            charges[actions] += priced[pairs]
        return charges

    @cached_property
    def _layers(self) -> list[tuple[Ints | slice, Ints | slice]]:
        """The learned pairs in groups with no action twice, each as its actions and its pairs."""
        if np.array_equal(self.learned_action, np.arange(self.actions)):
            return [(slice(None), slice(None))]
        depth = np.arange(len(self.learned_action)) - np.searchsorted(self.learned_action, self.learned_action)
        return [(self.learned_action[depth == layer], np.flatnonzero(depth == layer)) for layer in np.unique(depth)]
