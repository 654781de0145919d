"""IPS, SNIPS and doubly robust estimates (Dudík, Langford and Li, 2011), from running sums.

A learner's log has rare rounds of great weight, and a sample that lacks them shows neither their share of the
value nor their variance. But weights must average 1. So each interval is widened for the weight that is missing,
and for one more round as heavy as the heaviest.
"""

from typing import NamedTuple

import numpy as np

from satchel.learning.arrays import Floats

Z = 1.959964
_ONE, _ACTING, _WEIGHT, _WEIGHTED, _ROBUST = range(5)


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Stretch(NamedTuple):
    """The first three are by round, and the rest quantities by rounds."""

    counts: Floats  # how many rounds each stands for
    acting: Floats  # the policy's chance of an action other than a no-op
    weights: Floats  # its chance of the logged action over the propensity; 0 for a no-op, whose outcome is known
    outcomes: Floats
    forecasts: Floats  # for the logged action, by a model that has not seen the round
    expected: Floats  # by the same model, under the policy


class Sums:
    def __init__(self, quantities: int) -> None:
        self._sums, self._products = np.zeros((quantities, 5)), np.zeros((quantities, 5, 5))
        self._moments = np.zeros((3, quantities))  # of the outcomes, their squares, and the model's squared errors
        self._acted = self._heaviest = 0.0
        self._lowest = np.zeros(quantities)

    def add(self, stretch: Stretch, acted: Floats) -> None:
        counts, acting, weights, outcomes, forecasts, expected = stretch
        robust = expected + weights * (outcomes - forecasts)
        terms = np.stack(np.broadcast_arrays(1.0, acting, weights, weights * outcomes, robust), axis=1) * counts
        self._sums += terms.sum(axis=2)
        self._products += terms @ terms.transpose(0, 2, 1)
        self._moments += np.array([outcomes, outcomes**2, (outcomes - forecasts) ** 2]) @ (counts * acted)
        self._acted += float(counts @ acted)
        self._heaviest = max(self._heaviest, float((weights * counts).max()))
        self._lowest = np.minimum(self._lowest, outcomes.min(axis=1))

    @property
    def rounds(self) -> float:
        return float(self._sums[0, _ONE])

    @property
    def effective_rounds(self) -> float:
        """Kish's effective sample size."""
        return float(self._sums[0, _WEIGHT] ** 2 / max(self._products[0, _WEIGHT, _WEIGHT], 1e-300))

    @property
    def effective_rewards(self) -> float:
        return float(self._sums[0, _WEIGHTED] ** 2 / max(self._products[0, _WEIGHTED, _WEIGHTED], 1e-300))

    def mean_weight(self) -> Estimate:
        """It is 1 where the propensities are true and the log covers the policy."""
        acting = self._sums[0, _ACTING] / self.rounds
        if not acting:
            return Estimate(1, 1, 1)
        mean, error = self._sums[0, _WEIGHT] / self.rounds / acting, self._variance(0, {_WEIGHT: 1, _ACTING: -1}) ** 0.5
        return Estimate(mean, mean - Z * error / acting, mean + Z * error / acting)

    def logged(self, quantity: int) -> float:
        return float(self._moments[0, quantity] / self.rounds)

    def estimates(self, quantity: int) -> dict[str, Estimate]:
        _, acting, weight, weighted, robust = self._sums[quantity] / self.rounds
        mean, square, error = self._moments[:, quantity] / max(self._acted, 1)
        unseen = max(acting - weight, 0) ** 2 + (self._heaviest / self.rounds) ** 2
        ratio, scale = (weighted / weight, acting / weight) if weight else (0, 0)
        normalised = {_WEIGHTED: scale, _WEIGHT: -scale * ratio, _ACTING: ratio}
        found = {
            "ips": (weighted, self._variance(quantity, {_WEIGHTED: 1}) + unseen * square),
            "snips": (acting * ratio, self._variance(quantity, normalised) + unseen * max(square - mean**2, 0)),
            "dr": (robust, self._variance(quantity, {_ROBUST: 1}) + unseen * error),
        }
        estimates = {}
        for name, (value, variance) in found.items():
            floor = min(value, 0) if self._lowest[quantity] == 0 else -np.inf
            reach = Z * variance**0.5
            estimates[name] = Estimate(float(value), float(max(value - reach, floor)), float(value + reach))
        return estimates

    def _variance(self, quantity: int, mix: dict[int, float]) -> float:
        """Of the mean of a weighted sum of the terms."""
        vector = np.zeros(5)
        vector[list(mix)] = list(mix.values())
        vector[_ONE] = -(vector @ self._sums[quantity]) / self.rounds
        return max(float(vector @ self._products[quantity] @ vector), 0) / self.rounds / max(self.rounds - 1, 1)
