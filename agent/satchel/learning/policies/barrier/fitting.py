"""One solve of the barrier solver: from a fitted model to the policy that is served."""

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.models.model import Forecast, Model
from satchel.learning.models.model_fitting import ModelFit
from satchel.learning.policies.barrier import exploration, solver
from satchel.learning.policies.barrier.forced_exploration import forced_shares
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.optimum import Optimum, ReferencePolicy
from satchel.learning.policy import Duals, PacingTargets
from satchel.learning.problem.context import ContextView, parse_contexts
from satchel.learning.problem.costs import FIRST_COST_SHARE
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

SAMPLE_ROUNDS = 2000
SAMPLE_CELLS = 600_000  # limits actions × quantities × rounds, and so the time that renewing prices takes


def prior_rule(problem: Problem) -> BarrierRule:
    """The rule before any outcome. All actions get the same forecast reward, so prices favour the cheap ones."""
    goal = problem.goal
    span = problem.max_reward - problem.min_reward
    rewards = np.full((problem.actions.count, 1), max(problem.max_reward, span) / 2)
    middles = np.where(goal.capped, 0, (goal.lowest + goal.highest) / 2)[1 + len(problem.resources) :]
    values = middles[:, None, None] * np.ones_like(rewards)
    sample = Forecast.guessed(rewards, np.zeros_like(rewards), values, problem.costs.bounds([]), FIRST_COST_SHARE)
    if not goal.is_reward:
        span = float(np.abs(goal.tangents(goal.highest / 2).slopes).mean(axis=0) @ goal.sizes) or 1
        sample.bonus += span  # whatever the objective, only acting can teach anything
    allowed = problem.actions.allowed([ContextView()])
    no_floor = np.zeros(len(problem.resources))
    return BarrierRule(None, 10 * problem.actions.count / span, sample, allowed, no_floor)


def _even_targets(problem: Problem) -> PacingTargets:
    return PacingTargets(problem.budgets.rates, np.full(len(problem.budgets.rates), np.inf))


def best_outcome(problem: Problem, rule: BarrierRule, scale: float) -> tuple[Floats, ReferencePolicy]:
    """The best policy within the budgets and constraints as exploration vanishes, preceded by its mean outcome."""
    without_bonus = msgspec.structs.replace(rule.sample, bonus=np.zeros_like(rule.sample.bonus))
    duals = Duals.initial(len(problem.resources))
    for sharpness in (30, 1000):
        greedy = BarrierRule(
            None, sharpness * problem.actions.count / scale, without_bonus, rule.allowed, 0 * rule.floor_prices
        )
        duals = greedy.solve_duals(problem, _even_targets(problem), duals)
    mean = greedy.mean_outcome(problem, duals)
    weights = np.array(duals.quantity_weights)
    weights[1 : 1 + len(duals.prices)] -= duals.prices
    return mean, ReferencePolicy(weights, greedy.sharpness, problem.goal.value(mean) - float(weights @ mean))


def _raise_optimism(
    problem: Problem,
    rule: BarrierRule,
    model: Model,
    duals: Duals,
    recent: list[ContextView],
    training: TrainingSet,
) -> None:
    """Raise the optimism of actions that the policy would otherwise never take."""
    sample, allowed = rule.sample, rule.allowed
    scores = rule.scores(problem, sample, duals)
    gaps = np.where(allowed, solver.best_scores(scores, allowed) - scores + sample.bonus, np.inf)
    logits, errors = model.reward.logits(model.inputs.offered(recent, problem.actions.names))
    played = solver.distribution(scores, allowed, rule.sharpness)[:-1]
    needed = exploration.optimism_to_explore(problem, model.reward, logits, errors, gaps, played, training)
    model.optimism = np.maximum(model.optimism, needed)
    sample.bonus = model.reward.amounts(logits + model.optimism[:, None] * errors) - sample.rewards


def fit_barrier(problem: Problem, training: TrainingSet, fit: ModelFit) -> tuple[BarrierRule, Optimum]:
    goal, model = problem.goal, fit.model
    size = min(SAMPLE_ROUNDS, max(SAMPLE_CELLS // (problem.actions.count * len(goal.names)), 100))
    recent = parse_contexts(training.recent[-size:])
    sample = model.forecast(problem, recent)
    allowed = problem.actions.allowed(recent)

    # Shape (rounds,): what each round added to the objective, which by default is its reward.
    gains = fit.slopes @ fit.outcomes
    steepness = np.abs(fit.slopes)
    span = float(steepness @ (goal.highest - goal.lowest)) or 1
    scale = max(float(steepness @ np.abs(sample.outcomes(problem)).mean(axis=(1, 2))), 1e-12 * span)
    spread = max(float(steepness @ fit.outcomes.std(axis=1)) or span / len(gains) ** 0.5, 1e-6 * scale)
    mean_cost = sample.table(sample.costs, len(problem.resources)).mean(axis=2).T
    floor = exploration.floor_prices(problem, mean_cost, gains, span, training.rounds)
    rule = BarrierRule(model, exploration.sharpness(problem, spread, training.age), sample, allowed, floor)
    if goal.is_reward or sample.held.any():
        duals = rule.solve_duals(problem, _even_targets(problem), Duals.initial(len(problem.resources)))
        rule.forced_shares = forced_shares(problem, rule, duals, training, fit)
        if goal.is_reward:
            _raise_optimism(problem, rule, model, duals, recent, training)
    best, reference = best_outcome(problem, rule, scale)
    usual = np.abs(sample.outcomes(problem)).max(axis=1).mean(axis=1)  # the sizes that the solver's tolerance uses
    return rule, Optimum(goal.value(best), goal.is_missed(best, usual), reference)
