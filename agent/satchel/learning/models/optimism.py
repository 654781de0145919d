"""How far above its mean forecast an action is scored, in standard errors."""

import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

# Optimism is in standard deviations of the reward's logit.
BASE_OPTIMISM = 0.2
HORIZON_OPTIMISM = 0.4
MAX_LOOKAHEAD = 20  # plan for at most this multiple of the rounds so far


def rounds_to_come(problem: Problem, training: TrainingSet) -> float:
    return max(min((problem.budgets.horizon or np.inf) - training.played, MAX_LOOKAHEAD * max(training.age, 1000)), 0)


def base_optimism(problem: Problem, example_counts: Ints, training: TrainingSet) -> Floats:
    """Shape (actions,). It is highest for an action with few examples compared with the rounds left to exploit in."""
    log_ratio = np.log(
        np.maximum(rounds_to_come(problem, training) / (problem.actions.count * (example_counts + 1)), 1)
    )
    return np.asarray(BASE_OPTIMISM + HORIZON_OPTIMISM * np.sqrt(log_ratio), np.float32)
