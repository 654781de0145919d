"""Epochs: when to solve again, and the solve itself."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import msgspec
import numpy as np
from threadpoolctl import ThreadpoolController

from satchel.learning.barrier_fitting import fit_barrier
from satchel.learning.mixture import Mixture
from satchel.learning.mixture_fitting import fit_descent, fit_paper
from satchel.learning.model_fitting import Groundwork, ModelFit
from satchel.learning.policy import Policy
from satchel.learning.problem import Problem
from satchel.learning.training import Example, TrainingSet

# An epoch is a share of the history before it: a small one at first, while solves are cheap and teach most.
EARLY_GROWTH = 0.06
EARLY_ROUNDS = 3000
LATER_GROWTH = 0.14
MIN_EPOCH_ROUNDS = 20
MAX_EPOCH_ROUNDS = 50_000
MIN_VERDICT_ROUNDS = 500  # on fewer, the estimates often call constraints infeasible in error
DESCENT_GROWTH = 0.15
MAX_IN_ORDER = 300_000  # the rounds that the descent and paper solvers estimate from


class LearnerState(msgspec.Struct):
    training: TrainingSet
    solved_at: int = 0  # the rounds that the last policy learned from
    solved_acted: int = 0
    policies: int = 0
    mixture: Mixture | None = None  # the last one, to start from
    groundwork: Groundwork = msgspec.field(default_factory=Groundwork)


def _epoch_after(problem: Problem, rounds: int) -> int:
    if problem.learner.solver == "paper":  # it ends at the next T₀ + 2^m
        opening = problem.paper.opening
        return opening + int(2 ** max(rounds - opening, 1).bit_length()) - rounds
    grown = int(max(EARLY_GROWTH * rounds, LATER_GROWTH * (rounds - EARLY_ROUNDS)))
    if problem.learner.solver == "descent":
        grown = int(DESCENT_GROWTH * rounds)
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
        # Some BLAS kernels raise the invalid flag on lanes that they discard. A real NaN fails the solve below.
        with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(invalid="ignore"):
            yield
    finally:
        if collecting:
            gc.enable()


class Learner:
    def __init__(self, problem: Problem, state: LearnerState | None = None) -> None:
        self._problem = problem
        in_order = 0 if problem.learner.solver == "barrier" else MAX_IN_ORDER
        self.state = state or LearnerState(TrainingSet([[] for _ in range(problem.actions)], in_order))

    def resume_from(self, policy: Policy) -> None:
        """Let the epochs go on from a policy that is being served."""
        self.state.solved_at, self.state.policies = policy.learned_from, policy.number
        self.state.mixture = policy.rule if isinstance(policy.rule, Mixture) and policy.learned_from else None

    def absorb(self, examples: Sequence[Example]) -> None:
        self.state.training.arrivals += examples

    def due(self) -> bool:
        """Whether an epoch has ended. Only rounds count, never time."""
        state, training = self.state, self.state.training
        epoch = _epoch_after(self._problem, state.solved_at)
        # Sorting arrivals out has a price, so it waits until they could end the epoch, or a quarter of one.
        missing = state.solved_at + epoch - training.rounds
        if len(training.arrivals) < min(max(missing, min(epoch // 4, 2000)), MAX_EPOCH_ROUNDS):
            return False
        training.admit()
        return training.rounds >= state.solved_at + epoch and training.acted > state.solved_acted

    def solve(self) -> Policy:
        state = self.state
        state.solved_at, state.solved_acted = state.training.rounds, state.training.acted
        with _undisturbed():
            policy = self._fit()
        if not np.isfinite(policy.best or 0):
            state.groundwork = Groundwork()
            raise ArithmeticError("the models' forecasts are not finite")
        policy.infeasible &= policy.learned_from >= MIN_VERDICT_ROUNDS
        policy.number = state.policies + 1
        self.resume_from(policy)
        return policy

    def _fit(self) -> Policy:
        problem, state = self._problem, self.state
        if problem.learner.solver == "paper":
            return fit_paper(problem, state.training, state.mixture)
        fit = ModelFit(problem, state.training, state.groundwork)
        state.groundwork = fit.groundwork
        if problem.learner.solver == "descent":
            return fit_descent(problem, state.training, fit.model, state.mixture)
        return fit_barrier(problem, state.training, fit)
