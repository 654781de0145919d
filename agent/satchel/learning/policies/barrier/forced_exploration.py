"""Forced exploration of an action whose guessed cost may be pricing it out.

A cost's forecast starts at half of max_cost. If max_cost is loose, the action is never taken, so the guess is never
corrected. A lower guess is no cure: the action could then take every round until the next solve, at an unknown cost.
"""

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.models.model_fitting import ModelFit
from satchel.learning.policies.barrier.exploration import exploration_share
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.barrier.solver import best_scores
from satchel.learning.policy import Duals
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

KNOWN_COSTS = 30  # once this many costs above zero have been seen, the guess has no influence
MIN_GROWTH = 2.0  # explore only an action whose share of the rounds could grow by this factor
# These limit the forced exploration of all actions together.
MAX_ROUNDS_SHARE = 0.2
MAX_BUDGET_SHARE = 0.02
MAX_PACE_SHARE = 0.1


def forced_shares(
    problem: Problem, rule: BarrierRule, duals: Duals, training: TrainingSet, fit: ModelFit
) -> list[float]:
    """By action: the share of rounds that it is given at any price. Empty if no action needs any.

    An action needs them if it would be played far more at the costs seen so far than at the forecast ones.
    """
    sample, ends = rule.sample, np.cumsum([len(examples) for examples in training.by_action])[:-1]
    costs = fit.outcomes[1 : 1 + len(problem.resources)]
    spent, paid_rounds, held = (  # each (actions, resources)
        np.array([part.sum(axis=1) for part in np.split(table, ends, axis=1)]) for table in (costs, costs > 0, fit.held)
    )
    pairs = sample.action, sample.resource
    forecast = sample.costs.mean(axis=1)  # (pairs,)
    observed = spent[pairs] / np.maximum(held[pairs], 1e-300) * sample.held.mean(axis=1)
    is_uncertain = sample.held.any(axis=1) & (paid_rounds[pairs] < KNOWN_COSTS) & (observed < forecast)
    if not is_uncertain.any():
        return []
    wins = _win_shares(
        problem, rule, duals, np.divide(observed, forecast, out=np.ones(len(observed)), where=is_uncertain)
    )
    needs_exploring = wins > MIN_GROWTH * rule.played(problem, duals).mean(axis=1)

    cost_per_round = np.zeros_like(spent)
    cost_per_round[pairs] = forecast
    rounds = max(problem.budgets.volume, training.played)  # budgets that renew afford more as time goes by
    budgets = np.maximum(problem.budgets.rates * rounds, 1e-100)
    # Shape (actions,): shares of the budget that the action uses most of.
    share_per_round = (cost_per_round / budgets).max(axis=1)
    share_spent = (spent / budgets).max(axis=1)
    needs_exploring &= share_per_round <= MAX_BUDGET_SHARE
    count = max(int(needs_exploring.sum()), 1)
    needs_exploring &= share_spent <= MAX_BUDGET_SHARE / count
    affordable = MAX_PACE_SHARE / count / np.maximum(share_per_round * rounds, 1e-100)
    shares = np.minimum(affordable, min(exploration_share(problem, training), MAX_ROUNDS_SHARE / count))
    return list((needs_exploring * np.minimum(shares, wins)).tolist()) if needs_exploring.any() else []


def _win_shares(problem: Problem, rule: BarrierRule, duals: Duals, factors: Floats) -> Floats:
    """Shape (actions,): the share of the sample in which each would be best, if only its costs were scaled down."""
    cheaper = msgspec.structs.replace(rule.sample, costs=factors[:, None] * rule.sample.costs)
    to_beat = best_scores(rule.scores(problem, rule.sample, duals), rule.allowed)
    return np.asarray((rule.allowed & (rule.scores(problem, cheaper, duals) > to_beat)).mean(axis=1))
