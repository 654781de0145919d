"""Notices that the world has changed: an action's latest outcomes lie far and surely off their forecasts."""

from collections.abc import Sequence

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.monitoring.holdout import HoldoutEvaluation
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, outcome_matrix

MIN_AGE = 1000  # rounds since the last change: a younger model is often surprised
MIN_ROUNDS = 30
PAST_ROUNDS = 3000  # of an action, to judge its variance by
STANDARD_ERRORS = 5.0
DOUBTS = 2.0  # of the model's own
MIN_SHIFT = 0.3  # of the quantity's usual size. Forgetting is costly, and the training set turns over by itself


def since_a_change(problem: Problem, trial: HoldoutEvaluation, by_action: Sequence[Sequence[Example]]) -> list[Example]:
    """The trial's rounds from the likeliest moment of a change on, or none where there was none."""
    best, start = 1.0, len(trial.examples)
    learned = [
        0,
        *(1 + np.unique(problem.costs.learned_resource)),
        *range(1 + len(problem.resources), len(trial.outcomes)),
    ]
    for action in np.flatnonzero(np.bincount(trial.actions) >= MIN_ROUNDS).tolist():
        own = np.flatnonzero(trial.actions == action)[::-1]  # the latest first
        past = outcome_matrix(problem, by_action[action][-len(own) - PAST_ROUNDS :])
        sizes = np.maximum(np.abs(past).mean(axis=1), np.abs(trial.outcomes).mean(axis=1)) + 1e-100
        # The model states its doubt of the reward. Other quantities are taken to be as doubtful, for their size.
        doubt = _running_mean(trial.doubt[action, trial.acted[own]]) / sizes[0]
        for quantity in learned:
            size, surprises = sizes[quantity], trial.surprises[quantity, own]
            shift, forecast = _running_mean(surprises), _running_mean(np.abs(trial.outcomes[quantity, own] - surprises))
            # A stretch with no rare outcome shows no variance, so the past and the forecasts set a floor to it.
            largest = np.abs(past[quantity]).max() or problem.goal.sizes[quantity]
            usual = past[quantity].var() + largest**2 / past.shape[1]
            if_unchanged = usual * np.maximum(forecast / (np.abs(past[quantity]).mean() + largest / past.shape[1]), 1)
            variance = np.maximum(if_unchanged, _running_mean(surprises**2) - shift**2)
            sure = np.abs(shift) - DOUBTS * size * doubt
            evidence = sure * np.sqrt(np.arange(1, len(own) + 1) / variance) / STANDARD_ERRORS
            at = MIN_ROUNDS - 1 + int(evidence[MIN_ROUNDS - 1 :].argmax())
            if evidence[at] > best and abs(shift[at]) > MIN_SHIFT * size:
                best, start = evidence[at], int(trial.acted[own[at]])
    return list(trial.examples[start:])


def _running_mean(values: Floats) -> Floats:
    return np.asarray(values.cumsum() / np.arange(1, len(values) + 1))
