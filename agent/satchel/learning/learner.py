"""Epochs: when to solve again, and the solve itself."""

from collections.abc import Sequence

import msgspec

from satchel.learning.policy import Policy
from satchel.learning.problem import Problem
from satchel.learning.training import Example, TrainingSet

# An epoch is this share of the history before it, within these bounds.
EPOCH_GROWTH = 0.12
MIN_EPOCH_ROUNDS = 20
MAX_EPOCH_ROUNDS = 50_000


class LearnerState(msgspec.Struct):
    training: TrainingSet
    solved_at: int = 0  # the rounds that the last policy learned from
    solved_acted: int = 0


class Learner:
    def __init__(self, problem: Problem, state: LearnerState | None = None) -> None:
        self._problem = problem
        self.state = state or LearnerState(TrainingSet([[] for _ in range(problem.actions)]))

    def absorb(self, examples: Sequence[Example]) -> None:
        self.state.training.arrivals += examples

    def due(self) -> bool:
        """Whether an epoch has ended. Only rounds count, never time."""
        state, training = self.state, self.state.training
        epoch = min(max(int(EPOCH_GROWTH * state.solved_at), MIN_EPOCH_ROUNDS), MAX_EPOCH_ROUNDS)
        # Sorting arrivals out has a price, so it waits until they could end the epoch, or a quarter of one.
        if len(training.arrivals) < max(state.solved_at + epoch - training.rounds, epoch // 4):
            return False
        training.admit()
        return training.rounds >= state.solved_at + epoch and training.acted > state.solved_acted

    def solve(self) -> Policy:
        from satchel.learning.fitting import fit_policy  # a process that only serves never loads it

        state = self.state
        state.solved_at, state.solved_acted = state.training.rounds, state.training.acted
        return fit_policy(self._problem, state.training)
