"""Holds under reserve = "expected": a high quantile of what the open rounds will cost, in place of their worst case.

A cost between 0 and M with the mean m has a variance of at most m·M, as a rare click's has. So the open rounds' total
is taken as that of Poisson clicks, with the doubt about each m added, and its quantile by Cornish and Fisher.
Its allowance for skew goes by the largest M, so a few rounds of a far dearer action are better held at their worst. The
actions are therefore put in order of M and cut in two, wherever that gives the least: a pool, and the rest.
"""

import numpy as np
from scipy.special import ndtri

from satchel.contract.amounts import to_units
from satchel.core.guard import Needs
from satchel.core.ledger import Ledger
from satchel.core.timing import Timing
from satchel.learning.arrays import Floats
from satchel.learning.policy import CostEvidence
from satchel.learning.problem import Problem

# Near a budget's end the quantile is tested again and again, and any one miss is an overshoot.
TRIES = 4


def brought_up_to_date(evidence: CostEvidence, max_cost: Floats, timing: Timing) -> CostEvidence:
    """With its means raised as far as the open rounds are proving dearer."""
    usual = (evidence.mean / np.where(max_cost > 0, max_cost, np.inf)).max(axis=1, initial=0)
    return CostEvidence(np.minimum(timing.rise(usual)[:, None] * evidence.mean, max_cost), evidence.rounds)


def _quantiles(
    max_cost: Floats, evidence: CostEvidence, outstanding: Floats, unreported: Floats, risk: float
) -> tuple[Floats, Floats]:
    """By resource, the hold. By action and resource, the most that each further round adds to it."""
    z, order = -ndtri(risk / TRIES), np.argsort(max_cost, axis=0, kind="stable")

    def up_to_each_cut(amounts: Floats) -> Floats:
        return np.vstack([np.zeros(amounts.shape[1]), np.take_along_axis(amounts, order, 0).cumsum(axis=0)])

    counts, each = outstanding[:, None], evidence.mean * max_cost
    doubt = each / (evidence.rounds[:, None] + 1)
    variances = up_to_each_cut(counts * each + counts**2 * doubt)
    lumps = np.vstack([np.zeros(max_cost.shape[1]), np.take_along_axis(max_cost, order, 0)]) * ((z * z - 1) / 6 + 0.5)
    worst = up_to_each_cut(unreported[:, None] * max_cost)
    holds = up_to_each_cut(counts * evidence.mean) + z * np.sqrt(variances) + lumps + (worst[-1] - worst)
    cut = holds.argmin(axis=0)
    variance = variances[cut, np.arange(len(cut))]
    # The root of the first term only flattens, and that of the second never rises faster than √doubt.
    more = evidence.mean + z * (np.sqrt(variance + each) - np.sqrt(variance) + np.sqrt(doubt))
    is_pooled = order.argsort(axis=0) < cut
    return holds.min(axis=0), np.where(is_pooled, np.minimum(more, max_cost), max_cost)


def expected_holds(
    ledger: Ledger, problem: Problem, evidence: CostEvidence, outstanding: Floats, risk: float
) -> tuple[dict[str, int], Needs]:
    """What is reserved, and what each action needs. A round that has reported a cost keeps the rest of its hold."""
    holds, more = _quantiles(problem.max_cost, evidence, outstanding, np.array(ledger.unreported[:-1], float), risk)
    reserved, needs = dict(ledger.reserved), [dict(terms.needed) for terms in ledger.terms[:-1]]
    worst = dict.fromkeys(reserved, 0)
    for action, place in zip(problem.learned_action.tolist(), problem.learned_resource.tolist(), strict=True):
        resource = problem.resources[place]
        if most := ledger.terms[action].held.get(resource):
            worst[resource] += most * ledger.unreported[action]
            needs[action][resource] = min(to_units(float(more[action, place])) + 1, most)
    for resource, hold in zip(problem.resources, holds.tolist(), strict=True):
        reserved[resource] -= max(worst[resource] - to_units(hold), 0)
    return reserved, needs
