"""One solve: judge the last model on the fresh rounds, bring it up to date, and run the campaign's solver."""

import msgspec
import numpy as np

from satchel.learning.dataset import Dataset
from satchel.learning.learned_policy import DecisionRule, LearnedPolicy, SolvedFor, first_rule
from satchel.learning.models.model_fitting import LATEST_ROUNDS, Fit, billed_shares, fit_afresh
from satchel.learning.models.targets import REWARD
from satchel.learning.monitoring.change import EVIDENCE, Change, Screen, likeliest_change
from satchel.learning.monitoring.regret import Holdout, Regret
from satchel.learning.policies.barrier.exploration import Evidence, optimism
from satchel.learning.policies.barrier.fitting import fit_barrier
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.optimum import Optimum
from satchel.learning.policies.paper.fitting import fit_descent, fit_paper
from satchel.learning.policies.paper.mixture import Mixture
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Sampled, Table

MIN_INFEASIBLE_ROUNDS = 500  # with fewer rounds, the estimates often call feasible constraints infeasible


def fit_policy(problem: Problem, state: LearnerState, dataset: Dataset, since: int) -> LearnedPolicy:
    """`since` is the number of rounds at the last solve."""
    training, last = state.training, state.last_policy
    sampled, new = dataset.take_fresh()
    regret = _updated_regret(problem, state, sampled, training.rounds - since)
    if problem.learner.solver == "paper":  # it uses no model
        dataset.forget({})
    elif len(training.kept):
        _update_fit(problem, state, dataset, sampled, new, since)
    rule, optimum = _fit_rule(problem, state, dataset)
    if not np.isfinite(optimum.value or 0):
        raise ArithmeticError("the models' forecasts are not finite")
    optimum.infeasible &= training.rounds >= MIN_INFEASIBLE_ROUNDS
    table = dataset.table
    latest = np.flatnonzero(table.is_rated)[-LATEST_ROUNDS:]
    rewards = table.outcomes[REWARD, latest]
    if late := state.delays.lacking(problem, table, training.kept).get(REWARD):  # the screen sees rounds as they close
        rewards = rewards + (late.now - late.at_first)[latest]
    state.screen = Screen.of(problem.actions.count, table.action[latest], rewards)
    number = (last.number if last else 0) + 1
    solved_for, shares = SolvedFor.of(problem), billed_shares(table)
    return LearnedPolicy(rule, shares, solved_for, number, training.rounds, optimum, regret, state.changes)


def _update_fit(
    problem: Problem, state: LearnerState, dataset: Dataset, sampled: Sampled, new: Table, since: int
) -> None:
    fit, rounds = state.fit, state.training.rounds
    change = _change_in(problem, state, fit, dataset.table, since) if fit else None
    earned = np.abs(dataset.table.outcomes[REWARD]) > 0
    earlier = slice(len(earned) - len(new.action))
    if fit and earned.any() and not earned[earlier].any() and dataset.table.is_rated[earlier].any():
        # Rounds from before anything earned cannot tell the actions apart, and rewards may have begun only now.
        change = Change(0.0, since, list(range(problem.actions.count)))
        state.changes = msgspec.structs.replace(state.changes.after(change), count=state.changes.count)
    elif change:
        state.changes = state.changes.after(change)
        state.training.in_order = [
            example for example in state.training.in_order if example.position >= change.position
        ]
    last_columns = dataset.table.columns
    has_new_features = fit and not change and dataset.has_new_features(sampled) and dataset.revise_inputs()
    if fit and has_new_features:
        fit.tried_on = 0
    elif fit and not change and fit.can_take(new):
        fade = state.changes.counts(np.array([since]), rounds)[0]
        fit.add(new, state.changes.counts(new.position, rounds), fade, np.random.default_rng(rounds))
        fit.inputs = dataset.inputs
        return
    else:
        dataset.forget(state.changes.first_positions)
        # The scorer learned its early rounds under prior variances that were only guesses. So it starts again each
        # time the rounds double, for as long as it knows no more than the kept ones.
        kept = len(state.training.kept)
        if change or (fit and kept == state.training.acted and kept.bit_length() > fit.rounds.bit_length()):
            dataset.relearn()
        last_columns = dataset.table.columns
        if fit and fit.is_trial_due(len(new.action)):
            dataset.revise_inputs()
    counts = state.changes.counts(dataset.table.position, rounds)
    state.fit = fit_afresh(problem, dataset.table, counts, dataset.inputs, fit, last_columns, len(new.action))
    if has_new_features:  # few rounds have them so far, so the next fit must not wait for all the data to grow
        state.fit.rounds = state.fit.tried_on = min(state.fit.rounds, 10 * len(new.action))


def _change_in(problem: Problem, state: LearnerState, fit: Fit, table: Table, since: int) -> Change | None:
    is_since_last, lacking = table.position >= state.changes.position, {}
    for quantity, late in state.delays.lacking(problem, table, state.training.kept).items():
        if (scale := fit.plan.scales.get(quantity)) and scale.part != "size":
            counts = state.changes.counts(table.position, state.training.rounds)
            lacking[quantity] = late.beyond_usual(table.action, table.outcomes[quantity] - scale.low, counts)[
                is_since_last
            ]
    table = table.select(is_since_last)
    change = max(
        likeliest_change(table, quantity, fit.plan.scales[quantity], own.fitted.head, since, lacking.get(quantity))
        for quantity, own in fit.selections.items()
    )
    return change if change.evidence > EVIDENCE else None


def _fit_rule(problem: Problem, state: LearnerState, dataset: Dataset) -> tuple[DecisionRule, Optimum]:
    training, last, table = state.training, state.last_policy, dataset.table
    if last and not (last.learned_from and last.solved_for.has_the_axes_of(problem)):
        last = None
    mixture = last.rule if last and isinstance(last.rule, Mixture) else None
    if problem.learner.solver != "barrier" and not training.in_order:  # they have all been forgotten
        return first_rule(problem), Optimum()
    if problem.learner.solver == "paper":
        return fit_paper(problem, training, mixture)
    if state.fit is None:  # an edit came before any round that took an action
        return first_rule(problem), Optimum()
    age = max(training.rounds - state.changes.position, 1)
    counts = state.changes.counts(table.position, training.rounds)
    evidence = Evidence.of(table, counts, age, training.rounds - training.imported, state.changes.count > 0)
    slopes = problem.goal.slopes(evidence.rated.outcomes, training.acted / training.rounds)
    model = state.fit.model(problem, table, optimism(problem, evidence), slopes)
    for quantity, late in state.delays.lacking(problem, table, training.kept).items():
        if (head := model.heads.get(quantity)) and state.fit.plan.scales[
            quantity
        ].part != "size":  # that grows with the chance
            factors = late.growth(table.action, table.outcomes[quantity] - head.low, counts, problem.actions.count)
            model.heads[quantity] = msgspec.structs.replace(head, span=head.span * factors[head.actions])
    if problem.learner.solver == "descent":
        return fit_descent(problem, training, model, mixture)
    sample, optimum = dataset.sample, last.optimum if last else Optimum()
    return fit_barrier(problem, model, evidence, problem.actions.offers(sample.contexts), sample.offered, optimum)


def _updated_regret(problem: Problem, state: LearnerState, sampled: Sampled, new_rounds: int) -> Regret:
    if (last := state.last_policy) is None:
        return Regret()
    regret, model = last.regret, last.rule.model if isinstance(last.rule, BarrierRule) else None
    # A restarted learner has no fit, and its fresh rounds are ones that the policy has already learned from.
    if state.fit and model and last.optimum.policy and sampled.offers.contexts and new_rounds > 0:
        holdout = Holdout.of(problem, model, sampled)
        regret = regret.after(holdout, last.optimum.policy, new_rounds, state.training.rounds - state.changes.position)
    return regret.under_new_budgets() if last.solved_for.has_other_budgets(problem) else regret
