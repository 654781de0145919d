"""A policy as a shard serves it. After an edit, the campaign may have actions or resources that are new to it."""

import math
from collections.abc import Sequence
from functools import cached_property
from operator import mul

import numpy as np

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.definition import Campaign
from satchel.core.deciding.sampling import unpacked
from satchel.learning.arrays import Bools, Floats
from satchel.learning.policy import Appraisal, Duals, Policy
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Mask, Offers, mask_table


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
        self.places = {resource: place for place, resource in enumerate(self.problem.resources)}

    @np.errstate(invalid="ignore")  # some BLAS kernels raise it for no reason
    def appraise(self, offers: Offers, duals: Duals) -> Appraisal:
        own = offers if self.problem is self.whole else self.problem.actions.offers(offers.contexts)
        return self.policy.appraise(self.problem, own, duals)


class ServedAppraisal:
    """The policy's view of a table of offers, of which only those in `choices` can be taken.

    A method that ends in `_in` is about one round, and has a list by row where the others have an array.
    """

    def __init__(self, served: ServedPolicy, offers: Offers, choices: list[Mask], duals: Duals) -> None:
        self._served, self._shape, self._own, self._duals = served, (offers.rows, len(choices)), None, duals
        problem = served.problem
        self.must_act, self.resources = problem.must_act, problem.resources
        if duals.is_solved and 1 in b"".join(choices):
            self._own = served.appraise(offers, duals)

    @property
    def turns(self) -> float:
        """The forecasts are for this many rounds, on average."""
        return self._served.policy.turns

    def _widened(self, own: Floats | None) -> Floats:
        if own is not None and not math.isfinite(own.sum()):  # far quicker than the replacement
            own = np.nan_to_num(own, posinf=0, neginf=0)
        if own is not None and own.shape == self._shape and isinstance(self._served.indices, slice):
            return own
        table = np.zeros(self._shape)
        if own is not None:
            table[self._served.indices] = own
        return table

    @property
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
        place = self._served.places.get(resource)
        return self._widened(self._own.costs(place) if self._own and place is not None else None)

    def gains_in(self, column: int) -> list[float] | None:
        own = self._own.scores_in(column) if self._own else None
        return None if own is None else self._widened_list(own)

    def costs_in(self, resource: str, column: int) -> list[float]:
        if self._own is None or (place := self._served.places.get(resource)) is None:
            return [0.0] * self._shape[0]
        return self._widened_list(self._own.costs_in(place, column))

    def _widened_list(self, own: list[float]) -> list[float]:
        if isinstance(self._served.indices, slice) and math.isfinite(sum(own)):
            return own
        table = np.zeros(self._shape[0])
        table[self._served.indices] = np.nan_to_num(own, posinf=0, neginf=0)
        return list(table.tolist())

    def expected_costs(self, columns: list[int], probabilities: list[bytes]) -> dict[str, list[float]]:
        """By resource, for each of these rounds, given their packed probabilities."""
        if len(columns) == 1:
            own = unpacked(probabilities[0])[:-1]
            return {name: [sum(map(mul, own, self.costs_in(name, columns[0])))] for name in self.resources}
        width, places = 8 * self._shape[0], np.array(columns)
        if len(flat := b"".join(probabilities)) < (width + 8) * len(columns):  # some rounds have fewer rows
            flat = b"".join([each[:-8].ljust(width + 8, b"\0") for each in probabilities])
        table = np.frombuffer(flat, "<f8").reshape(len(columns), -1).T[:-1]
        return {name: (table * self.costs(name).take(places, 1)).sum(axis=0).tolist() for name in self.resources}

    def probabilities_in(self, column: int, allowed: Mask, charges: Sequence[float] | None) -> list[float]:
        if 1 not in allowed:
            return [0.0] * len(allowed) + [1.0]
        if self._own is not None and isinstance(self._served.indices, slice):
            own = self._own.probabilities_in(column, allowed, charges)
            if own is not None and math.isfinite(sum(own)):
                return own
        table, priced = mask_table([allowed], self._shape[0]), None if charges is None else np.array(charges)[:, None]
        padded = self.probabilities(slice(column, column + 1), table, priced)[:, 0].tolist()
        return [*padded[: len(allowed)], padded[-1]]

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
