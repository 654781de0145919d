"""Forecasts of reward and cost for every action."""

from collections.abc import Sequence

import msgspec

from satchel.learning.arrays import Floats
from satchel.learning.head import Head
from satchel.learning.inputs import Inputs
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation


class Forecast(msgspec.Struct):
    rewards: Floats  # actions by rounds
    hopes: Floats  # the rewards as they may well be, given how little is known: these are what is played for
    learned_costs: Floats  # the problem's learned pairs by rounds


class Model(msgspec.Struct):
    inputs: Inputs
    reward: Head
    costs: dict[int, Head]  # by resource, for those that need a model of their own
    cost_per_reward: Floats  # by learned pair, for the others: as when a click both earns and costs
    optimism: Floats  # by action: the standard deviations that a hope's logit lies above the reward's

    def forecast(self, problem: Problem, situations: Sequence[Situation]) -> Forecast:
        offered = self.inputs.offered(situations, problem.action_names)
        logits, errors = self.reward.logits(offered)
        rewards = self.reward.amounts(logits)
        costs = self.cost_per_reward[:, None] * rewards[problem.learned_action]
        for resource, head in self.costs.items():
            costs[problem.learned_resource == resource] = head.amounts(head.logits(offered)[0])
        return Forecast(rewards, self.reward.amounts(logits + self.optimism[:, None] * errors), costs)
