"""How much to explore: the policy's sharpness, each action's optimism, and what counts as a tie."""

import numpy as np
from scipy.special import logit

from satchel.learning.arrays import Floats
from satchel.learning.models.head import Head
from satchel.learning.models.optimism import rounds_to_come
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

SHARPNESS = 10.0  # γ is this times √(actions · rounds), over the rewards' standard deviation
MAX_OPTIMISM = 3.5  # in standard errors of the reward's logit
EXPLORATION_RATE = 2.0  # `exploration_share` is at most this times √(the share of rounds that act / (actions · rounds))
TIE_ERRORS = 4.0  # a gain within this many standard errors of the mean reward counts as a tie
MAX_TIE_SHARE = 0.2  # limits a tie to this share of the mean reward, or rare rewards would never seem worth their cost
PATIENCE_SHARE = 0.08  # the share of the horizon after which to give up, if nothing has earned anything
GIVING_UP_SUCCESSES = 30  # prices are then set as if this many successes in the rounds so far were a tie


def sharpness(problem: Problem, spread: float, rounds: int) -> float:
    """`spread` is the standard deviation of a round's contribution to the objective."""
    return float(SHARPNESS * (problem.actions.count * rounds) ** 0.5 / spread)


def exploration_share(problem: Problem, training: TrainingSet) -> float:
    """The share of rounds to give to an action that is worth exploring and would not otherwise be played."""
    to_come = rounds_to_come(problem, training)
    rounds = training.age
    acting = training.acted / training.rounds
    return float(EXPLORATION_RATE * (acting / (problem.actions.count * rounds) * to_come / (to_come + rounds)) ** 0.5)


def optimism_to_explore(
    problem: Problem, head: Head, logits: Floats, errors: Floats, gaps: Floats, played: Floats, training: TrainingSet
) -> Floats:
    """Shape (actions,): the optimism at which each action wins a few of the rounds where it is nearest to winning.

    An action that suits a small part of the traffic often fails its first tries, and would never be taken again.
    The result is 0 for an action that could not win at MAX_OPTIMISM, such as one that costs more than any reward is
    worth. It is also 0 for one that is `played` enough already: an action that ties with none is taken without winning.

    The arrays have the shape (actions, rounds). `gaps` is how far the action's mean reward is from winning the round.
    """
    winning = (head.amounts(logits) + gaps - head.low) / head.span[:, None]
    needed = (logit(np.clip(winning, 1e-9, 1)) - logits) / np.maximum(errors, 1e-9)
    rank = min(
        int(exploration_share(problem, training) * logits.shape[1]), logits.shape[1] // (2 * problem.actions.count)
    )
    enough = np.partition(needed, rank, axis=1)[:, rank]
    needs_exploring = (needed.min(axis=1) <= MAX_OPTIMISM) & (played.sum(axis=1) <= rank + 1)
    return np.where(needs_exploring, np.minimum(enough, MAX_OPTIMISM), 0).astype(np.float32)


def floor_prices(problem: Problem, costs: Floats, gains: Floats, span: float, rounds: int) -> Floats:
    """Shape (resources,): prices at which the most expensive action is charged a gain too small to tell from noise.

    No budget is then spent on such a gain. `gains` has the shape (rounds,): what each round added to the objective.
    """
    if gains.any():
        # A budget that no policy could spend needs less guarding, and a small true gain is then worth having.
        at_stake = np.minimum(costs.max(axis=0) / np.maximum(problem.budgets.rates, 1e-100), 1)
        tie = at_stake * min(TIE_ERRORS * gains.std() / len(gains) ** 0.5, MAX_TIE_SHARE * np.abs(gains).mean())
    else:
        # Nothing has ever earned. Rewards may only be rare, so give up only after a fair part of the horizon.
        tie = GIVING_UP_SUCCESSES * span / len(gains) if rounds >= PATIENCE_SHARE * problem.budgets.volume else 0
    per_unit = 1 / np.where(problem.budgets.can_bind & costs.any(axis=0), costs.max(axis=0), np.inf)
    return np.asarray(tie * per_unit / max((costs @ per_unit).max(), 1))
