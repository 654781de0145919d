"""Algorithm 2 of Agrawal, Devanur and Li (2016): coordinate descent on (OP), through an arg-max oracle.

Names: `floor` is μ, `exploring` Q, `default` P_t, `scaled_regret` b_P, `variance` V_P, `second_moment` S_P and
`excess` D_P.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import orjson

from satchel.learning.arrays import Floats, Ints
from satchel.learning.features.inputs import Inputs
from satchel.learning.policies.paper.builtin_oracles import oracle_of
from satchel.learning.policies.paper.estimates import Estimates
from satchel.learning.policies.paper.master import TOLERANCE, PenalisedObjective
from satchel.learning.policies.paper.mixture import Member
from satchel.learning.policies.paper.oracle import Rounds
from satchel.learning.problem.definition import Problem


class PolicyPool:
    """The policies that the oracle has given so far, with each one's actions and estimated mean outcome."""

    def __init__(self, problem: Problem, estimates: Estimates, inputs: Mapping[int, Inputs]) -> None:
        self.problem, self.estimates = problem, estimates
        allowed = problem.actions.offers(estimates.contexts).allowed
        self._rounds = {
            generation: Rounds(problem, estimates.contexts, allowed, estimates.counts, columns)
            for generation, columns in inputs.items()
        }
        self.members: list[Member] = []
        # Shape (members, contexts): each member's actions, as flat indices into an (actions + 1, contexts) array.
        self.cells: Ints = np.zeros((0, len(estimates.counts)), np.int32)
        self.means: Floats = np.zeros((0, len(estimates.outcomes)))  # (members, quantities)
        self.oracle_calls = 0
        self.call_limit = np.inf
        self.add(Member())

    def _cells_of(self, member: Member) -> Ints:
        actions = member.act(self.problem, self._rounds.get(member.generation) or self._rounds[max(self._rounds)])
        return (actions * len(actions) + np.arange(len(actions))).astype(np.int32)

    def add(self, member: Member, cells: Ints | None = None) -> None:
        cells = self._cells_of(member) if cells is None else cells
        outcomes = self.estimates.outcomes
        self.members.append(member)
        self.cells = np.vstack([self.cells, cells])
        self.means = np.vstack([self.means, outcomes.reshape(len(outcomes), -1)[:, cells].sum(axis=1)])

    def sums(self, table: Floats) -> Floats:
        """Shape (members,): the sum of an (actions + 1, contexts) table over the actions that each member takes."""
        return np.asarray(table.take(self.cells).sum(axis=1))

    def padded(self, weights: Floats) -> Floats:
        """The weights, with zeros for the members that were added after them."""
        return np.concatenate([weights, np.zeros(len(self.members) - len(weights))])

    def maximise(
        self, objective: PenalisedObjective, bonus: Floats | None = None, enough: float = np.inf
    ) -> tuple[Floats, float]:
        """The mix with the highest objective plus `bonus`, and that total.

        `bonus` has the shape (actions + 1, contexts). Once the total exceeds `enough`, the oracle is not asked again.
        """
        bonus = np.zeros(self.estimates.outcomes.shape[1:]) if bonus is None else bonus
        while True:
            member_bonus = self.sums(bonus)
            mix = objective.maximise(self.means, member_bonus)
            total = float(objective(mix.weights @ self.means) + member_bonus @ mix.weights)
            rewards = bonus + np.tensordot(mix.direction, self.estimates.outcomes, 1)
            if total > enough or not self._ask_oracle(rewards, (member_bonus + self.means @ mix.direction).max()):
                return mix.weights, total

    def _ask_oracle(self, rewards: Floats, to_beat: float) -> bool:
        """Add the oracle's best policy to the pool if it earns more than `to_beat`. Returns whether it did."""
        if self.oracle_calls >= self.call_limit:
            return False
        self.oracle_calls += 1
        generation = max(self._rounds)
        policy = oracle_of(self.problem).best(self._rounds[generation], rewards.T)
        member = Member(bytes(memoryview(orjson.dumps(policy, option=orjson.OPT_SERIALIZE_NUMPY))), generation)
        cells = self._cells_of(member)
        if is_better := rewards.take(cells).sum() > to_beat + TOLERANCE * (1 + abs(to_beat)):
            self.add(member, cells)
        return bool(is_better)


class Solution(NamedTuple):
    exploring: Floats  # (members,)
    default: Floats  # (members,)
    iterations: int


def solve_op(
    pool: PolicyPool,
    objective: PenalisedObjective,
    floor: float,
    psi: float,
    start: Floats,
    explores_none: bool,
    max_iterations: float,
) -> Solution:
    """Without `explores_none` the no-op, whose outcome is known, is left out of the floor and of the variance."""
    actions, contexts = pool.estimates.outcomes.shape[1:]
    shares = np.tile(pool.estimates.counts / pool.estimates.counts.sum(), (actions, 1))
    if not explores_none:
        shares[-1] = 0
    explored_actions = actions if explores_none else actions - 1
    unsmoothed = 1 - explored_actions * floor
    allowance = 2 * actions
    default, best = pool.maximise(objective)
    regret_scale = 1 / (objective.norm * psi * floor)

    def scaled_regret(weights: Floats) -> float:
        return max(best - objective(pool.padded(weights) @ pool.means), 0) * regret_scale

    def probabilities(weights: Floats) -> Floats:
        used = np.flatnonzero(weights)
        table = np.bincount(pool.cells[used].ravel(), np.repeat(weights[used], contexts), actions * contexts)
        return table.reshape(actions, contexts).astype(float)

    exploring = start
    played = probabilities(start)  # (actions + 1, contexts)
    iterations = 0
    load = start.sum() * (allowance + scaled_regret(start / start.sum())) if start.any() else 0.0  # Σ α_P·(2K + b_P)
    while True:
        if load > allowance:
            exploring = exploring * allowance / load
            played = played * allowance / load
            load = allowance
        if iterations >= max_iterations:
            break
        inverse = 1 / (unsmoothed * played + floor)
        enough = best + allowance / regret_scale * (1 + 1e-6)
        worst, _ = pool.maximise(objective, shares * inverse / regret_scale, enough)
        step = probabilities(worst) * shares * inverse
        variance = step.sum()
        second_moment = np.vdot(step, inverse)
        excess = variance - allowance - scaled_regret(worst)
        if excess <= 0:
            break
        weight = (variance + excess) / (2 * unsmoothed * second_moment)
        exploring = pool.padded(exploring) + weight * worst
        played = played + weight * probabilities(worst)
        load = load + weight * (allowance + scaled_regret(worst))
        iterations += 1
    return Solution(pool.padded(exploring), pool.padded(default), iterations)
