"""The learner's entry point. The caller passes closed rounds to `absorb`, and calls `solve` whenever `due` is true."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import compress

import msgspec
import numpy as np

from satchel.contract.forgetting import Forgotten
from satchel.learning import forgetting
from satchel.learning.dataset import Dataset, inputs_for
from satchel.learning.fitting import fit_policy
from satchel.learning.intake import Intake, as_booked
from satchel.learning.learned_policy import LearnedPolicy, first_rule
from satchel.learning.monitoring.change import Screen
from satchel.learning.numerics import fast_numerics
from satchel.learning.policies.optimum import Optimum
from satchel.learning.problem.definition import Problem
from satchel.learning.schedule import MIN_EPOCH_ROUNDS, epoch_length
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Example, rewards_of
from satchel.learning.training.revisions import apply_revisions
from satchel.learning.training.training_set import TrainingSet
from satchel.learning.volume import record_arrivals, with_expected_volume

MAX_IN_ORDER = 300_000  # the most rounds that the descent and paper solvers estimate from
MAX_ARRIVALS = 500  # admitting has a fixed cost, so a few arrivals wait for more
MAX_REVISIONS = 20_000  # applying them reads all the examples, so they wait for a solve unless there are so many
STALE_SHARE = 0.1  # revisions that move a quantity by this share of its sum count as much as doubling the rounds


class Learner:
    def __init__(self, problem: Problem, state: LearnerState | None = None) -> None:
        max_in_order = 0 if problem.learner.solver == "barrier" else MAX_IN_ORDER
        self.state = state or LearnerState(TrainingSet(problem.actions.count, max_in_order))
        self.state.training.widen(problem.actions.count)
        self._problem = problem
        self._dataset: Dataset | None = None
        self._intake = Intake(self.state.training)

    def change_amounts(self, problem: Problem) -> None:
        """Follow a control event. `problem` may differ only in its budgets."""
        self._problem = problem

    def absorb(self, examples: Sequence[Example]) -> None:
        if len(self.state.training.arrivals) >= MAX_ARRIVALS:
            self._admit()
        self.state.training.arrivals += examples

    def take_imported(self, examples: list[Example]) -> None:
        self.state.training.take_imported(
            [each for each in self._intake.without_outsized(as_booked(examples)) if not each.is_void]
        )
        self._keep_overflow()

    def forget(self, forgotten: Forgotten) -> None:
        if forgetting.forget(state := self.state, forgotten):
            state.starts_afresh, state.fit, state.scores, self._dataset = True, None, None, None

    def take_set_aside(self) -> Counter[str]:
        """By cause: how many rounds have been left out of learning since the last call."""
        set_aside, self._intake.set_aside = self._intake.set_aside, Counter()
        return set_aside

    def due(self) -> bool:
        """Whether the epoch has ended, the campaign has been edited, or outcomes seem to have changed."""
        state, training, last = self.state, self.state.training, self.state.last_policy
        # After a solve that failed, an edit waits for the end of the epoch.
        is_edited = last and last.learned_from == state.solved_at and last.is_out_of_date_for(self._problem)
        if is_edited or state.starts_afresh:
            self._admit()
            return True
        if has_news := len(training.arrivals) >= MIN_EPOCH_ROUNDS:
            self._admit()
            # A restarted learner may find fewer rounds than its policy was learned from.
            state.solved_at = min(state.solved_at, training.rounds)
        if training.acted <= state.acted_at_solve and not training.revisions:  # rounds that took none teach nothing
            return False
        length = epoch_length(self._problem, max(state.solved_at - state.changes.position, 0))
        is_early = has_news and (state.screen.is_alarmed or training.is_filling_up)
        return is_early or training.rounds + len(training.revisions) >= state.solved_at + length

    def solve(self) -> LearnedPolicy:
        state, training = self.state, self.state.training
        problem = with_expected_volume(
            self._problem.in_choices_of(training.turns), state.volume_samples, training.rounds
        )
        last = state.last_policy
        has_lost_its_fit = state.fit is None and last is not None and last.learned_from > 0
        if state.starts_afresh:
            state.starts_afresh, state.changes = False, forgetting.with_few_left(state.changes, training)
            state.last_policy = last and msgspec.structs.replace(last, rule=first_rule(problem), optimum=Optimum())
        if last and not last.solved_for.has_the_axes_of(problem):
            state.fit = self._dataset = None
        # The next epoch starts before the fit, so that a fit that fails is not tried again at once.
        since, state.solved_at, state.acted_at_solve = state.solved_at, training.rounds, training.acted
        state.screen = Screen()
        with fast_numerics():
            try:
                policy = self._fit(problem, since)
                return self._refitted(problem, policy) if has_lost_its_fit else policy
            except Exception:
                if not self._intake.drop_unreadable(training.fresh, training.kept, training.recent, training.in_order):
                    raise
                return self._fit(problem, since)
            finally:
                training.fresh = []

    def _refitted(self, problem: Problem, first: LearnedPolicy) -> LearnedPolicy:
        """After a restart or an erasure, a first fit rests on guessed scales, which many solves had improved."""
        if not (self.state.fit and self._dataset):
            return first
        self._dataset.relearn()
        self.refit_next()
        (policy := self._fit(problem, self.state.solved_at)).number = first.number
        return policy

    def _fit(self, problem: Problem, since: int) -> LearnedPolicy:
        state, training = self.state, self.state.training
        try:
            if self._dataset is None or not training.kept:  # an encoding that was found on no rounds has no columns
                inputs = state.fit.inputs if state.fit else inputs_for(problem, training.kept + training.fresh)
                self._dataset = Dataset(self._problem, training, inputs, state.scores if state.fit else None)
            turns, late_reward = training.turns, self._revise(self._dataset)
            changes, kept = state.changes, training.kept.copy()
            state.last_policy = fit_policy(problem, state, self._dataset, since)
            if state.changes.count > changes.count:
                forgetting.note_change(state, changes, kept)
            state.last_policy.changes, state.last_policy.erasures = state.changes, state.erasures
            state.last_policy.oldest = training.kept[0].time if training.kept else math.inf
            state.last_policy.regret = state.last_policy.regret.with_late_reward(late_reward)
            state.last_policy.turns = turns if state.fit else 1.0
        except Exception:
            state.fit = self._dataset = None
            raise
        state.scores = self._dataset.scores
        return state.last_policy

    def _revise(self, dataset: Dataset) -> float:
        """Returns the reward that this adds to rounds which earlier solves have seen."""
        if not (self.state.training.revisions and (places := apply_revisions(self.state.training))):
            return 0.0
        changes, sizes = dataset.revise(places)
        if fit := self.state.fit:  # it can take new rounds, but must be fitted afresh to follow old ones
            moved = np.abs(changes).sum(axis=1)
            share = float((moved / np.maximum(sizes, moved + 1e-300)).max())
            fit.added += math.ceil(fit.rounds * share / STALE_SHARE)
        return float(changes[0].sum())

    def resume_from(self, policy: LearnedPolicy) -> None:
        """Continue the epochs from a policy that is being served."""
        self.state.last_policy, self.state.solved_at = policy, policy.learned_from
        self.state.changes, self.state.erasures = policy.changes, max(policy.erasures, self.state.erasures)

    def refit_next(self) -> None:
        """Make the next solve fit all rounds afresh, and try every model family."""
        if self.state.fit:
            self.state.fit.rounds = self.state.fit.tried_on = 0

    def _admit(self) -> None:
        state, training = self.state, self.state.training
        if self._problem.revise_within:
            state.delays.note(training.arrivals, training.actions, self._problem.revise_within)
        if revisions := [each for each in training.arrivals if not each.rounds]:
            training.arrivals = [each for each in training.arrivals if each.rounds]
            training.revisions += revisions
        record_arrivals(state.volume_samples, self._problem, training)
        training.arrivals = self._intake.without_outsized(as_booked(training.arrivals))
        admitted = training.admit(self._problem.window)
        in_order = [example for example in admitted if not (example.is_straggler or math.isnan(example.reward))]
        if in_order and self._problem.learner.solver != "paper":
            state.screen.note([example.action for example in in_order], rewards_of(self._problem, in_order).tolist())
        self._keep_overflow()
        if len(training.revisions) > MAX_REVISIONS and apply_revisions(training):
            self._dataset = None
            self.refit_next()

    def _keep_overflow(self) -> None:
        """When catching up on a long history, the older rounds are kept unread, and the next solve fits afresh."""
        state, training = self.state, self.state.training
        if older := training.overflow():
            acted = [example for example in older if example.action < training.actions]
            try:
                training.kept += _to_keep(acted)
            except Exception:
                self._intake.drop_unreadable(acted)
                training.kept += _to_keep(acted)
            training.kept = list(compress(training.kept, training.to_keep(state.changes.first_positions)))
            self._dataset = state.scores = None
            self.refit_next()


def _to_keep(acted: list[Example]) -> list[Example]:
    return [example.without_other_candidates() if example.choice else example for example in acted]
