"""What a solve produces and a shard serves. It is plain data."""

import logging

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.barrier_policy import BarrierPolicy
from satchel.learning.mixture import Mixture
from satchel.learning.model import Forecast
from satchel.learning.problem import FIRST_COST_SHARE, Problem
from satchel.learning.regret import Ideal, Regret
from satchel.learning.situation import Situation


class CostEvidence(msgspec.Struct):
    """For holds that are to be seldom too small."""

    mean: Floats  # actions by resources: the higher of the whole training set's and its latest part's
    rounds: Floats  # by action: those that the mean rests on


class Policy(msgspec.Struct):
    learned_from: int  # rounds
    rule: BarrierPolicy | Mixture
    mean_learned_cost: Floats  # actions by resources: what an open round is expected to cost
    best: float | None = None  # the objective of the best policy within the budgets and constraints
    infeasible: bool = False  # whether that policy, too, misses a constraint
    number: int = 0  # of the policies learned so far
    actions: list[str] = []  # in its own order: the campaign may have gained more since
    retired: list[int] = []
    budgets: list[float] = []  # that it was solved for
    costs: CostEvidence | None = None
    ideal: Ideal | None = None
    regret: Regret = Regret()
    # Of the world's changes, as in the training set, so that a new learner forgets the same rounds:
    changes: int = 0
    since: dict[int, int] = {}
    changed_at: int = 0


def first_policy(problem: Problem) -> Policy:
    """Before any outcome: every action looks alike in what it yields, so the prices already favour the cheap ones."""
    guessed_cost, goal = FIRST_COST_SHARE * problem.max_cost, problem.goal
    if problem.learner.solver == "paper":
        return Policy(0, Mixture.uniform(problem), guessed_cost, actions=problem.action_names)
    span = problem.max_reward - problem.min_reward
    rewards = np.full((problem.actions, 1), max(problem.max_reward, span) / 2)
    middles = np.where(goal.capped, 0, (goal.lowest + goal.highest) / 2)[1 + len(problem.resources) :]
    values = middles[:, None, None] * np.ones_like(rewards)
    sample = Forecast(rewards, np.zeros_like(rewards), FIRST_COST_SHARE * problem.learned_max[:, None], values)
    if not goal.is_reward:
        span = float(np.abs(goal.tangents(goal.highest / 2).slopes).mean(axis=0) @ goal.sizes) or 1
        sample.bonus += span  # whatever the objective, only acting can teach anything
    allowed, free = problem.allowed([Situation()]), np.zeros(len(problem.resources))
    rule = BarrierPolicy(None, 10 * problem.actions / span, sample, allowed, free)
    return Policy(0, rule, guessed_cost, actions=problem.action_names, retired=problem.retired)


def log_findings(last: Policy, policy: Policy) -> None:
    """Says when the world has changed, and when the estimates begin or cease to call the constraints infeasible."""
    log, extra = logging.getLogger("satchel"), {"rounds": policy.learned_from}
    if policy.changes > last.changes:
        log.info("outcomes have changed, so older rounds are forgotten", extra=extra)
    if policy.infeasible and not last.infeasible:
        log.warning("the constraints cannot all be met, so they will be missed by as little as possible", extra=extra)
    elif last.infeasible and not policy.infeasible:
        log.info("the constraints can be met", extra=extra)
