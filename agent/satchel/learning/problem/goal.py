"""A campaign's objective and constraints, on the vector of a round's reward, costs and values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.contract.campaign.goals import FLOOR, REWARD
from satchel.contract.campaign.plugins import resolve
from satchel.contract.events import Lift
from satchel.learning.arrays import Bools, Floats
from satchel.learning.problem.objectives import ConcaveFunction, Custom, Distance, MaxMin, SumOfLogs, Tangents

MISSED_SHARE = 0.005  # of its size: a bound that is missed by less is within a solver's tolerance


class RunProgress(NamedTuple):
    """The run's mean will be `past + share · y`, if the rounds to come have the mean y."""

    past: Floats | float = 0.0
    share: float = 1.0
    baseline: float | None = None  # the baseline group's mean reward, once it has one


FROM_SCRATCH = RunProgress()


class Goal:
    """The objective and the constraints of a campaign.

    The quantities are the reward, then each resource's cost, then each value. A `mean` has the shape (quantities,).
    The constraints are `rows · mean <= bounds`, with one row for each at_least and each at_most.
    """

    def __init__(self, campaign: Campaign) -> None:
        self.names = campaign.quantities
        costs = [action.cost | action.max_cost for action in campaign.actions.values()]
        ranges = [(campaign.min_reward, campaign.max_reward)]
        ranges += [
            (0, max(amounts.get(resource, 0) for amounts in [{}, *costs]) or 1) for resource in campaign.resources
        ]
        lowest, highest = np.array([*ranges, *campaign.values.values()], float).T
        self.lowest, self.highest = np.minimum(lowest, 0), np.maximum(highest, 0)  # none gives 0
        self.sizes: Floats = np.maximum(-self.lowest, self.highest)  # each quantity's largest magnitude
        # Under min_cost, actions are scored by their reward too. `thrift` has each resource's weight in the cost.
        self.least_cost = campaign.objective if campaign.is_least_cost else None
        self.thrift = self._vector(self.least_cost.of if self.least_cost else {})[1 : 1 + len(campaign.resources)]
        self.is_reward = campaign.objective is None or self.least_cost is not None
        baseline, actions = campaign.rollout and campaign.rollout.baseline, list(campaign.indexed_actions)
        self._baseline = actions.index(baseline) if baseline in actions else None
        self.is_plain = self.is_reward and not campaign.constraints
        self.objective = self._objective(campaign)

        sides = [
            (number, sign * self._vector(constraint.of), sign * bound)
            for number, constraint in enumerate(campaign.constraints)
            for sign, bound in ((-1, constraint.at_least), (1, constraint.at_most))
            if bound is not None
        ]
        self._constraint_of_row = np.array([side[0] for side in sides])
        self._constraint_names = campaign.constraint_names
        self.rows: Floats = np.array([side[1] for side in sides]).reshape(-1, len(self.names))  # (bounds, quantities)
        self.bounds: Floats = np.array([side[2] for side in sides], float)
        # Shape (quantities,): whether constraints limit the quantity from above, and never from below.
        self.capped: Bools = (self.rows.max(axis=0, initial=0) > 0) & (self.rows.min(axis=0, initial=0) == 0)

    def _vector(self, weights: Mapping[str, float]) -> Floats:
        vector = np.zeros(len(self.names))
        vector[[self.names.index(name) for name in weights]] = list(weights.values())
        return vector

    def _objective(self, campaign: Campaign) -> ConcaveFunction:
        objective = None if self.is_reward else campaign.objective
        if objective is None or objective.kind == "max_min":
            return MaxMin(self._vector(objective.of if objective else {REWARD: 1}))
        if objective.kind == "log":
            return SumOfLogs(self._vector(objective.of), self.sizes)
        if objective.kind == "distance":
            return Distance(self._vector(objective.target), self._vector(dict.fromkeys(objective.target, 1)))
        indices = {name: self.names.index(name) for name in objective.of}
        custom = Custom(resolve(objective.function or "", "objective.function"), indices, self.lowest, self.highest)
        try:
            means = [self.lowest + share * (self.highest - self.lowest) for share in (0, 0.2, 0.5, 0.9, 1)]
            tangents = [custom.tangents(mean) for mean in means]
        except Exception as error:  # fail at startup, and not in the middle of a batch
            raise CampaignError(
                f"objective.function: {objective.function} must take the means by name, and return its value and "
                f"a slope by name ({type(error).__name__}: {error})"
            ) from error
        for mean, tangent in zip(means[1:-1], tangents[1:-1], strict=True):
            if min(other.min_at(mean) for other in tangents) < tangent.min_at(mean) - 1e-6 * (
                1 + abs(tangent.min_at(mean))
            ):
                raise CampaignError(
                    f"objective.function: {objective.function} is not concave, or its slopes are not its own"
                )
        return custom

    @property
    def span(self) -> float:
        """About how far one round can move the objective."""
        return float(np.abs(self.tangents(self.highest / 2).slopes).mean(axis=0) @ (self.highest - self.lowest)) or 1

    def value(self, mean: Floats) -> float:
        if self.least_cost:
            return 0.0 - float(self.thrift @ mean[1 : 1 + len(self.thrift)])
        return self.objective.tangents(mean).min_at(mean)

    def tangents(self, mean: Floats, progress: RunProgress = FROM_SCRATCH) -> Tangents:
        """Tangents of what each remaining round adds to the run's objective, as a function of those rounds' mean."""
        past = progress.past + np.zeros(len(mean))
        heights, slopes = self.objective.tangents(past + progress.share * mean)
        return Tangents((heights + slopes @ past) / progress.share, slopes)

    def slopes(self, outcomes: Floats, acting: float = 1.0) -> Floats:
        """Shape (quantities,): the objective's gradient, where this share of the rounds have such `outcomes`."""
        mean = np.zeros(len(outcomes)) if self.is_reward else acting * outcomes.sum(axis=1) / max(outcomes.shape[1], 1)
        return np.asarray(self.tangents(mean).slopes.mean(axis=0))

    def remaining_bounds(self, progress: RunProgress) -> Floats:
        """What the rounds to come must keep to, so that the whole run keeps to `bounds`."""
        return (self.bounds - self.rows @ (progress.past + np.zeros(len(self.names)))) / progress.share

    def remaining_reward(self, progress: RunProgress, rewards: Floats, allowed: Bools) -> float:
        """The same for min_cost. Forecast `rewards`, of shape (actions, rounds), stand in for an unseen baseline."""
        assert self.least_cost
        guess = float(
            rewards[self._baseline].mean() if self._baseline is not None else rewards.sum() / max(allowed.sum(), 1)
        )
        least = self.least_cost.least_reward(guess if progress.baseline is None else progress.baseline)
        return (least - float(np.ravel(progress.past)[0])) / progress.share

    def slack(self, mean: Floats, lift: Lift | None = None) -> dict[str, float]:
        """By constraint: the distance to its nearer bound, negative where it is broken. `lift` is the reward's."""
        slacks, floor = self.bounds - self.rows @ mean, {}
        if self.least_cost and not self.least_cost.is_relative:
            floor[FLOOR] = float(mean[0]) - self.least_cost.least_reward(0)
        elif self.least_cost and lift and lift.satchel is not None and lift.baseline is not None:
            floor[FLOOR] = lift.satchel - self.least_cost.least_reward(lift.baseline)
        return floor | {
            name: float(slacks[self._constraint_of_row == number].min())
            for number, name in enumerate(self._constraint_names)
        }

    def scales(self, usual: Floats) -> Floats:
        """Shape (bounds,): the size against which a violation of each bound is measured.

        `usual` is each quantity's typical size, which may be far below its declared range.
        """
        declared = np.abs(self.rows) @ self.sizes
        return np.asarray(np.max([np.abs(self.rows) @ usual, np.abs(self.bounds), 1e-6 * declared], axis=0))

    def is_missed(self, mean: Floats, usual: Floats) -> bool:
        """Whether a constraint is violated by more than a solver's tolerance."""
        return bool((self.rows @ mean - self.bounds > MISSED_SHARE * self.scales(usual)).any())
