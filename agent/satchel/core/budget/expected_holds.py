"""Holds under reserve = "expected": a high quantile of what the open rounds will cost, in place of their worst case.

A cost between 0 and M with the mean m has a variance of at most m·M, which is the variance of a rare click. So the open
rounds' total is modelled as Poisson clicks, plus the standard error of each m. Its quantile comes from the
Cornish-Fisher expansion.

That expansion's term for skew grows with the largest M, so a few rounds of a far more expensive action are better held
at their max_cost. The actions are therefore sorted by M and cut in two, wherever that gives the smallest hold: the
cheaper ones are pooled, and the rest are held at their worst.
"""

import numpy as np
from scipy.special import ndtri

from satchel.contract.amounts import to_units
from satchel.core.budget.cost_delays import CostDelayModel
from satchel.core.budget.guard import Needs
from satchel.core.budget.ledger import Ledger
from satchel.learning.arrays import Floats
from satchel.learning.policy import CostEvidence
from satchel.learning.problem.definition import Problem

# Near a budget's end the quantile is tested again and again, and any one miss is an overshoot.
TESTS_OF_THE_QUANTILE = 4


def raised_by_recent_bills(evidence: CostEvidence, max_cost: Floats, delays: CostDelayModel) -> CostEvidence:
    """The evidence, with its means raised as far as the open rounds are proving more expensive."""
    usual = (evidence.mean / np.where(max_cost > 0, max_cost, np.inf)).max(axis=1, initial=0)
    return CostEvidence(np.minimum(delays.cost_rise(usual)[:, None] * evidence.mean, max_cost), evidence.rounds)


def _quantiles(
    max_cost: Floats, evidence: CostEvidence, unbilled: Floats, unreported: Floats, risk: float
) -> tuple[Floats, Floats]:
    """The hold, shaped (resources,), and the most that one more round adds to it, shaped (actions, resources)."""
    z, order = -ndtri(risk / TESTS_OF_THE_QUANTILE), np.argsort(max_cost, axis=0, kind="stable")

    def up_to_each_cut(amounts: Floats) -> Floats:
        return np.vstack([np.zeros(amounts.shape[1]), np.take_along_axis(amounts, order, 0).cumsum(axis=0)])

    counts, each = unbilled[:, None], evidence.mean * max_cost
    variance_of_mean = each / (evidence.rounds[:, None] + 1)
    variances = up_to_each_cut(counts * each + counts**2 * variance_of_mean)
    skew = np.vstack([np.zeros(max_cost.shape[1]), np.take_along_axis(max_cost, order, 0)]) * ((z * z - 1) / 6 + 0.5)
    worst = up_to_each_cut(unreported[:, None] * max_cost)
    holds = up_to_each_cut(counts * evidence.mean) + z * np.sqrt(variances) + skew + (worst[-1] - worst)
    cut = holds.argmin(axis=0)
    variance = variances[cut, np.arange(len(cut))]
    # An upper bound: each further round adds less to the first root, and at most √variance_of_mean to the second.
    more = evidence.mean + z * (np.sqrt(variance + each) - np.sqrt(variance) + np.sqrt(variance_of_mean))
    is_pooled = order.argsort(axis=0) < cut
    return holds.min(axis=0), np.where(is_pooled, np.minimum(more, max_cost), max_cost)


def expected_holds(
    ledger: Ledger, problem: Problem, evidence: CostEvidence, unbilled: Floats, risk: float
) -> tuple[dict[str, int], Needs]:
    """What is reserved, and what each action needs. A round that has reported a cost keeps the rest of its hold."""
    holds, more = _quantiles(problem.costs.max, evidence, unbilled, np.array(ledger.unreported[:-1], float), risk)
    reserved, needs = dict(ledger.reserved), [dict(terms.needed) for terms in ledger.terms[:-1]]
    worst = dict.fromkeys(reserved, 0)
    for action, place in zip(
        problem.costs.learned_action.tolist(), problem.costs.learned_resource.tolist(), strict=True
    ):
        resource = problem.resources[place]
        if most := ledger.terms[action].held.get(resource):
            worst[resource] += most * ledger.unreported[action]
            needs[action][resource] = min(to_units(float(more[action, place])) + 1, most)
    for resource, hold in zip(problem.resources, holds.tolist(), strict=True):
        reserved[resource] -= max(worst[resource] - to_units(hold), 0)
    return reserved, needs
