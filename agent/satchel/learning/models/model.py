"""Forecasts of reward, cost and values for every action."""

from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.features.inputs import Inputs
from satchel.learning.models.head import Head
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.costs import FIRST_COST_SHARE, Bounds
from satchel.learning.problem.definition import Problem


class Forecast(msgspec.Struct):
    rewards: Floats  # (actions, rounds)
    bonus: Floats  # (actions, rounds): the objective's upper confidence bound, less its mean
    values: Floats  # (values, actions, rounds)
    action: Ints  # (pairs,), as in `Bounds`
    resource: Ints  # (pairs,)
    costs: Floats  # (pairs, rounds)
    held: Floats  # (pairs, rounds), or (pairs, 1) where all rounds are alike

    @classmethod
    def guessed(cls, rewards: Floats, bonus: Floats, values: Floats, bounds: Bounds, shares: Floats | float) -> Self:
        """Each learned cost is a share of its max_cost. `shares` may have the shape (pairs, 1)."""
        costs = np.broadcast_to(bounds.fixed + shares * bounds.held, (len(bounds.action), rewards.shape[1])).copy()
        return cls(rewards, bonus, values, bounds.action, bounds.resource, costs, bounds.held)

    def table(self, by_pair: Floats, resources: int) -> Floats:
        """Shape (resources, actions, rounds)."""
        table = np.zeros((resources, *self.rewards.shape))
        table[self.resource, self.action] = by_pair
        return table

    def outcomes(self, problem: Problem) -> Floats:
        """Shape (quantities, actions, rounds)."""
        return np.concatenate([self.rewards[None], self.table(self.costs, len(problem.resources)), self.values])


class Model(msgspec.Struct):
    inputs: Inputs
    reward: Head
    costs: dict[int, Head]  # by resource: the share of max_cost, where the cost is not proportional to the reward
    # These two have the shape (actions, resources).
    cost_per_reward: Floats  # as when a click both earns and costs; 0 where it does not apply
    excess: Floats  # for a cost with no max_cost: how far its bills have been from what was declared
    values: dict[int, Head]  # by value, for the actions under which it has varied
    steady_values: Floats  # (values, actions): the constant value under the other actions
    optimism: Floats  # (actions,): how many standard errors the upper confidence bound adds to a logit
    slopes: Floats  # (1 + values,): the objective's gradient along the reward and each value

    def forecast(self, problem: Problem, contexts: Sequence[ContextView]) -> Forecast:
        offered = self.inputs.offered(contexts, problem.actions.names)
        rewards, bonus = self._means_and_bonus(self.reward, offered, self.slopes[0])
        action, resource, fixed, held = problem.costs.bounds(contexts, self.excess != 0)
        ratios = self.cost_per_reward[action, resource][:, None]
        learned = np.where(ratios > 0, ratios * rewards[action], FIRST_COST_SHARE * held)
        for place, head in self.costs.items():
            pairs = (resource == place) & np.isin(action, head.actions)
            shares = head.amounts(head.logits(offered)[0])
            learned[pairs] = held[pairs] * shares[head.actions.searchsorted(action[pairs])]
        costs = np.where(held > 0, learned, np.maximum(fixed + self.excess[action, resource][:, None], 0))
        values = self.steady_values[:, :, None].repeat(len(contexts), axis=2)
        for value, head in self.values.items():
            values[value, head.actions], value_bonus = self._means_and_bonus(head, offered, self.slopes[1 + value])
            bonus[head.actions] += value_bonus
        return Forecast(rewards, bonus, values, action, resource, costs, held)

    def _means_and_bonus(self, head: Head, offered: Sequence[Floats], slope: float) -> tuple[Floats, Floats]:
        """A head's means and its part of the bonus, each of shape (the head's actions, rounds)."""
        logits, errors = head.logits(offered)
        means = head.amounts(logits)
        optimistic = head.amounts(
            logits + (np.sign(slope) * self.optimism[head.actions]).astype(np.float32)[:, None] * errors
        )
        return means, slope * (optimistic - means)
