"""The policy of the descent and paper solvers: a sparse mixture of an oracle's policies."""

import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
import orjson

from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.features.inputs import Inputs
from satchel.learning.policies.paper.builtin_oracles import oracle_of
from satchel.learning.policies.paper.master import HARD, PenalisedObjective
from satchel.learning.policies.paper.oracle import Rounds
from satchel.learning.policy import Duals, PacingTargets
from satchel.learning.problem.costs import by_action
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Offers

EXPLORING_BONUS = 0.5  # more value than Q's policies lose, and less than missing a budget or a constraint costs
CONSTRAINT_PENALTY = 30.0  # far above any gain, and below the penalty for a budget


class Member(msgspec.Struct, frozen=True):
    """One of the oracle's policies. With no data it is the one that always takes none."""

    data: bytes = b""  # JSON
    generation: int = 0  # the key, in `Mixture.inputs`, of the columns that it was chosen on

    def act(self, problem: Problem, rounds: Rounds) -> Ints:
        if not self.data:
            return np.full(len(rounds), problem.actions.count)
        actions = np.asarray(oracle_of(problem).act(_parsed(self.data), rounds))
        if (
            actions.shape != (len(rounds),)
            or actions.dtype.kind not in "iu"
            or not 0 <= actions.min() <= actions.max() <= problem.actions.count
        ):
            raise ValueError("the oracle's act must give one place in rounds.actions for each round")
        return np.where(rounds.allowed[np.arange(len(rounds)), actions], actions, problem.actions.count)


def _act_safely(member: Member, problem: Problem, rounds: Rounds) -> Ints:
    """A user's oracle that fails on one odd context must not stop the stream."""
    try:
        return member.act(problem, rounds)
    except Exception as error:
        warnings.warn(f"the oracle's act failed, so this batch gets none from it: {error!r}", RuntimeWarning, 1)
        return Member().act(problem, rounds)


@lru_cache(maxsize=1024)
def _parsed(data: bytes) -> Any:
    return orjson.loads(data)


class Mixture(msgspec.Struct):
    """`exploring` is the paper's Q, `default` its P_t, and `floor` its μ."""

    members: list[Member]
    inputs: dict[int, Inputs]  # by generation
    means: Floats  # (members, quantities)
    exploring: Floats  # (members,)
    default: Floats  # (members,)
    floor: float
    budget_penalty: float = 0.0  # Z
    iterations: int = 0  # of this solve
    oracle_calls: int = 0  # of all solves so far

    @classmethod
    def uniform(cls, problem: Problem) -> "Mixture":
        nothing = np.zeros((1, len(problem.goal.names)))
        return cls([Member()], {}, nothing, np.zeros(1), np.ones(1), 1 / (problem.actions.count + 1))

    @property
    def _as_solved(self) -> Floats:
        return np.asarray(self.exploring + (1 - self.exploring.sum()) * self.default)

    def solve_duals(self, problem: Problem, targets: PacingTargets, last: Duals) -> Duals:
        """The paper gives the weight left over by Q to P_t. `descent` gives it to the mix that meets the targets."""
        exploring = self.exploring.sum()
        as_solved = self._as_solved
        zero_prices = [0.0] * len(problem.resources)
        if problem.learner.solver == "paper":
            return Duals(zero_prices, zero_prices, member_weights=as_solved.tolist())
        shares = self.exploring / (exploring or 1)
        objective = PenalisedObjective(
            problem,
            as_solved @ self.means,
            np.abs(self.means).max(axis=0),
            targets.spending,
            HARD,
            CONSTRAINT_PENALTY,
            targets.progress,
        )
        # Q as a whole is one more candidate. It earns a bonus, and its weight is limited to Q's total.
        members = np.ones(len(self.members))
        mix = objective.maximise(
            np.vstack([self.means, shares @ self.means]), np.r_[0 * members, EXPLORING_BONUS], np.r_[members, exploring]
        )
        return Duals(
            mix.prices.tolist(), zero_prices, member_weights=(mix.weights[:-1] + mix.weights[-1] * shares).tolist()
        )

    def appraise(
        self, problem: Problem, offers: Offers, duals: Duals, billed_shares: list[float]
    ) -> "MixtureAppraisal":
        return MixtureAppraisal(self, problem, offers, duals, billed_shares)


class MixtureAppraisal(NamedTuple):
    mixture: Mixture
    problem: Problem
    offers: Offers
    duals: Duals
    billed_shares: list[float]
    scores: None = None
    rewards: None = None

    def holds(self, resource: int) -> Floats:
        bounds = self.problem.costs.bounds(self.offers)
        pairs = bounds.resource == resource
        return by_action(bounds.action[pairs], bounds.held[pairs], self.problem.actions.count)

    def costs(self, resource: int) -> Floats:
        """A mixture knows only its total spend, so every round is taken to be billed the usual share."""
        bounds = self.problem.costs.bounds(self.offers)
        pairs, actions = bounds.resource == resource, self.problem.actions.count
        costs = by_action(
            bounds.action[pairs], (bounds.fixed + self.billed_shares[resource] * bounds.held)[pairs], actions
        )
        return np.broadcast_to(costs, (actions, len(self.offers.contexts)))

    def scores_in(self, column: int) -> None:
        return None

    def costs_in(self, resource: int, column: int) -> list[float]:
        return list(self.costs(resource)[:, column].tolist())

    def probabilities_in(self, column: int, allowed: bytes, charges: object) -> None:
        return None

    def probabilities(self, rounds: slice, allowed: Bools, charges: Floats | None) -> Floats:
        """A masked action's share goes to none."""
        mixture, problem, contexts = self.mixture, self.problem, self.offers.contexts[rounds]
        columns, counts = np.arange(len(contexts)), np.ones(len(contexts))
        by_generation = {
            generation: Rounds(problem, contexts, allowed, counts, inputs)
            for generation, inputs in mixture.inputs.items()
        }
        probabilities = np.zeros((problem.actions.count + 1, len(contexts)))
        for member, weight in zip(mixture.members, self.duals.member_weights, strict=True):
            if weight:
                actions = _act_safely(member, problem, by_generation[member.generation]) if member.data else -1
                probabilities[actions, columns] += weight
        floors = mixture.floor * np.vstack([allowed, counts * (problem.learner.solver == "paper")])
        smoothed = (1 - floors.sum(axis=0)) * probabilities + floors
        return np.asarray(smoothed / smoothed.sum(axis=0))
