"""Evaluates the last policy's model on the rounds that have closed since it was fitted."""

from collections.abc import Sequence

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.models.model import Model
from satchel.learning.problem.context import parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, outcome_matrix

MAX_CELLS = 2_000_000  # limits quantities × actions × rounds


class HoldoutEvaluation:
    """In the shapes, `acted` counts the rounds whose action was not none."""

    def __init__(self, problem: Problem, model: Model, unseen: Sequence[Example]) -> None:
        self.examples = unseen[-max(MAX_CELLS // (len(problem.goal.names) * problem.actions.count), 200) :]
        contexts = parse_contexts(example.context for example in self.examples)
        self.allowed = problem.actions.allowed(contexts)  # (actions, rounds)
        self.forecast = model.forecast(problem, contexts)
        self.expected = self.forecast.outcomes(problem)  # (quantities, actions, rounds)
        # Shape (actions, rounds): the model's standard error for what the action adds to the objective.
        self.standard_errors: Floats = np.abs(self.forecast.bonus) / model.optimism[:, None]
        actions = np.array([example.action for example in self.examples])
        self.acted = np.flatnonzero(actions < problem.actions.count)  # (acted,): indices into `examples`
        self.actions = actions[self.acted]  # (acted,)
        # Both have the shape (quantities, acted).
        self.outcomes = outcome_matrix(problem, [self.examples[index] for index in self.acted.tolist()])
        self.residuals: Floats = self.outcomes - self.expected[:, self.actions, self.acted]
