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
    rewards: Floats  # actions by rounds
    bonus: Floats  # the same: how much more the objective may well gain, given how little is known
    learned_costs: Floats  # the problem's learned pairs by rounds
    values: Floats  # values by actions by rounds

    def outcomes(self, problem: Problem) -> Floats:
        """Quantities by actions by rounds."""
        resources = len(problem.resources)
        outcomes = np.empty((1 + resources + len(self.values), *self.rewards.shape))
        outcomes[0], outcomes[1 + resources :] = self.rewards, self.values
        outcomes[1 : 1 + resources] = problem.costs.fixed.T[:, :, None]
        outcomes[1 + problem.costs.learned_resource, problem.costs.learned_action] = self.learned_costs
        return outcomes


class Model(msgspec.Struct):
    inputs: Inputs
    reward: Head
    costs: dict[int, Head]  # by resource, for those that need a model of their own
    cost_per_reward: Floats  # by learned pair, for the others: as when a click both earns and costs
    values: dict[int, Head]  # by value, for the actions under which it has varied
    steady_values: Floats  # values by actions, for the others
    optimism: Floats  # by action, in standard deviations of a logit
    slopes: Floats  # the objective's, for the reward and then each value: which way is up, and by how much

    def forecast(self, problem: Problem, contexts: Sequence[ContextView]) -> Forecast:
        offered = self.inputs.offered(contexts, problem.actions.names)
        rewards, bonus = self._hopefully(self.reward, offered, self.slopes[0])
        costs = self.cost_per_reward[:, None] * rewards[problem.costs.learned_action]
        for resource, head in self.costs.items():
            costs[problem.costs.learned_resource == resource] = head.amounts(head.logits(offered)[0])
        values = self.steady_values[:, :, None].repeat(len(contexts), axis=2)
        for value, head in self.values.items():
            values[value, head.actions], more = self._hopefully(head, offered, self.slopes[1 + value])
            bonus[head.actions] += more
        return Forecast(rewards, bonus, costs, values)

    def _hopefully(self, head: Head, offered: Sequence[Floats], slope: float) -> tuple[Floats, Floats]:
        """A head's means, and its part of the bonus."""
        logits, errors = head.logits(offered)
        means = head.amounts(logits)
        hopes = head.amounts(
            logits + (np.sign(slope) * self.optimism[head.actions]).astype(np.float32)[:, None] * errors
        )
        return means, slope * (hopes - means)
