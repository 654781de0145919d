"""The policy of the descent and paper solvers: a sparse mixture of an oracle's policies."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
import orjson

from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.inputs import Inputs
from satchel.learning.master import HARD, Merit
from satchel.learning.oracle import Rounds
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation
from satchel.learning.steering import Steering, Targets

EXPLORING_BONUS = 0.5  # in merit: more than Q's policies lose, and less than missing a budget or a constraint
CONSTRAINT_PENALTY = 30.0


class Member(msgspec.Struct, frozen=True):
    """One of the oracle's policies. With no data it is the one that always takes none."""

    data: bytes = b""  # JSON
    generation: int = 0  # of the columns that it was chosen on

    def act(self, problem: Problem, rounds: Rounds) -> Ints:
        if not self.data:
            return np.full(len(rounds), problem.actions)
        actions = np.asarray(problem.oracle.act(_parsed(self.data), rounds))
        if (
            actions.shape != (len(rounds),)
            or actions.dtype.kind not in "iu"
            or not 0 <= actions.min() <= actions.max() <= problem.actions
        ):
            raise ValueError("the oracle's act must give one place in rounds.actions for each round")
        return np.where(rounds.allowed[np.arange(len(rounds)), actions], actions, problem.actions)


def _acting_safely(member: Member, problem: Problem, rounds: Rounds) -> Ints:
    """One odd context must not stop the stream by way of a user's oracle."""
    try:
        return member.act(problem, rounds)
    except Exception as error:
        warnings.warn(f"the oracle's act failed, so this batch gets none from it: {error!r}", RuntimeWarning, 1)
        return Member().act(problem, rounds)


@lru_cache(maxsize=1024)
def _parsed(data: bytes) -> Any:
    return orjson.loads(data)


class Mixture(msgspec.Struct, tag="mixture"):
    """`exploring` is the paper's Q, `default` its P_t, and `floor` its μ. Arrays run over the members."""

    members: list[Member]
    inputs: dict[int, Inputs]  # by generation
    means: Floats  # by quantities
    exploring: Floats
    default: Floats
    floor: float
    budget_penalty: float = 0.0  # Z
    iterations: int = 0  # of this solve
    oracle_calls: int = 0  # of all solves so far

    @classmethod
    def uniform(cls, problem: Problem) -> "Mixture":
        nothing = np.zeros((1, len(problem.goal.names)))
        return cls([Member()], {}, nothing, np.zeros(1), np.ones(1), 1 / (problem.actions + 1))

    @property
    def _as_solved(self) -> Floats:
        return np.asarray(self.exploring + (1 - self.exploring.sum()) * self.default)

    def cost_growth(self, problem: Problem, steering: Steering) -> Floats:
        """By resource: how many times as much it spends under this steering as it would as solved."""
        costs = self.means[:, 1 : 1 + len(problem.resources)]
        solved = self._as_solved @ costs
        return np.divide(steering.mix @ costs, solved, out=np.ones(len(solved)), where=solved > 0)

    def steer(self, problem: Problem, targets: Targets, last: Steering) -> Steering:
        """The paper's `Sample` gives what Q leaves to P_t. `descent` gives it to the mix that meets the targets now."""
        exploring = self.exploring.sum()
        as_solved, free = self._as_solved, [0.0] * len(problem.resources)
        if problem.learner.solver == "paper":
            return Steering(free, free, mix=as_solved.tolist())
        shares = self.exploring / (exploring or 1)
        merit = Merit(
            problem,
            as_solved @ self.means,
            np.abs(self.means).max(axis=0),
            targets.spending,
            HARD,
            CONSTRAINT_PENALTY,
            targets.standing,
        )
        members = np.ones(len(self.members))
        found = merit.maximise(
            np.vstack([self.means, shares @ self.means]), np.r_[0 * members, EXPLORING_BONUS], np.r_[members, exploring]
        )
        return Steering(found.prices.tolist(), free, mix=(found.weights[:-1] + found.weights[-1] * shares).tolist())

    def probabilities(
        self, problem: Problem, situations: Sequence[Situation], allowed: Bools, steering: Steering
    ) -> Floats:
        """The actions and then none, by situations. The share of an action that is masked goes to none."""
        every, once = np.arange(len(situations)), np.ones(len(situations))
        rounds = {
            generation: Rounds(problem, situations, allowed, once, inputs) for generation, inputs in self.inputs.items()
        }
        chances = np.zeros((problem.actions + 1, len(situations)))
        for member, weight in zip(self.members, steering.mix, strict=True):
            if weight:
                chances[_acting_safely(member, problem, rounds[member.generation]) if member.data else -1, every] += (
                    weight
                )
        floors = self.floor * np.vstack([allowed, once * (problem.learner.solver == "paper")])
        smoothed = (1 - floors.sum(axis=0)) * chances + floors
        return np.asarray(smoothed / smoothed.sum(axis=0))
