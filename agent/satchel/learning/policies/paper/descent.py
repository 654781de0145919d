"""Algorithm 2 of Agrawal, Devanur and Li (2016): coordinate descent on (OP), through an arg-max oracle.

Names: `floor` is μ, `exploring` Q, `default` P_t, `handicap` b_P, `variance` V_P, `second` S_P and `excess` D_P.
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
        allowed = problem.actions.allowed(estimates.contexts)
        self._rounds = {
            key: Rounds(problem, estimates.contexts, allowed, estimates.counts, own) for key, own in inputs.items()
        }
        self.members: list[Member] = []
        self.cells: Ints = np.zeros(
            (0, len(estimates.counts)), np.int32
        )  # each one's places in an actions-by-situations array
        self.means: Floats = np.zeros((0, len(estimates.outcomes)))
        self.oracle_calls, self.call_limit = 0, np.inf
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
        """By member: the sum of an actions-by-situations table over its actions."""
        return np.asarray(table.take(self.cells).sum(axis=1))

    def padded(self, weights: Floats) -> Floats:
        return np.concatenate([weights, np.zeros(len(self.members) - len(weights))])

    def maximise(
        self, merit: PenalisedObjective, bonus: Floats | None = None, enough: float = np.inf
    ) -> tuple[Floats, float]:
        """The mix with the most merit plus `bonus`, and that total. Above `enough`, the oracle is not asked."""
        bonus = np.zeros(self.estimates.outcomes.shape[1:]) if bonus is None else bonus
        while True:
            extra = self.sums(bonus)
            mix = merit.maximise(self.means, extra)
            total = float(merit(mix.weights @ self.means) + extra @ mix.weights)
            rewards = bonus + np.tensordot(mix.direction, self.estimates.outcomes, 1)
            if total > enough or not self._ask_oracle(rewards, (extra + self.means @ mix.direction).max()):
                return mix.weights, total

    def _ask_oracle(self, rewards: Floats, to_beat: float) -> bool:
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
    exploring: Floats
    default: Floats
    iterations: int


def solve_op(
    pool: PolicyPool,
    merit: PenalisedObjective,
    floor: float,
    psi: float,
    start: Floats,
    explores_none: bool,
    most_iterations: float,
) -> Solution:
    """Without `explores_none` the no-op, whose outcome is known, is left out of the floor and of the variance."""
    actions, contexts = pool.estimates.outcomes.shape[1:]
    shares = np.tile(pool.estimates.counts / pool.estimates.counts.sum(), (actions, 1))
    shares[-1] *= explores_none
    unsmoothed, allowance = 1 - (actions - 1 + explores_none) * floor, 2 * actions
    default, best = pool.maximise(merit)
    per_merit = 1 / (merit.norm * psi * floor)

    def handicap(weights: Floats) -> float:
        return max(best - merit(pool.padded(weights) @ pool.means), 0) * per_merit

    def chances(weights: Floats) -> Floats:
        used = np.flatnonzero(weights)
        table = np.bincount(pool.cells[used].ravel(), np.repeat(weights[used], contexts), actions * contexts)
        return table.reshape(actions, contexts).astype(float)

    exploring, played, iterations = start, chances(start), 0
    load = start.sum() * (allowance + handicap(start / start.sum())) if start.any() else 0.0  # Σ α_P·(2K + b_P)
    while True:
        if load > allowance:
            exploring, played, load = exploring * allowance / load, played * allowance / load, allowance
        if iterations >= most_iterations:
            break
        inverse = 1 / (unsmoothed * played + floor)
        worst, _ = pool.maximise(merit, shares * inverse / per_merit, enough=best + allowance / per_merit * (1 + 1e-6))
        step = chances(worst) * shares * inverse
        variance, second = step.sum(), np.vdot(step, inverse)
        excess = variance - allowance - handicap(worst)
        if excess <= 0:
            break
        weight = (variance + excess) / (2 * unsmoothed * second)
        exploring, played = pool.padded(exploring) + weight * worst, played + weight * chances(worst)
        load, iterations = load + weight * (allowance + handicap(worst)), iterations + 1
    return Solution(pool.padded(exploring), pool.padded(default), iterations)
