"""One solve of the barrier solver: from a fitted model to the policy that is served."""

import msgspec
import numpy as np

from satchel.learning import barrier, exploration
from satchel.learning.arrays import Floats
from satchel.learning.barrier_policy import BarrierPolicy
from satchel.learning.cost_trials import cost_trials
from satchel.learning.model import Model
from satchel.learning.model_fitting import ModelFit
from satchel.learning.policy import Policy
from satchel.learning.problem import Problem
from satchel.learning.regret import Ideal
from satchel.learning.situation import Situation, parse_situations
from satchel.learning.steering import Steering, Targets
from satchel.learning.training import TrainingSet

SAMPLE_ROUNDS = 2000
SAMPLE_CELLS = 600_000  # of actions by quantities by rounds, which bounds the time that renewing prices takes


def _even_targets(problem: Problem) -> Targets:
    return Targets(problem.rates, np.full(len(problem.rates), np.inf))


def best_outcome(problem: Problem, rule: BarrierPolicy, scale: float) -> tuple[Floats, Ideal]:
    """The best policy within the budgets and constraints, the limit as exploration vanishes, after its mean outcome."""
    sober = msgspec.structs.replace(rule.sample, bonus=np.zeros_like(rule.sample.bonus))
    steering = Steering.initial(len(problem.resources))
    for sharpness in (30, 1000):
        greedy = BarrierPolicy(None, sharpness * problem.actions / scale, sober, rule.allowed, 0 * rule.floor_prices)
        steering = greedy.steer(problem, _even_targets(problem), steering)
    mean, weights = greedy.mean_outcome(problem, steering), np.array(steering.gains)
    weights[1 : 1 + len(steering.prices)] -= steering.prices
    return mean, Ideal(weights, greedy.sharpness, problem.goal.value(mean) - float(weights @ mean))


def _widen_trials(
    problem: Problem,
    rule: BarrierPolicy,
    model: Model,
    steering: Steering,
    recent: list[Situation],
    training: TrainingSet,
) -> None:
    """Raise the optimism of actions that the policy would otherwise never take."""
    sample, allowed = rule.sample, rule.allowed
    scores = rule.scores(problem, sample, steering)
    gaps = np.where(allowed, barrier.best_scores(scores, allowed) - scores + sample.bonus, np.inf)
    logits, errors = model.reward.logits(model.inputs.offered(recent, problem.action_names))
    played = barrier.distribution(scores, allowed, rule.sharpness)[:-1]
    needed = exploration.optimism_for_trials(problem, model.reward, logits, errors, gaps, played, training)
    model.optimism = np.maximum(model.optimism, needed)
    sample.bonus = model.reward.amounts(logits + model.optimism[:, None] * errors) - sample.rewards


def fit_barrier(problem: Problem, training: TrainingSet, fit: ModelFit) -> Policy:
    goal, model = problem.goal, fit.model
    size = min(SAMPLE_ROUNDS, max(SAMPLE_CELLS // (problem.actions * len(goal.names)), 100))
    recent = parse_situations(training.recent[-size:])
    sample, allowed = model.forecast(problem, recent), problem.allowed(recent)

    # What the rounds added to the objective: by default, their rewards.
    gains, steepness = fit.slopes @ fit.outcomes, np.abs(fit.slopes)
    span = float(steepness @ (goal.highest - goal.lowest)) or 1
    scale = max(float(steepness @ np.abs(sample.outcomes(problem)).mean(axis=(1, 2))), 1e-12 * span)
    spread = max(float(steepness @ fit.outcomes.std(axis=1)) or span / len(gains) ** 0.5, 1e-6 * scale)
    mean_cost = problem.mean_learned_cost(training.by_action)
    floor = exploration.floor_prices(problem, mean_cost, gains, span, training.rounds)
    rule = BarrierPolicy(model, exploration.sharpness(problem, spread, training.age), sample, allowed, floor)
    if goal.is_reward or len(problem.learned_action):
        steering = rule.steer(problem, _even_targets(problem), Steering.initial(len(problem.resources)))
        rule.trials = cost_trials(problem, rule, steering, training, fit.outcomes)
        if goal.is_reward:
            _widen_trials(problem, rule, model, steering, recent, training)
    best, ideal = best_outcome(problem, rule, scale)
    usual = np.abs(sample.outcomes(problem)).max(axis=1).mean(axis=1)  # as the solver sizes its own tolerance
    return Policy(training.rounds, rule, mean_cost, goal.value(best), goal.is_missed(best, usual), ideal=ideal)
