"""How much to explore. Actions are scored at their best plausible outcome, and the barrier gives the rest a chance."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from satchel.learning.arrays import Floats
from satchel.learning.models.head import Head
from satchel.learning.models.model import Forecast, Model
from satchel.learning.models.model_fitting import sums_by_action
from satchel.learning.models.targets import REWARD
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Table

SHARPNESS = 12.0  # γ is this times √(actions · rounds), over the rewards' standard deviation
# After a change it is divided by this. An action that failed may recover, and only trying it can show that.
CHANGED_SOFTENING = 6.0
# Optimism is in standard errors of the logit: a base, and more while an action's rounds are few beside those to come.
BASE_OPTIMISM = 0.2
HORIZON_OPTIMISM = 0.4  # times √log(rounds to come / rounds tried), as in MOSS (Audibert and Bubeck, 2009)
MAX_OPTIMISM = 3.5  # an action that would not win even so is not worth a trial
EXPLORATION_RATE = 2.0  # a neglected action gets up to this times √(the share of rounds that act / (actions · rounds))
MAX_LOOKAHEAD = 20  # plan for at most this multiple of the rounds so far
KNOWN_COSTS = 30  # once this many bills above zero have been seen, the guess has no influence
# A gain within this many standard errors of the mean reward counts as a tie. They are those of all the rounds planned
# for, or a young campaign would leave its budget unspent while it has the most to learn.
TIE_ERRORS = 4.0
MAX_TIE_SHARE = 0.2  # limits a tie to this share of the mean reward, or rare rewards would never seem worth their cost
MIN_SUCCESSES = 6.0  # while nothing has earned, spending goes on as long as the whole budget might buy this many


class Evidence(NamedTuple):
    table: Table
    counts: Floats  # (rounds,): how much each of the table's rounds still counts
    rated: Table  # those of its rounds whose reward is known
    age: int  # the rounds since the last change, less the share that goes unrated
    played: int  # the rounds of the campaign so far
    has_changed: bool

    @classmethod
    def of(cls, table: Table, counts: Floats, age: int, played: int, has_changed: bool) -> "Evidence":
        rated = table.select(table.is_rated)
        rated_age = max(age * len(rated.action) // max(len(table.action), 1), 1)
        return cls(table, counts, rated, rated_age, played, has_changed)


def sharpness(actions: int, spread: float, evidence: Evidence) -> float:
    """`spread` is the standard deviation of a round's contribution to the objective."""
    return float(
        SHARPNESS * (actions * evidence.age) ** 0.5 / spread / (CHANGED_SOFTENING if evidence.has_changed else 1)
    )


def _rounds_to_come(problem: Problem, evidence: Evidence) -> float:
    return max(min((problem.budgets.horizon or np.inf) - evidence.played, MAX_LOOKAHEAD * max(evidence.age, 1000)), 0)


def optimism(problem: Problem, evidence: Evidence) -> Floats:
    """Shape (actions,)."""
    to_come = _rounds_to_come(problem, evidence)
    tried = np.bincount(evidence.table.action, evidence.counts * evidence.table.is_rated, problem.actions.count)
    log_ratio = np.log(np.maximum(to_come / (problem.actions.count * (tried + 1)), 1))
    return np.asarray(BASE_OPTIMISM + HORIZON_OPTIMISM * np.sqrt(log_ratio), np.float32)


def net_shares(problem: Problem, model: Model, table: Table, prices: Floats) -> Floats:
    """Shape (actions,): what is left of a success's reward after the costs that come only with a success.

    Hoping for more successes is worth only so much, as each would bring its bill.
    """
    ratios = model.cost_per_reward.copy()
    if sized := [quantity - 1 for quantity in model.on_success if quantity > REWARD]:
        sums = sums_by_action(problem, table, table.outcomes)
        ratios[:, sized] = (sums[:, 1:] / np.maximum(sums[:, :1], 1e-100))[:, sized]
    return np.maximum(1 - ratios @ prices, 0).astype(np.float32)


def exploring_share(problem: Problem, acting: float, evidence: Evidence) -> float:
    """The share of rounds for an action that is worth exploring, and would otherwise hardly be taken."""
    actions, to_come, age = problem.actions.count, _rounds_to_come(problem, evidence), evidence.age
    return float(min(EXPLORATION_RATE * (acting / (actions * age) * to_come / (to_come + age)) ** 0.5, 0.5 / actions))


def optimism_to_win(head: Head, logits: Floats, errors: Floats, gaps: Floats, share: float) -> Floats:
    """Shape (actions,): the optimism at which each action would win this share of the rounds, up to MAX_OPTIMISM.

    The arrays have the shape (actions, rounds). `gaps` is how far the action's mean reward is from winning the round.
    """
    winning = (head.amounts(logits) + gaps - head.low) / head.span[:, None]
    needed = (logit(np.clip(winning, 1e-9, 1)) - logits) / np.maximum(errors, 1e-9)
    enough = np.partition(needed, rank := int(share * logits.shape[1]), axis=1)[:, rank]
    return np.where(needed.min(axis=1) <= MAX_OPTIMISM, np.minimum(enough, MAX_OPTIMISM), 0).astype(np.float32)


def cost_doubt(problem: Problem, sample: Forecast, evidence: Evidence) -> Floats:
    """Shape (actions, resources): the share of each learned cost's forecast that is only the prior's guess.

    A loose max_cost would otherwise price an action out before it could show what it costs. So it is scored at what its
    rounds have been billed, while the budget is still planned by the forecast.
    """
    table, doubt = evidence.table, np.zeros_like(problem.costs.max)
    bills, is_held = table.outcomes[1 : 1 + len(table.held)], table.held > 0
    is_unknown = sums_by_action(problem, table, evidence.counts * (is_held & (bills > 0))) < KNOWN_COSTS
    if not is_unknown[sample.action, sample.resource].any():
        return doubt
    billed, held = (
        sums_by_action(problem, table, evidence.counts * is_held * amounts)[sample.action, sample.resource]
        for amounts in (bills, table.held)
    )
    seen = billed / np.maximum(held, 1e-300) * sample.held.mean(axis=1)
    unseen = np.maximum(1 - seen / np.maximum(sample.costs.mean(axis=1), 1e-300), 0)
    doubt[sample.action, sample.resource] = unseen * sample.held.any(axis=1)
    return np.asarray(doubt * is_unknown)


def floor_prices(problem: Problem, costs: Floats, gains: Floats, span: float, evidence: Evidence) -> Floats:
    """Shape (resources,): prices at which the most expensive action is charged a gain too small to tell from noise.

    No budget is then spent on such a gain. `costs` has the shape (actions, resources), and `gains` (rounds,): what each
    round added to the objective.
    """
    highest, budgets = costs.max(axis=0), problem.budgets
    # A budget that no policy could spend needs less guarding, and a small true gain is then worth having.
    at_stake = np.minimum(highest / np.maximum(budgets.rates, 1e-100), 1)
    if gains.any():
        rounds = len(gains) * (1 + _rounds_to_come(problem, evidence) / max(evidence.played, evidence.age))
        tie = at_stake * min(TIE_ERRORS * gains.std() / rounds**0.5, MAX_TIE_SHARE * np.abs(gains).mean())
    else:
        affordable = budgets.rates * max(budgets.volume, evidence.played) / np.maximum(highest, 1e-100)
        tie = span * np.minimum(MIN_SUCCESSES / np.maximum(affordable, 1e-100), MAX_TIE_SHARE**2)
    per_unit = 1 / np.where(budgets.can_bind & (highest > 0), highest, np.inf)
    return np.asarray(tie * per_unit / max((costs @ per_unit).max(), 1))
