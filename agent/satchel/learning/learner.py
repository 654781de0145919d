"""The learner's entry point. The caller passes closed rounds to `absorb`, and calls `solve` whenever `due` is true."""

from collections.abc import Sequence

from satchel.learning.fitting import fit_policy
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.models.model_fitting import PreviousFit
from satchel.learning.monitoring.change import examples_after_change
from satchel.learning.monitoring.holdout import HoldoutEvaluation
from satchel.learning.numerics import fast_numerics
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.problem.definition import Problem
from satchel.learning.schedule import current_epoch
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet
from satchel.learning.volume import record_arrivals

# Catching up on a long history would pile arrivals up without this limit. `due` never waits for so many.
MAX_ARRIVALS = 30_000
MAX_IN_ORDER = 300_000  # the most rounds that the descent and paper solvers estimate from


class Learner:
    def __init__(self, problem: Problem, state: LearnerState | None = None) -> None:
        self._problem = problem
        max_in_order = 0 if problem.learner.solver == "barrier" else MAX_IN_ORDER
        self.state = state or LearnerState(TrainingSet([[] for _ in range(problem.actions.count)], max_in_order))
        self.state.training.widen(problem.actions.count)

    def absorb(self, examples: Sequence[Example]) -> None:
        if len(self.state.training.arrivals) > MAX_ARRIVALS:
            self._admit()
        self.state.training.arrivals += examples

    def due(self) -> bool:
        """Whether the epoch has ended, the campaign has been edited, or the world has changed."""
        state, training = self.state, self.state.training
        epoch = current_epoch(self._problem, state.solved_at, training.changed_at)
        is_outdated = self._is_policy_outdated()
        if len(training.arrivals) < epoch.arrivals_needed(training.rounds) and not is_outdated:
            return False
        self._admit()
        if training.acted == state.acted_at_solve and not is_outdated:
            return False  # rounds that took none teach nothing
        if is_outdated or training.rounds >= epoch.end:
            return any(training.by_action)
        if training.rounds < state.checked_at + epoch.check_interval:
            return False
        state.checked_at = training.rounds
        with fast_numerics():
            return self._forget_if_changed(self._holdout())

    def solve(self) -> LearnedPolicy:
        state, training = self.state, self.state.training
        new_rounds = training.rounds - state.solved_at
        with fast_numerics():
            holdout = self._holdout()
            self._forget_if_changed(holdout)
            # The next epoch starts before the fit, so that a fit that fails is not tried again at once.
            state.solved_at = training.rounds
            state.acted_at_solve = training.acted
            training.unseen = []
            policy = fit_policy(self._problem, state, holdout, new_rounds)
        self.resume_from(policy)
        return policy

    def resume_from(self, policy: LearnedPolicy) -> None:
        """Continue the epochs from a policy that is being served."""
        state = self.state
        state.last_policy = policy
        state.solved_at = state.checked_at = policy.learned_from
        if state.changes != policy.change.count:
            state.changes = policy.change.count
            state.training.changed_at = policy.change.rounds_before
            state.training.forget_before(policy.change.first_rounds)

    def _admit(self) -> None:
        record_arrivals(self.state.volume_samples, self._problem, self.state.training)
        self.state.training.admit()

    def _is_policy_outdated(self) -> bool:
        """Whether an edit calls for a solve. After a solve that failed, the next waits for the end of the epoch."""
        last = self.state.last_policy
        if last is None or last.learned_from != self.state.solved_at:
            return False
        return last.solved_for.differs_from(self._problem)

    def _holdout(self) -> HoldoutEvaluation | None:
        """Evaluate the last policy's model on the rounds since the last solve. Only a barrier rule has a model."""
        last = self.state.last_policy
        model = last.rule.model if last and isinstance(last.rule, BarrierRule) else None
        unseen = self.state.training.unseen_after(self.state.solved_at)
        if not (last and model and unseen and last.solved_for.has_the_axes_of(self._problem)):
            return None
        return HoldoutEvaluation(self._problem, model, unseen)

    def _forget_if_changed(self, holdout: HoldoutEvaluation | None) -> bool:
        """If the world has changed, forget all that was learned before the change. Returns whether it has."""
        state = self.state
        if holdout is None:
            return False
        after_change = examples_after_change(self._problem, holdout, state.training, state.solved_at)
        if not after_change:
            return False
        state.training.forget_all_but(after_change)
        state.changes += 1
        state.previous_fit = PreviousFit()
        return True
