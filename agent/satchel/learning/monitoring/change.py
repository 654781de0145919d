"""Detects a change in the world: a shift of an action's latest outcomes from their forecasts, large and significant."""

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.monitoring.holdout import HoldoutEvaluation
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, outcome_matrix
from satchel.learning.training.training_set import TrainingSet

MIN_MODEL_ROUNDS = 1000  # a model fitted on fewer rounds since the last change often has large residuals anyway
MIN_ROUNDS = 30  # the fewest rounds of one action that can show a change
PAST_ROUNDS = 3000  # how many earlier rounds of an action its variance is estimated from
STANDARD_ERRORS = 5.0  # a shift is significant beyond this many standard errors of the mean residual
MODEL_ERRORS = 2.0  # this many of the model's standard errors are first taken off the shift
# A shift must also be this share of the quantity's usual size. Forgetting is costly, and old examples leave the
# training set in time anyway.
MIN_SHIFT = 0.3


def examples_after_change(
    problem: Problem, holdout: HoldoutEvaluation, training: TrainingSet, solved_at: int
) -> list[Example]:
    """The holdout's examples from the likeliest moment of a change onwards. Empty if nothing has changed.

    The holdout's model was fitted when the training set had `solved_at` rounds.
    """
    if solved_at - training.changed_at < MIN_MODEL_ROUNDS:
        return []
    strongest = 1.0  # evidence above 1 is significant
    start = len(holdout.examples)
    learned_quantities = [
        0,
        *(1 + np.unique(holdout.forecast.resource[holdout.forecast.held.any(axis=1)])),
        *range(1 + len(problem.resources), len(holdout.outcomes)),
    ]
    for action in np.flatnonzero(np.bincount(holdout.actions) >= MIN_ROUNDS).tolist():
        # The latest round comes first, so entry n of a running mean covers the latest n + 1 rounds.
        rounds = np.flatnonzero(holdout.actions == action)[::-1]
        past = outcome_matrix(problem, training.by_action[action][-len(rounds) - PAST_ROUNDS :])
        sizes = np.maximum(np.abs(past).mean(axis=1), np.abs(holdout.outcomes).mean(axis=1)) + 1e-100  # (quantities,)
        # The model gives a standard error for the reward only. Assume the same relative error for other quantities.
        relative_error = _running_mean(holdout.standard_errors[action, holdout.acted[rounds]]) / sizes[0]
        for quantity in learned_quantities:
            size = sizes[quantity]
            residuals = holdout.residuals[quantity, rounds]
            shift = _running_mean(residuals)
            forecast = _running_mean(np.abs(holdout.outcomes[quantity, rounds] - residuals))
            variance_floor = _variance_if_unchanged(past[quantity], forecast, problem.goal.sizes[quantity])
            variance = np.maximum(variance_floor, _running_mean(residuals**2) - shift**2)
            unexplained = np.abs(shift) - MODEL_ERRORS * size * relative_error
            evidence = unexplained * np.sqrt(np.arange(1, len(rounds) + 1) / variance) / STANDARD_ERRORS
            peak = MIN_ROUNDS - 1 + int(evidence[MIN_ROUNDS - 1 :].argmax())
            if evidence[peak] > strongest and abs(shift[peak]) > MIN_SHIFT * size:
                strongest = evidence[peak]
                start = int(holdout.acted[rounds[peak]])
    return list(holdout.examples[start:])


def _variance_if_unchanged(past: Floats, forecast: Floats, declared_size: float) -> Floats:
    """A stretch without any rare outcome shows no variance, so past outcomes and the forecasts set a floor on it."""
    largest = np.abs(past).max() or declared_size
    usual = past.var() + largest**2 / len(past)
    return np.asarray(usual * np.maximum(forecast / (np.abs(past).mean() + largest / len(past)), 1))


def _running_mean(values: Floats) -> Floats:
    return np.asarray(values.cumsum() / np.arange(1, len(values) + 1))
