"""Closed rounds as the learner sees them."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.problem.context import ActionCosts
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
    declared: ActionCosts | None = None  # the round's terms, if they are known
    is_cancelled: bool = False  # it then only fills its turn, and teaches nothing


def outcome_matrix(problem: Problem, examples: Sequence[Example]) -> Floats:
    """Shape (quantities, rounds): each round's reward, then its costs, then its values."""
    rewards = np.clip([example.reward for example in examples], problem.min_reward, problem.max_reward)
    costs = [[example.cost.get(name, 0.0) for example in examples] for name in problem.resources]
    values = [
        [example.values.get(name, 0.0) if example.values else 0.0 for example in examples] for name in problem.values
    ]
    return np.array([rewards, *costs, *values], float)


def declared_costs(problem: Problem, examples: Sequence[Example]) -> tuple[Floats, Floats]:
    """The rounds' fixed costs and their max_costs, each of shape (resources, rounds). No round may have taken none."""
    declared = [example.declared or problem.costs.declared[example.action] for example in examples]
    shape = len(problem.resources), len(examples)
    fixed = [[each.cost.get(name, 0.0) for each in declared] for name in problem.resources]
    held = [[each.max_cost.get(name, 0.0) for each in declared] for name in problem.resources]
    return np.array(fixed, float).reshape(shape), np.array(held, float).reshape(shape)


def billed_shares(problem: Problem, by_action: Sequence[Sequence[Example]]) -> list[float]:
    """By resource: the bills over the max_costs, in the latest third of the rounds. The guess counts as one round."""
    latest = [example for examples in by_action for example in examples[-len(examples) // 3 :]]
    held = declared_costs(problem, latest)[1]
    billed = np.minimum(outcome_matrix(problem, latest)[1 : 1 + len(held)], held).sum(axis=1)
    usual = np.maximum(held.sum(axis=1) / np.maximum((held > 0).sum(axis=1), 1), 1e-100)
    return list(((billed + FIRST_COST_SHARE * usual) / (held.sum(axis=1) + usual)).tolist())
