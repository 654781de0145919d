"""Closed rounds as the learner sees them: one by one, and as the arrays of a table."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.context import ActionCosts, ContextView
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
    # The training set fills these in.
    position: int = 0  # among all the rounds that it has admitted
    is_straggler: bool = False  # admitted after later rounds of its action


def _by_name(rounds: Sequence[dict[str, float] | None], names: Sequence[str]) -> Floats:
    """Shape (names, rounds). Most rounds name few of them, so only the entries that exist are visited."""
    table, places = np.zeros((len(names), len(rounds))), {name: place for place, name in enumerate(names)}
    entries = [
        (places[name], column, amount)
        for column, amounts in enumerate(rounds if names else ())
        if amounts
        for name, amount in amounts.items()
        if amount and name in places
    ]
    if entries:
        rows, columns, amounts = zip(*entries, strict=True)
        table[rows, columns] = amounts
    return table


def outcome_matrix(problem: Problem, examples: Sequence[Example]) -> Floats:
    """Shape (quantities, rounds): each round's reward, then its costs, then its values."""
    costs = _by_name([example.cost for example in examples], problem.resources)
    values = _by_name([example.values for example in examples], problem.values)
    return np.vstack([np.array([[example.reward for example in examples]], float), costs, values])


class Table(NamedTuple):
    """Rounds that took an action. The rounds run along the last axis of every array."""

    action: Ints
    position: Ints
    is_straggler: Bools
    outcomes: Floats  # (quantities, rounds)
    fixed: Floats  # (resources, rounds): the declared costs
    held: Floats  # (resources, rounds): the max_costs
    columns: Floats  # (columns, rounds): the encoded features of the context and of the action taken

    @classmethod
    def of(cls, problem: Problem, examples: Sequence[Example], columns: Floats) -> Self:
        # Most rounds share their terms, which are then read once.
        declared = [example.declared or problem.costs.declared[example.action] for example in examples]
        _, firsts, kinds = np.unique(np.array(list(map(id, declared)), int), return_index=True, return_inverse=True)
        distinct = [declared[first] for first in firsts.tolist()]
        return cls(
            np.array([example.action for example in examples], int),
            np.array([example.position for example in examples], int),
            np.array([example.is_straggler for example in examples], bool),
            outcome_matrix(problem, examples),
            _by_name([costs.cost for costs in distinct], problem.resources)[:, kinds],
            _by_name([costs.max_cost for costs in distinct], problem.resources)[:, kinds],
            columns,
        )

    def select(self, rounds: Ints | Bools | slice) -> "Table":
        if isinstance(rounds, np.ndarray) and rounds.dtype == bool and rounds.all():
            return self
        return Table._make(np.ascontiguousarray(array[..., rounds]) for array in self)

    def followed_by(self, more: "Table") -> "Table":
        return Table._make(np.concatenate(pair, axis=-1) for pair in zip(self, more, strict=True))


class Sampled(NamedTuple):
    """An even sample of an epoch's rounds, whatever their actions."""

    contexts: list[ContextView]
    offered: Floats  # the columns of every action
    acted: Ints  # (acted,): the places of the rounds that took an action
    propensities: Floats  # (acted,)
    table: Table  # of those rounds
