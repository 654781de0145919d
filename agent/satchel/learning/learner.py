"""Epochs: when to solve again, and the solve itself."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import msgspec
from threadpoolctl import ThreadpoolController

from satchel.learning.fitting import Groundwork, fit_policy
from satchel.learning.policy import Policy
from satchel.learning.problem import Problem
from satchel.learning.training import Example, TrainingSet

# An epoch is a share of the history before it: a small one at first, while solves are cheap and teach most.
EARLY_GROWTH = 0.06
EARLY_ROUNDS = 3000
LATER_GROWTH = 0.14
MIN_EPOCH_ROUNDS = 20
MAX_EPOCH_ROUNDS = 50_000


class LearnerState(msgspec.Struct):
    training: TrainingSet
    solved_at: int = 0  # the rounds that the last policy learned from
    solved_acted: int = 0
    groundwork: Groundwork = msgspec.field(default_factory=Groundwork)


def _epoch_after(rounds: int) -> int:
    grown = int(max(EARLY_GROWTH * rounds, LATER_GROWTH * (rounds - EARLY_ROUNDS)))
    return min(max(grown, MIN_EPOCH_ROUNDS), MAX_EPOCH_ROUNDS)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _undisturbed() -> Iterator[None]:
    """A solve makes no cycles and its matrices are small: the collector and BLAS's threads only slow it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        if collecting:
            gc.enable()


class Learner:
    def __init__(self, problem: Problem, state: LearnerState | None = None) -> None:
        self._problem = problem
        self.state = state or LearnerState(TrainingSet([[] for _ in range(problem.actions)]))

    def absorb(self, examples: Sequence[Example]) -> None:
        self.state.training.arrivals += examples

    def due(self) -> bool:
        """Whether an epoch has ended. Only rounds count, never time."""
        state, training = self.state, self.state.training
        epoch = _epoch_after(state.solved_at)
        # Sorting arrivals out has a price, so it waits until they could end the epoch, or a quarter of one.
        if len(training.arrivals) < max(state.solved_at + epoch - training.rounds, epoch // 4):
            return False
        training.admit()
        return training.rounds >= state.solved_at + epoch and training.acted > state.solved_acted

    def solve(self) -> Policy:
        state = self.state
        state.solved_at, state.solved_acted = state.training.rounds, state.training.acted
        with _undisturbed():
            policy, state.groundwork = fit_policy(self._problem, state.training, state.groundwork)
        return policy
