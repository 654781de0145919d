"""Off-policy estimates from running sums: IPS, SNIPS and doubly robust (Dudík, Langford and Li, 2011).

IPS is inverse propensity scoring, and SNIPS is its self-normalised variant.

A learner's log has rare rounds with a very large importance weight. A sample that lacks them shows neither their
share of the value nor their variance. The weights must average 1, however, so each interval is widened for the
weight that is missing, and for one more round with the largest weight seen.
"""

from typing import NamedTuple

import numpy as np

from satchel.learning.arrays import Floats

Z = 1.959964  # the normal quantile for a 95% interval
# The terms that are summed for each round: 1, acting, weight, weight × outcome, and the doubly robust term.
_ONE, _ACTING, _WEIGHT, _WEIGHTED, _ROBUST = range(5)


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Chunk(NamedTuple):
    """Consecutive rounds of a log. The target policy is the one being evaluated.

    A no-op has a known outcome of 0, so its importance weight is set to 0.
    """

    counts: Floats  # (rounds,): how many rounds each stands for
    acting: Floats  # (rounds,): the target policy's probability of any action but a no-op
    weights: Floats  # (rounds,): its probability of the logged action, divided by the propensity
    outcomes: Floats  # (quantities, rounds)
    forecasts: Floats  # (quantities, rounds): for the logged action, by a model that has not seen the round
    expected: Floats  # (quantities, rounds): the same model's forecast for the target policy
    acted: Floats  # (rounds,): 0 where the logged action is a no-op, and 1 elsewhere

    def of_rewards(self, ratings: Floats) -> "Chunk":
        """Only the first quantity. `ratings` is 0 for an unrated round, and otherwise 1 over its chance of a rating."""
        rewards = self.outcomes[:1], self.forecasts[:1], self.expected[:1]
        return Chunk(self.counts, self.acting, self.weights * ratings, *rewards, self.acted * ratings)


class EstimatorSums:
    def __init__(self, quantities: int) -> None:
        self._sums = np.zeros((quantities, 5))  # (quantities, terms)
        self._products = np.zeros((quantities, 5, 5))  # (quantities, terms, terms)
        self._moments = np.zeros((3, quantities))  # sums of the outcomes, their squares, and the squared residuals
        self._acted = 0.0
        self._max_weight = 0.0
        self._min_outcomes = np.zeros(quantities)

    def add(self, chunk: Chunk) -> None:
        counts, acting, weights, outcomes, forecasts, expected, acted = chunk
        robust = expected + weights * (outcomes - forecasts)
        terms = np.stack(np.broadcast_arrays(1.0, acting, weights, weights * outcomes, robust), axis=1) * counts
        self._sums += terms.sum(axis=2)
        self._products += terms @ terms.transpose(0, 2, 1)
        self._moments += np.array([outcomes, outcomes**2, (outcomes - forecasts) ** 2]) @ (counts * acted)
        self._acted += float(counts @ acted)
        self._max_weight = max(self._max_weight, float((weights * counts).max()))
        self._min_outcomes = np.minimum(self._min_outcomes, outcomes.min(axis=1))

    @property
    def rounds(self) -> float:
        return float(self._sums[0, _ONE])

    @property
    def has_acted(self) -> bool:
        """Whether the target policy ever does more than a no-op. If not, the estimates are exact."""
        return bool(self._sums[0, _ACTING])

    @property
    def effective_rounds(self) -> float:
        """Kish's effective sample size."""
        return float(self._sums[0, _WEIGHT] ** 2 / max(self._products[0, _WEIGHT, _WEIGHT], 1e-300))

    @property
    def effective_rewards(self) -> float:
        """The effective sample size of the weighted rewards: roughly, how many rewards the estimates rest on."""
        return float(self._sums[0, _WEIGHTED] ** 2 / max(self._products[0, _WEIGHTED, _WEIGHTED], 1e-300))

    def mean_weight(self) -> Estimate:
        """The mean importance weight. It is 1 if the propensities are true and the log covers the target policy."""
        acting = self._sums[0, _ACTING] / self.rounds
        if not acting:
            return Estimate(1, 1, 1)
        mean = self._sums[0, _WEIGHT] / self.rounds / acting
        error = self._variance(0, {_WEIGHT: 1, _ACTING: -1}) ** 0.5
        return Estimate(mean, mean - Z * error / acting, mean + Z * error / acting)

    def logged(self, quantity: int) -> float:
        return float(self._moments[0, quantity] / self.rounds)

    def estimates(self, quantity: int) -> dict[str, Estimate]:
        _, acting, weight, weighted, robust = self._sums[quantity] / self.rounds
        mean, mean_square, squared_error = self._moments[:, quantity] / max(self._acted, 1)
        unseen = max(acting - weight, 0) ** 2 + (self._max_weight / self.rounds) ** 2
        ratio, scale = (weighted / weight, acting / weight) if weight else (0, 0)
        # SNIPS is a ratio, so its variance comes from a linear approximation (the delta method).
        normalised = {_WEIGHTED: scale, _WEIGHT: -scale * ratio, _ACTING: ratio}
        values_and_variances = {
            "ips": (weighted, self._variance(quantity, {_WEIGHTED: 1}) + unseen * mean_square),
            "snips": (acting * ratio, self._variance(quantity, normalised) + unseen * max(mean_square - mean**2, 0)),
            "dr": (robust, self._variance(quantity, {_ROBUST: 1}) + unseen * squared_error),
        }
        estimates = {}
        for name, (value, variance) in values_and_variances.items():
            floor = min(value, 0) if self._min_outcomes[quantity] == 0 else -np.inf
            half_width = Z * variance**0.5
            estimates[name] = Estimate(float(value), float(max(value - half_width, floor)), float(value + half_width))
        return estimates

    def _variance(self, quantity: int, coefficients: dict[int, float]) -> float:
        """The variance of the mean of a linear combination of the terms."""
        vector = np.zeros(5)
        vector[list(coefficients)] = list(coefficients.values())
        vector[_ONE] = -(vector @ self._sums[quantity]) / self.rounds
        return max(float(vector @ self._products[quantity] @ vector), 0) / self.rounds / max(self.rounds - 1, 1)
