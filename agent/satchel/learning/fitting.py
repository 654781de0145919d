"""One solve: fit the models, and set how much to explore."""

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.barrier import best_feasible_reward
from satchel.learning.features import fit_encoder
from satchel.learning.fields import NO_FEATURES
from satchel.learning.model import Model, action_row
from satchel.learning.policy import FIRST_COST_SHARE, Policy
from satchel.learning.problem import Problem
from satchel.learning.situation import parse_situations
from satchel.learning.training import TrainingSet

SHARPNESS = 8.0
RIDGE = 3.0


def _ridge(inputs: Floats, targets: Floats, guess: float) -> Floats:
    """The intercept and then the weights. The guess counts as one more example."""
    design = np.vstack([np.ones(len(targets)), inputs])
    penalty = np.diag([1.0] + [RIDGE] * len(inputs))
    fitted: Floats = np.linalg.solve(design @ design.T + penalty, design @ (targets - guess))
    fitted[0] += guess
    return fitted


def fit_policy(problem: Problem, training: TrainingSet) -> Policy:
    examples = [example for examples in training.by_action for example in examples]
    situations = parse_situations(example.context for example in examples)
    actions = np.array([example.action for example in examples])
    context_rows = [situation.features or NO_FEATURES for situation in situations]
    action_rows = [action_row(s, problem.action_names[a]) for s, a in zip(situations, actions, strict=True)]
    context_encoder, action_encoder = fit_encoder(context_rows), fit_encoder(action_rows)
    inputs = np.vstack([context_encoder.encode(context_rows), action_encoder.encode(action_rows)])

    rewards = np.clip([example.reward for example in examples], problem.min_reward, problem.max_reward)
    hopeful = (problem.max_reward + rewards.mean()) / 2
    fits = [_ridge(inputs[:, actions == a], rewards[actions == a], hopeful) for a in range(problem.actions)]
    mean_cost = np.zeros_like(problem.max_cost)
    for a, j in zip(problem.learned_action, problem.learned_resource, strict=True):
        costs = np.array([example.cost.get(problem.resources[j], 0.0) for example in training.by_action[a]])
        guess = FIRST_COST_SHARE * problem.max_cost[a, j]
        mean_cost[a, j] = (costs.sum() + guess) / (len(costs) + 1)
        fits.append(_ridge(inputs[:, actions == a], costs, mean_cost[a, j]))
    weights, split = np.array(fits), 1 + context_encoder.width
    model = Model(context_encoder, action_encoder, weights[:, 0], weights[:, 1:split], weights[:, split:])

    recent = parse_situations(training.recent[-1500:])
    sample, allowed = model.forecast(problem, recent), problem.allowed(recent)
    spread = max(float(rewards.std()), (problem.max_reward - problem.min_reward) / np.sqrt(len(rewards)))
    sharpness = float(SHARPNESS * np.sqrt(problem.actions * training.rounds) / spread)
    best = best_feasible_reward(sample.rewards, problem.costs(sample.learned_costs), allowed, problem.rates)
    return Policy(training.rounds, model, sharpness, sample, allowed, mean_cost, best)
