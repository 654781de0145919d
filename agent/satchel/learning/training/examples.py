"""Closed rounds as the learner sees them."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.problem.costs import FIRST_COST_SHARE
from satchel.learning.problem.definition import Problem

IMPORTED = -1  # stands in place of the shard, for a round that came from a log


class Example(msgspec.Struct, array_like=True, gc=False):
    """One closed round."""

    shard: int
    action: int
    number: int  # the round's position among the shard's decisions
    turn: int  # its position among the shard's decisions for this action
    propensity: float
    context: bytes  # JSON
    reward: float
    cost: dict[str, float]
    values: dict[str, float] | None = None
    time: float = 0.0


def outcome_matrix(problem: Problem, examples: Sequence[Example]) -> Floats:
    """Shape (quantities, rounds): each round's reward, then its costs, then its values."""
    rewards = np.clip([example.reward for example in examples], problem.min_reward, problem.max_reward)
    costs = [[example.cost.get(name, 0.0) for example in examples] for name in problem.resources]
    values = [
        [example.values.get(name, 0.0) if example.values else 0.0 for example in examples] for name in problem.values
    ]
    return np.array([rewards, *costs, *values], float)


def mean_costs(problem: Problem, by_action: Sequence[Sequence[Example]]) -> Floats:
    """Shape (actions, resources): the mean of each cost that has a max_cost. The first guess counts as one round."""
    means = FIRST_COST_SHARE * problem.costs.max
    for action, resource in np.argwhere(problem.costs.max).tolist():
        name, examples = problem.resources[resource], by_action[action]
        total = sum(example.cost.get(name, 0.0) for example in examples)
        means[action, resource] = (total + means[action, resource]) / (len(examples) + 1)
    return means
