"""Trials for an action that may be priced out by a guess.

A cost's forecast starts at half of max_cost. Under a loose max_cost, that bars the very rounds that would correct it.
A lower forecast would not do: the action could then take every round until the next solve, at a cost still unknown.
"""

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.policies.barrier.exploration import trial_share
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.barrier.solver import best_scores
from satchel.learning.policy import Duals
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

KNOWN_COSTS = 30  # after so many above zero, the guess no longer counts
MIN_GAIN = 2.0  # the factor by which an action's share of the rounds would have to grow
# For all the trials together:
MAX_ROUNDS_SHARE = 0.2
MAX_BUDGET_SHARE = 0.02
MAX_PACE_SHARE = 0.1


def cost_trials(
    problem: Problem, rule: BarrierRule, duals: Duals, training: TrainingSet, outcomes: Floats
) -> list[float]:
    """By action, for those that would be played far more if they cost what they have so far. Empty if there is none."""
    sizes = np.array([len(examples) for examples in training.by_action])
    costs = np.split(outcomes[1 : 1 + len(problem.resources)], sizes.cumsum()[:-1], axis=1)
    spent, paid = np.array([own.sum(axis=1) for own in costs]), np.array([(own > 0).sum(axis=1) for own in costs])
    pairs, forecast = (
        (problem.costs.learned_action, problem.costs.learned_resource),
        rule.sample.learned_costs.mean(axis=1),
    )
    seen = spent[pairs] / np.maximum(sizes[problem.costs.learned_action], 1)
    is_in_doubt = (paid[pairs] < KNOWN_COSTS) & (seen < forecast)
    if not is_in_doubt.any():
        return []
    wins = _wins(problem, rule, duals, np.divide(seen, forecast, out=np.ones(len(seen)), where=is_in_doubt))
    is_due = wins > MIN_GAIN * rule.played(problem, duals).mean(axis=1)

    each = problem.costs.fixed.copy()
    each[pairs] = forecast
    rounds = max(problem.budgets.volume, training.played)  # budgets that renew afford more as time goes by
    # Of the budget that it takes most of:
    share_each, share_spent = (
        (own / np.maximum(problem.budgets.rates * rounds, 1e-100)).max(axis=1) for own in (each, spent)
    )
    is_due &= share_each <= MAX_BUDGET_SHARE
    count = max(int(is_due.sum()), 1)
    is_due &= share_spent <= MAX_BUDGET_SHARE / count
    affordable = MAX_PACE_SHARE / count / np.maximum(share_each * rounds, 1e-100)
    shares = np.minimum(affordable, min(trial_share(problem, training), MAX_ROUNDS_SHARE / count))
    return list((is_due * np.minimum(shares, wins)).tolist()) if is_due.any() else []


def _wins(problem: Problem, rule: BarrierRule, duals: Duals, factors: Floats) -> Floats:
    """By action: the share of the sample in which it would be best, were its own costs lower by these factors."""
    hopeful = msgspec.structs.replace(rule.sample, learned_costs=factors[:, None] * rule.sample.learned_costs)
    to_beat = best_scores(rule.scores(problem, rule.sample, duals), rule.allowed)
    return np.asarray((rule.allowed & (rule.scores(problem, hopeful, duals) > to_beat)).mean(axis=1))
