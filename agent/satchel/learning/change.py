"""Notices that the world has changed: an action's latest outcomes lie far and surely off their forecasts."""

import numpy as np

from satchel.learning.problem import Problem
from satchel.learning.training import Example
from satchel.learning.trial import Trial

MIN_AGE = 1000  # rounds since the last change: a younger model is often surprised
MIN_ROUNDS = 30
STANDARD_ERRORS = 5.0
DOUBTS = 2.0  # of the model's own
MIN_SHIFT = 0.3  # of the quantity's usual size. Forgetting is costly, and the training set turns over by itself


def since_a_change(problem: Problem, trial: Trial) -> list[Example]:
    """The trial's rounds from the likeliest moment of a change on, or none where there was none."""
    best, start = 1.0, len(trial.examples)
    learned = [0, *(1 + np.unique(problem.learned_resource)), *range(1 + len(problem.resources), len(trial.outcomes))]
    for action in np.flatnonzero(np.bincount(trial.actions) >= MIN_ROUNDS):
        own = np.flatnonzero(trial.actions == action)[::-1]  # the latest first
        counts = np.arange(1, len(own) + 1)
        doubt = trial.doubt[action, trial.acted[own]].cumsum() / counts
        for quantity in learned:
            outcomes, surprises = trial.outcomes[quantity], trial.surprises[quantity]
            forecasts = outcomes - surprises
            size = max(np.abs(outcomes[own]).mean(), np.abs(forecasts[own]).mean(), np.abs(outcomes).mean(), 1e-100)
            # Rounds with rare, large outcomes must not look sure just because none came.
            spread = max(surprises.std(), surprises[own].std(), 0.05 * size)
            shift = np.abs(surprises[own].cumsum()) / counts
            unsure = DOUBTS * (doubt if quantity == 0 else size * doubt / max(np.abs(trial.outcomes[0]).mean(), 1e-100))
            evidence = shift * np.sqrt(counts) / spread / STANDARD_ERRORS
            at = MIN_ROUNDS - 1 + int(evidence[MIN_ROUNDS - 1 :].argmax())
            beyond_doubt = evidence[at] * (1 - unsure[at] / max(shift[at], 1e-100))
            if beyond_doubt > best and shift[at] > MIN_SHIFT * size:
                best, start = beyond_doubt, int(trial.acted[own[at]])
    return list(trial.examples[start:])
