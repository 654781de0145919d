"""Fits a policy to the training set, with the solver that the campaign names."""

import numpy as np

from satchel.learning.learned_policy import ChangePoint, DecisionRule, LearnedPolicy, SolvedFor
from satchel.learning.models.model_fitting import ModelFit, PreviousFit
from satchel.learning.monitoring.holdout import HoldoutEvaluation
from satchel.learning.monitoring.regret import Regret
from satchel.learning.policies.barrier.fitting import fit_barrier
from satchel.learning.policies.optimum import Optimum
from satchel.learning.policies.paper.fitting import fit_descent, fit_paper
from satchel.learning.policies.paper.mixture import Mixture
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import billed_shares
from satchel.learning.volume import with_expected_volume

MIN_INFEASIBLE_ROUNDS = 500  # with fewer rounds, the estimates often call feasible constraints infeasible


def fit_policy(
    problem: Problem, state: LearnerState, holdout: HoldoutEvaluation | None, new_rounds: int
) -> LearnedPolicy:
    """`holdout` evaluates the last policy's model on the epoch that has ended, which had `new_rounds` rounds.

    Of the state, only `previous_fit` is changed.
    """
    training, last = state.training, state.last_policy
    if last and last.resources != problem.resources:  # the last fit's findings are by the index of a quantity
        state.previous_fit = PreviousFit()
    rule, optimum = _fit_rule(with_expected_volume(problem, state.volume_samples, training.rounds), state)
    regret = _updated_regret(problem, last, holdout, new_rounds, training.age) if last else Regret()
    if not np.isfinite(optimum.value or 0):
        state.previous_fit = PreviousFit()
        raise ArithmeticError("the models' forecasts are not finite")
    optimum.infeasible &= training.rounds >= MIN_INFEASIBLE_ROUNDS
    return LearnedPolicy(
        rule=rule,
        billed_shares=billed_shares(problem, training.by_action),
        solved_for=SolvedFor.of(problem),
        number=(last.number if last else 0) + 1,
        learned_from=training.rounds,
        optimum=optimum,
        regret=regret,
        change=ChangePoint(state.changes, training.first_rounds, training.changed_at),
    )


def _fit_rule(problem: Problem, state: LearnerState) -> tuple[DecisionRule, Optimum]:
    last_mixture = _reusable_mixture(problem, state.last_policy)
    if problem.learner.solver == "paper":  # it uses no model
        return fit_paper(problem, state.training, last_mixture)
    fit = ModelFit(problem, state.training, state.previous_fit)
    state.previous_fit = fit.for_next_fit
    if problem.learner.solver == "descent":
        return fit_descent(problem, state.training, fit.model, last_mixture)
    return fit_barrier(problem, state.training, fit)


def _reusable_mixture(problem: Problem, last: LearnedPolicy | None) -> Mixture | None:
    """A solve can start from the last mixture if that was learned, and for the same actions."""
    if last and last.learned_from and last.solved_for.has_the_axes_of(problem) and isinstance(last.rule, Mixture):
        return last.rule
    return None


def _updated_regret(
    problem: Problem, last: LearnedPolicy, holdout: HoldoutEvaluation | None, new_rounds: int, age: int
) -> Regret:
    regret = last.regret
    if holdout and last.optimum.policy:
        regret = regret.after(holdout, last.optimum.policy, new_rounds, age)
    return regret.under_new_budgets() if last.solved_for.has_other_budgets(problem) else regret
