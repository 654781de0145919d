"""How much to explore: the policy's sharpness, each action's optimism, and what counts as a tie."""

import numpy as np
from scipy.special import logit

from satchel.learning.arrays import Floats
from satchel.learning.models.head import Head
from satchel.learning.models.optimism import rounds_to_come
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

SHARPNESS = 10.0  # γ over √(actions · rounds) / (the rewards' standard deviation)
# Optimism is in standard deviations of the reward's logit.
MAX_OPTIMISM = 3.5
TRIAL_RATE = 2.0  # times √(the share of rounds that act / (actions · rounds))
TIE_ERRORS = 4.0  # standard errors of the mean reward
MAX_TIE_SHARE = 0.2  # of the mean reward, or rare rewards would never seem worth their cost
PATIENCE_SHARE = 0.08  # of the horizon
GIVING_UP_SUCCESSES = 30


def sharpness(problem: Problem, spread: float, rounds: int) -> float:
    """`spread` is the standard deviation of what is played for."""
    return float(SHARPNESS * (problem.actions.count * rounds) ** 0.5 / spread)


def trial_share(problem: Problem, training: TrainingSet) -> float:
    """Of the rounds, for an action that is worth trying and would not be played."""
    to_come, rounds = rounds_to_come(problem, training), training.age
    acting = training.acted / training.rounds
    return float(TRIAL_RATE * (acting / (problem.actions.count * rounds) * to_come / (to_come + rounds)) ** 0.5)


def optimism_for_trials(
    problem: Problem, head: Head, logits: Floats, errors: Floats, gaps: Floats, played: Floats, training: TrainingSet
) -> Floats:
    """The optimism at which each action wins a few of the rounds where it comes nearest to winning.

    An action that suits a small part of the traffic often fails its first tries, and would never be taken
    again. `gaps` is how far its mean reward falls short of winning each sample round. An action that
    could not win at MAX_OPTIMISM, such as one that costs more than any reward is worth, is left alone.
    So is one that is `played` enough already: where a price makes it tie with none, it is taken without ever winning.
    """
    winning = (head.amounts(logits) + gaps - head.low) / head.span[:, None]
    needed = (logit(np.clip(winning, 1e-9, 1)) - logits) / np.maximum(errors, 1e-9)
    place = min(int(trial_share(problem, training) * logits.shape[1]), logits.shape[1] // (2 * problem.actions.count))
    enough = np.partition(needed, place, axis=1)[:, place]
    is_due = (needed.min(axis=1) <= MAX_OPTIMISM) & (played.sum(axis=1) <= place + 1)
    return np.where(is_due, np.minimum(enough, MAX_OPTIMISM), 0).astype(np.float32)


def floor_prices(problem: Problem, mean_learned_cost: Floats, gains: Floats, span: float, rounds: int) -> Floats:
    """Prices that charge the dearest action a gain too small to tell from noise, so that such a gain buys nothing."""
    costs = problem.costs.fixed + mean_learned_cost
    if gains.any():
        # A budget that no policy could spend needs less guarding, and a small true gain is then worth having.
        at_stake = np.minimum(costs.max(axis=0) / np.maximum(problem.budgets.rates, 1e-100), 1)
        tie = at_stake * min(TIE_ERRORS * gains.std() / len(gains) ** 0.5, MAX_TIE_SHARE * np.abs(gains).mean())
    else:
        # Nothing has ever earned. Rewards may only be rare, so giving up takes a fair part of the horizon.
        tie = GIVING_UP_SUCCESSES * span / len(gains) if rounds >= PATIENCE_SHARE * problem.budgets.volume else 0
    per_unit = 1 / np.where(problem.budgets.can_bind & costs.any(axis=0), costs.max(axis=0), np.inf)
    return np.asarray(tie * per_unit / max((costs @ per_unit).max(), 1))
