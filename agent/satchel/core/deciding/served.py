"""A policy as a shard serves it. After an edit, the campaign may have actions or resources that are new to it."""

import math
from functools import cached_property

import numpy as np

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.definition import Campaign
from satchel.learning.arrays import Bools, Floats
from satchel.learning.policy import Duals, Policy
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Offers


class ServedPolicy:
    """`problem` has only the policy's own actions and resources. `indices` places its actions in the campaign."""

    def __init__(self, campaign: Campaign, whole: Problem, policy: Policy) -> None:
        self.policy, self.number = policy, policy.number
        self.indices: list[int] | slice = slice(None)
        self.problem = self.whole = whole
        if policy.actions != whole.actions.names or policy.resources != whole.resources:
            own: dict[str, object] = {
                "budgets": {name: campaign.resources.get(name, MAX_AMOUNT) for name in policy.resources},
                "limits": {name: each for name, each in campaign.limits.items() if each.resource in policy.resources},
            }
            if policy.actions != whole.actions.names:
                self.indices = [whole.actions.index[name] for name in policy.actions]
                own["actions"] = {name: campaign.actions[name] for name in policy.actions}
            self.problem = Problem(campaign.model_copy(update=own))
        policy.prepare(self.problem)


class ServedAppraisal:
    """The policy's view of a table of offers, of which only those in `offered` can be taken."""

    def __init__(self, served: ServedPolicy, offers: Offers, offered: Bools, duals: Duals) -> None:
        self._served, self._shape, self._own = served, offered.shape, None
        self._costs: dict[str, Floats] = {}
        self.must_act, self.resources, self._duals = served.problem.must_act, served.problem.resources, duals
        if duals.is_solved and np.count_nonzero(offered[served.indices]):
            own = offers if served.problem is served.whole else served.problem.actions.offers(offers.contexts)
            with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
                self._own = served.policy.appraise(served.problem, own, duals)

    def _widened(self, own: Floats | None) -> Floats:
        table = np.zeros(self._shape)
        if own is not None:
            is_finite = math.isfinite(own.sum())  # far quicker than the replacement
            table[self._served.indices] = own if is_finite else np.nan_to_num(own, posinf=0, neginf=0)
        return table

    @cached_property
    def gains(self) -> Floats | None:
        """Shape (rows, rounds): the score at the campaign-wide prices. None if the policy has no scores."""
        return None if self._own is None or self._own.scores is None else self._widened(self._own.scores)

    @cached_property
    def rewards(self) -> Floats | None:
        return None if self._own is None or self._own.rewards is None else self._widened(self._own.rewards)

    @cached_property
    def charges(self) -> Floats:
        """Shape (rows, rounds): the forecast costs and the holds, at the campaign-wide prices."""
        total = np.zeros(self._shape)
        for place, resource in enumerate(self.resources):
            if self._own is not None:
                total += self._duals.prices[place] * self.costs(resource)
                total += self._duals.hold_prices[place] * self._widened(self._own.holds(place))
        return total

    def costs(self, resource: str) -> Floats:
        """Shape (rows, rounds): the forecast cost, or 0 where the policy has none."""
        if resource not in self._costs:
            resources = self._served.problem.resources
            own = self._own.costs(resources.index(resource)) if self._own and resource in resources else None
            self._costs[resource] = self._widened(own)
        return self._costs[resource]

    def probabilities(self, rounds: slice, allowed: Bools, charges: Floats | None = None) -> Floats:
        """Shape (actions + 1, the given rounds), with none last."""
        indices = self._served.indices
        if self._own is None or not np.count_nonzero(own_allowed := allowed[indices]):
            return self._without_policy(allowed)
        with np.errstate(invalid="ignore"):
            probabilities = self._own.probabilities(rounds, own_allowed, None if charges is None else charges[indices])
        if not isinstance(indices, slice):
            own, probabilities = probabilities, np.zeros((len(allowed) + 1, allowed.shape[1]))
            probabilities[indices], probabilities[-1] = own[:-1], own[-1]
        # A draw from NaN would ignore the masks, and so the budgets.
        if not math.isfinite(probabilities.sum()) or self.must_act:
            failed = ~np.isfinite(probabilities.sum(axis=0)) | (probabilities[-1] == 1)
            probabilities[:, failed] = self._without_policy(allowed[:, failed])
        return probabilities

    def _without_policy(self, allowed: Bools) -> Floats:
        """none, or under must_act any action that is allowed."""
        acting = allowed & self.must_act
        weights = np.vstack([acting, ~acting.any(axis=0)])
        return np.asarray(weights / weights.sum(axis=0))
