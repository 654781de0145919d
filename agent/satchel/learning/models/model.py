"""Forecasts of reward, cost and values for every action."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.features.inputs import Inputs
from satchel.learning.models.head import Head
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem


class Forecast(msgspec.Struct):
    rewards: Floats  # (actions, rounds)
    bonus: Floats  # (actions, rounds): the objective's upper confidence bound, less its mean
    learned_costs: Floats  # (learned pairs, rounds)
    values: Floats  # (values, actions, rounds)

    def outcomes(self, problem: Problem) -> Floats:
        """Shape (quantities, actions, rounds)."""
        resources = len(problem.resources)
        outcomes = np.empty((1 + resources + len(self.values), *self.rewards.shape))
        outcomes[0] = self.rewards
        outcomes[1 + resources :] = self.values
        outcomes[1 : 1 + resources] = problem.costs.fixed.T[:, :, None]
        outcomes[1 + problem.costs.learned_resource, problem.costs.learned_action] = self.learned_costs
        return outcomes


class Model(msgspec.Struct):
    inputs: Inputs
    reward: Head
    costs: dict[int, Head]  # by resource, for the costs that are not proportional to the reward
    cost_per_reward: Floats  # (learned pairs,): for the other costs, as when a click both earns and costs
    values: dict[int, Head]  # by value, for the actions under which it has varied
    steady_values: Floats  # (values, actions): the constant value under the other actions
    optimism: Floats  # (actions,): how many standard errors the upper confidence bound adds to a logit
    slopes: Floats  # (1 + values,): the objective's gradient along the reward and each value

    def forecast(self, problem: Problem, contexts: Sequence[ContextView]) -> Forecast:
        offered = self.inputs.offered(contexts, problem.actions.names)
        rewards, bonus = self._means_and_bonus(self.reward, offered, self.slopes[0])
        costs = self.cost_per_reward[:, None] * rewards[problem.costs.learned_action]
        for resource, head in self.costs.items():
            costs[problem.costs.learned_resource == resource] = head.amounts(head.logits(offered)[0])
        values = self.steady_values[:, :, None].repeat(len(contexts), axis=2)
        for value, head in self.values.items():
            values[value, head.actions], value_bonus = self._means_and_bonus(head, offered, self.slopes[1 + value])
            bonus[head.actions] += value_bonus
        return Forecast(rewards, bonus, costs, values)

    def _means_and_bonus(self, head: Head, offered: Sequence[Floats], slope: float) -> tuple[Floats, Floats]:
        """A head's means and its part of the bonus, each of shape (the head's actions, rounds)."""
        logits, errors = head.logits(offered)
        means = head.amounts(logits)
        optimistic = head.amounts(
            logits + (np.sign(slope) * self.optimism[head.actions]).astype(np.float32)[:, None] * errors
        )
        return means, slope * (optimistic - means)
