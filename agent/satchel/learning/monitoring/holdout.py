"""Tries the last policy's model on the rounds that have closed since, none of which it has seen."""

from collections.abc import Sequence

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.models.model import Model
from satchel.learning.problem.context import parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, outcome_matrix

MAX_CELLS = 2_000_000  # of quantities by actions by rounds


class HoldoutEvaluation:
    def __init__(self, problem: Problem, model: Model, unseen: Sequence[Example]) -> None:
        self.examples = unseen[-max(MAX_CELLS // (len(problem.goal.names) * problem.actions.count), 200) :]
        contexts = parse_contexts(example.context for example in self.examples)
        self.allowed, self.forecast = problem.actions.allowed(contexts), model.forecast(problem, contexts)
        self.expected = self.forecast.outcomes(problem)
        # Actions by rounds: the model's own doubt about what the objective gains, as a standard deviation.
        self.doubt: Floats = np.abs(self.forecast.bonus) / model.optimism[:, None]
        actions = np.array([example.action for example in self.examples])
        self.acted = np.flatnonzero(actions < problem.actions.count)
        self.actions = actions[self.acted]
        # Quantities by the rounds that acted:
        self.outcomes = outcome_matrix(problem, [self.examples[place] for place in self.acted.tolist()])
        self.surprises: Floats = self.outcomes - self.expected[:, self.actions, self.acted]
