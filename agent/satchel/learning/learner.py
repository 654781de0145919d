"""Epochs: when to solve again, and the solve itself."""

import gc
from collections.abc import Sequence

import msgspec

from satchel.learning.fitting import Groundwork, fit_policy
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
    groundwork: Groundwork = msgspec.field(default_factory=Groundwork)


class Learner:
    def __init__(self, problem: Problem, state: LearnerState | None = None) -> None:
        self._problem = problem
        self.state = state or LearnerState(TrainingSet.empty(problem.actions))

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
        return training.rounds >= state.solved_at + epoch and sum(training.admitted) > state.solved_acted

    def solve(self) -> Policy:
        state = self.state
        state.solved_at, state.solved_acted = state.training.rounds, sum(state.training.admitted)
        collecting = gc.isenabled()
        gc.disable()  # parsing makes no cycles, and the collector's sweeps would double its time
        try:
            policy, state.groundwork = fit_policy(self._problem, state.training, state.groundwork)
        finally:
            if collecting:
                gc.enable()
        return policy
