"""Epochs: when to solve again, and the solve itself."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain

import msgspec
import numpy as np
from threadpoolctl import ThreadpoolController

from satchel.contract.periods import DAY
from satchel.learning.learned_policy import ChangePoint, DecisionRule, LearnedPolicy, SolvedFor
from satchel.learning.models.model_fitting import ModelFit, PreviousFit
from satchel.learning.monitoring import change
from satchel.learning.monitoring.holdout import HoldoutEvaluation
from satchel.learning.monitoring.regret import Regret
from satchel.learning.policies.barrier.fitting import fit_barrier
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.optimum import Optimum
from satchel.learning.policies.paper.fitting import fit_descent, fit_paper
from satchel.learning.policies.paper.mixture import Mixture
from satchel.learning.policy import CostEstimates, CostEvidence
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, mean_costs
from satchel.learning.training.training_set import TrainingSet

# An epoch is a share of the history before it: a small one at first, while solves are cheap and teach most.
EARLY_GROWTH = 0.06
EARLY_ROUNDS = 3000
LATER_GROWTH = 0.14
MIN_EPOCH_ROUNDS = 20
MAX_EPOCH_ROUNDS = 50_000
MIN_VERDICT_ROUNDS = 500  # on fewer, the estimates often call constraints infeasible in error
DESCENT_GROWTH = 0.15
CHECK_SHARE = 0.5  # of an epoch: how often to look for a change
MIN_CHECK_ROUNDS = 200
MAX_ARRIVALS = 30_000  # more than `due` ever waits for; catching up on a long history would pile them up
VOLUME_PERIODS = 7
MAX_IN_ORDER = 300_000  # the rounds that the descent and paper solvers estimate from


class LearnerState(msgspec.Struct):
    training: TrainingSet
    solved_at: int = 0  # the rounds that the last policy learned from
    solved_acted: int = 0
    checked_at: int = 0  # the rounds at the last look for a change
    changes: int = 0
    last: LearnedPolicy | None = None
    groundwork: PreviousFit = msgspec.field(default_factory=PreviousFit)
    marks: list[tuple[float, int]] = []  # times, and the rounds by then, for a period's volume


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
def undisturbed() -> Iterator[None]:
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
        self.state = state or LearnerState(TrainingSet([[] for _ in range(problem.actions.count)], in_order))
        self._widen()

    def _widen(self) -> None:
        """Make room for actions that an edit has added. The place after the last action is none's."""
        training, none = self.state.training, self._problem.actions.count
        if (before := len(training.by_action)) == none:
            return
        training.by_action += [[] for _ in range(none - before)]
        waiting = [queue.held for queues in training.queues.values() for queue in queues.values()]
        for example in chain(training.arrivals, training.unseen, training.in_order, *waiting):
            example.action = none if example.action == before else example.action
        for queues in training.queues.values():
            if before in queues:
                queues[none] = queues.pop(before)

    def resume_from(self, policy: LearnedPolicy) -> None:
        """Let the epochs go on from a policy that is being served."""
        state, training = self.state, self.state.training
        state.last, state.solved_at, state.checked_at = policy, policy.learned_from, policy.learned_from
        if state.changes != policy.change.count:
            state.changes, training.changed_at = policy.change.count, policy.change.rounds_before
            training.forget_before(policy.change.first_rounds)

    def absorb(self, examples: Sequence[Example]) -> None:
        if len(self.state.training.arrivals) > MAX_ARRIVALS:
            self._admit()
        self.state.training.arrivals += examples

    def due(self) -> bool:
        """Whether an epoch has ended, or the world or the campaign has changed. Only rounds count, never time."""
        state, training = self.state, self.state.training
        epoch = _epoch_after(self._problem, max(state.solved_at - training.changed_at, 0))
        # Sorting arrivals out has a price, so it waits until they could end the epoch, or are due for a look.
        missing = state.solved_at + epoch - training.rounds
        is_outdated = self._is_outdated()
        look, least = max(CHECK_SHARE * epoch, MIN_CHECK_ROUNDS), min(epoch // 4, 2000)
        awaited = look if missing > look + least else max(missing, least)
        if len(training.arrivals) < awaited and not is_outdated:
            return False
        self._admit()
        if training.acted == state.solved_acted and not is_outdated:
            return False
        if is_outdated or training.rounds >= state.solved_at + epoch:
            return any(training.by_action)
        return training.rounds >= state.checked_at + look and self._check()

    def _is_outdated(self) -> bool:
        last, problem = self.state.last, self._problem
        if last is None or last.learned_from != self.state.solved_at:  # a solve has been tried since, and failed
            return False
        return (last.actions, last.solved_for.retired) != (
            problem.actions.names,
            problem.actions.retired,
        ) or self._has_new_budgets(last)

    def _has_new_budgets(self, last: LearnedPolicy) -> bool:
        return bool(last.solved_for.budgets) and last.solved_for.budgets != self._problem.budgets.amounts.tolist()

    def _admit(self) -> None:
        training, marks, seconds = self.state.training, self.state.marks, self._problem.budgets.period_seconds
        if seconds and training.arrivals:
            span, latest = max(VOLUME_PERIODS * seconds, DAY), max(example.time for example in training.arrivals)
            marks[:] = marks or [(min(example.time for example in training.arrivals), training.rounds)]
            if len(marks) > 2 and marks[-1][0] - marks[-2][0] < span / 100:
                marks.pop()
            marks.append((max(latest, marks[-1][0]), training.rounds + len(training.arrivals)))
            while len(marks) > 2 and marks[1][0] <= latest - span:
                del marks[0]
        training.admit()

    def _expected_problem(self) -> Problem:
        problem, marks = self._problem, self.state.marks
        if not problem.budgets.period_seconds:
            return problem
        (began, before), (ended, after) = (marks[0], marks[-1]) if marks else ((0, 0), (0, 0))
        volume = (
            (after - before) / (ended - began) * problem.budgets.period_seconds
            if ended > began
            else 2 * self.state.training.rounds
        )
        return problem.expecting(max(volume, 1))

    def _trial(self, since: int) -> HoldoutEvaluation | None:
        """Of the last model, on the rounds after the first `since`."""
        last, training = self.state.last, self.state.training
        model = last.rule.model if last and isinstance(last.rule, BarrierRule) else None
        unseen = training.unseen[max(len(training.unseen) - (training.rounds - since), 0) :]
        if not (last and model and unseen and last.actions == self._problem.actions.names):
            return None
        return HoldoutEvaluation(self._problem, model, unseen)

    def _check(self) -> bool:
        state = self.state
        state.checked_at = state.training.rounds
        with undisturbed():
            return self._notice_a_change(self._trial(state.solved_at))

    def _notice_a_change(self, trial: HoldoutEvaluation | None) -> bool:
        state, training = self.state, self.state.training
        if trial is None or state.solved_at - training.changed_at < change.MIN_AGE:
            return False
        if not (since := change.since_a_change(self._problem, trial, training.by_action)):
            return False
        training.forget_all_but(since)
        state.changes, state.groundwork = state.changes + 1, PreviousFit()
        return True

    def solve(self) -> LearnedPolicy:
        state, training, last = self.state, self.state.training, self.state.last
        with undisturbed():
            trial, new_rounds = self._trial(state.solved_at), training.rounds - state.solved_at
            self._notice_a_change(trial)
            state.solved_at, state.solved_acted, training.unseen = training.rounds, training.acted, []
            rule, optimum = self._fit(self._expected_problem())
            regret = self._regret_after(last, trial, new_rounds) if last else Regret()
        if not np.isfinite(optimum.value or 0):
            state.groundwork = PreviousFit()
            raise ArithmeticError("the models' forecasts are not finite")
        optimum.infeasible &= training.rounds >= MIN_VERDICT_ROUNDS
        problem = self._problem
        policy = LearnedPolicy(
            rule=rule,
            costs=CostEstimates(mean_costs(problem, training.by_action), _cost_evidence(problem, training)),
            solved_for=SolvedFor(problem.actions.names, problem.actions.retired, problem.budgets.amounts.tolist()),
            number=(last.number if last else 0) + 1,
            learned_from=training.rounds,
            optimum=optimum,
            regret=regret,
            change=ChangePoint(state.changes, training.since, training.changed_at),
        )
        self.resume_from(policy)
        return policy

    def _regret_after(self, last: LearnedPolicy, trial: HoldoutEvaluation | None, new_rounds: int) -> Regret:
        regret = last.regret
        if trial and last.optimum.policy:
            regret = regret.after(trial, last.optimum.policy, new_rounds, self.state.training.age)
        return regret.under_new_budgets() if self._has_new_budgets(last) else regret

    def _fit(self, problem: Problem) -> tuple[DecisionRule, Optimum]:
        state, last = self.state, self.state.last
        is_a_start = last and last.learned_from and last.actions == problem.actions.names
        mixture = last.rule if last and is_a_start and isinstance(last.rule, Mixture) else None
        if problem.learner.solver == "paper":
            return fit_paper(problem, state.training, mixture)
        fit = ModelFit(problem, state.training, state.groundwork)
        state.groundwork = fit.groundwork
        if problem.learner.solver == "descent":
            return fit_descent(problem, state.training, fit.model, mixture)
        return fit_barrier(problem, state.training, fit)


def _cost_evidence(problem: Problem, training: TrainingSet) -> CostEvidence:
    """A policy that improves finds dearer rounds, so the latest count for more."""
    latest = [examples[-max(len(examples) // 3, 1000) :] for examples in training.by_action]
    mean = np.maximum(mean_costs(problem, training.by_action), mean_costs(problem, latest))
    return CostEvidence(mean, np.array([len(examples) for examples in latest], float))
