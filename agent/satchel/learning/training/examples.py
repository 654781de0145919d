"""Closed rounds as the learner sees them: one by one, and as the arrays of a table."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.context import ActionCosts, with_only
from satchel.learning.problem.costs import by_name
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Offers

IMPORTED = -1  # stands in place of the shard, for a round that came from a log
FORGOTTEN = b"null"  # in place of the context, in a void round that still takes a position


class Example(msgspec.Struct, array_like=True, gc=False):
    """One closed round."""

    shard: int
    action: int
    number: int  # the round's position among the shard's decisions
    turn: int  # its position among the shard's decisions for this action
    propensity: float
    context: bytes  # JSON
    reward: float  # NaN where it is unknown
    cost: dict[str, float]
    values: dict[str, float] | None = None
    time: float = 0.0
    declared: ActionCosts | None = None  # the round's terms, if they are known
    is_void: bool = False  # it was cancelled or has no context, so it only fills its turn
    choice: str | None = None  # the id of an open action
    # The training set fills these in.
    position: int = 0  # among all the rounds that it has admitted
    is_straggler: bool = False  # admitted after later rounds of its action
    # The rounds whose outcomes it adds up: those of an episode, or 0 for a revision of the example with its number.
    rounds: int = 1
    age: float = 0.0  # of a revision: how long after the decision it came

    def without_other_candidates(self) -> "Example":
        """Once a round has had its chance to be sampled, only the open action that it took matters."""
        return msgspec.structs.replace(self, context=with_only(self.choice or "", self.context))


def rewards_of(problem: Problem, examples: Sequence[Example]) -> Floats:
    rewards = np.array([example.reward for example in examples], float)
    if problem.clips_reward:  # 0 is a reward in any range
        rounds = np.array([example.rounds for example in examples])
        lowest = np.minimum(problem.min_reward, rounds * problem.min_reward)
        highest = np.maximum(problem.max_reward, rounds * problem.max_reward)
        return np.where(rewards == 0, 0.0, rewards.clip(lowest, highest))
    return rewards


def outcome_matrix(problem: Problem, examples: Sequence[Example]) -> Floats:
    """Shape (quantities, rounds): each round's reward, then its costs, then its values."""
    costs = by_name([example.cost for example in examples], problem.resources)
    values = by_name([example.values for example in examples], problem.values)
    return np.vstack([rewards_of(problem, examples), costs, values])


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
        fixed = by_name([costs.cost for costs in distinct], problem.resources)[:, kinds]
        held = by_name([costs.max_cost for costs in distinct], problem.resources)[:, kinds]
        return cls(
            np.array([example.action for example in examples], int),
            np.array([example.position for example in examples], int),
            np.array([example.is_straggler for example in examples], bool),
            outcome_matrix(problem, examples),
            *problem.costs.as_learned(fixed, held),
            columns,
        )

    @property
    def is_rated(self) -> Bools:
        return np.asarray(~np.isnan(self.outcomes[0]))

    def scorer_targets(self, problem: Problem) -> Floats:
        """Shape (2, rounds), from 0 to 1 or NaN: the reward in its range, and the share of max_cost that was billed."""
        lowest, is_held = min(problem.min_reward, 0), self.held > 0
        shares = is_held * self.outcomes[1 : 1 + len(self.held)] / np.where(is_held, self.held, 1)
        billed = shares.sum(axis=0) / np.where(is_held.any(axis=0), is_held.sum(axis=0), np.nan)
        return np.array([(self.outcomes[0] - lowest) / (problem.max_reward - lowest), billed]).clip(0, 1)

    def select(self, rounds: Ints | Bools | slice) -> "Table":
        if isinstance(rounds, np.ndarray) and rounds.dtype == bool and rounds.all():
            return self
        if isinstance(rounds, slice):
            return Table._make(np.ascontiguousarray(array[..., rounds]) for array in self)
        places = np.flatnonzero(rounds) if rounds.dtype == bool else rounds
        return Table._make(array.take(places, axis=-1) for array in self)  # several times as fast as indexing

    def followed_by(self, more: "Table") -> "Table":
        return Table._make(np.concatenate(pair, axis=-1) for pair in zip(self, more, strict=True))


class Sampled(NamedTuple):
    """An even sample of an epoch's rounds, whatever their actions."""

    offers: Offers
    offered: Floats  # the columns of every action
    acted: Ints  # (acted,): the places of the rounds that took an action
    rows: Ints  # (acted,): the row of the action taken
    propensities: Floats  # (acted,)
    table: Table  # of those rounds


class Scores(msgspec.Struct):
    """The scorer's columns as they were before it learned from each round, which cannot be made again."""

    kept: Floats  # (targets, the training set's kept rounds)
    recent: Floats  # (rows, targets, its recent rounds)
