"""A campaign's objective and constraints, on the vector of a round's reward, costs and values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.contract.campaign.goals import REWARD
from satchel.contract.campaign.plugins import resolve
from satchel.learning.arrays import Bools, Floats
from satchel.learning.problem.objectives import ConcaveFunction, Custom, Distance, MaxMin, SumOfLogs, Tangents


class RunProgress(NamedTuple):
    """The run's mean will be `past + share · y`, if the rounds to come have the mean y."""

    past: Floats | float = 0.0
    share: float = 1.0


FROM_SCRATCH = RunProgress()


class Goal:
    """The constraints are `rows · mean <= bounds`. `sizes` is the most that each quantity can be, either way."""

    def __init__(self, campaign: Campaign) -> None:
        self.names = campaign.quantities
        costs = [action.cost | action.max_cost for action in campaign.actions.values()]
        ranges = [(campaign.min_reward, campaign.max_reward)]
        ranges += [(0, max(amounts.get(resource, 0) for amounts in costs) or 1) for resource in campaign.limits]
        lowest, highest = np.array([*ranges, *campaign.values.values()], float).T
        self.lowest, self.highest = np.minimum(lowest, 0), np.maximum(highest, 0)  # none gives 0
        self.sizes: Floats = np.maximum(-self.lowest, self.highest)
        self.is_reward = campaign.objective is None
        self.is_plain = self.is_reward and not campaign.constraints
        self.objective = self._objective(campaign)

        sides = [
            (number, sign * self._vector(constraint.of), sign * bound)
            for number, constraint in enumerate(campaign.constraints)
            for sign, bound in ((-1, constraint.at_least), (1, constraint.at_most))
            if bound is not None
        ]
        self._owners, self._constraint_names = np.array([side[0] for side in sides]), campaign.constraint_names
        self.rows: Floats = np.array([side[1] for side in sides]).reshape(-1, len(self.names))
        self.bounds: Floats = np.array([side[2] for side in sides], float)
        # Quantities that constraints only ever want less of.
        self.capped: Bools = (self.rows.max(axis=0, initial=0) > 0) & (self.rows.min(axis=0, initial=0) == 0)

    def _vector(self, weights: Mapping[str, float]) -> Floats:
        vector = np.zeros(len(self.names))
        vector[[self.names.index(name) for name in weights]] = list(weights.values())
        return vector

    def _objective(self, campaign: Campaign) -> ConcaveFunction:
        wanted = campaign.objective
        if wanted is None or wanted.kind == "max_min":
            return MaxMin(self._vector(wanted.of if wanted else {REWARD: 1}))
        if wanted.kind == "log":
            return SumOfLogs(self._vector(wanted.of), self.sizes)
        if wanted.kind == "distance":
            return Distance(self._vector(wanted.target), self._vector(dict.fromkeys(wanted.target, 1)))
        places = {name: self.names.index(name) for name in wanted.of}
        custom = Custom(resolve(wanted.function or "", "objective.function"), places, self.lowest, self.highest)
        try:
            means = [self.lowest + share * (self.highest - self.lowest) for share in (0, 0.2, 0.5, 0.9, 1)]
            tangents = [custom.tangents(mean) for mean in means]
        except Exception as error:  # better now than in the middle of a batch
            raise CampaignError(
                f"objective.function: {wanted.function} must take the means by name, and return its value and "
                f"a slope by name ({type(error).__name__}: {error})"
            ) from error
        for mean, own in zip(means[1:-1], tangents[1:-1], strict=True):
            if min(other.lowest(mean) for other in tangents) < own.lowest(mean) - 1e-6 * (1 + abs(own.lowest(mean))):
                raise CampaignError(
                    f"objective.function: {wanted.function} is not concave, or its slopes are not its own"
                )
        return custom

    def value(self, mean: Floats) -> float:
        return self.objective.tangents(mean).lowest(mean)

    def tangents(self, mean: Floats, standing: RunProgress = FROM_SCRATCH) -> Tangents:
        """Of what the rounds to come add to the run's objective, per round, as a function of their `mean`."""
        past = standing.past + np.zeros(len(mean))
        heights, slopes = self.objective.tangents(past + standing.share * mean)
        return Tangents((heights + slopes @ past) / standing.share, slopes)

    def remaining_bounds(self, standing: RunProgress) -> Floats:
        """What the rounds to come must keep to, so that the whole run keeps to `bounds`."""
        return (self.bounds - self.rows @ (standing.past + np.zeros(len(self.names)))) / standing.share

    def slack(self, mean: Floats) -> dict[str, float]:
        """By constraint: the distance to its nearer bound, negative where it is broken."""
        room = self.bounds - self.rows @ mean
        return {name: float(room[self._owners == number].min()) for number, name in enumerate(self._constraint_names)}

    def scales(self, usual: Floats) -> Floats:
        """By bound: what a miss is measured against. `usual` is each quantity's real size, not its range."""
        declared = np.abs(self.rows) @ self.sizes
        return np.asarray(np.max([np.abs(self.rows) @ usual, np.abs(self.bounds), 1e-6 * declared], axis=0))

    def is_missed(self, mean: Floats, usual: Floats) -> bool:
        """By more than a solver's own tolerance."""
        return bool((self.rows @ mean - self.bounds > 0.005 * self.scales(usual)).any())
