"""Concave functions of the mean outcome. A solver sees one only through its tangents, whose minimum bounds it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from satchel.learning.arrays import Floats

LOG_FLOOR = 1e-4  # below this share of a quantity's size, the log continues as its tangent and so stays finite


class Tangents(NamedTuple):
    """The planes y ↦ height + slope·y."""

    heights: Floats  # (planes,)
    slopes: Floats  # (planes, quantities)

    def min_at(self, mean: Floats) -> float:
        return float((self.heights + self.slopes @ mean).min())


def stacked(parts: Sequence[Tangents]) -> Tangents:
    return Tangents(np.concatenate([part.heights for part in parts]), np.vstack([part.slopes for part in parts]))


class ConcaveFunction(Protocol):
    def tangents(self, mean: Floats) -> Tangents:
        """Planes that are nowhere below the function, of which one touches it at `mean`."""


def _touching(mean: Floats, value: float, slope: Floats) -> Tangents:
    return Tangents(np.array([value - slope @ mean]), slope[None])


class MaxMin:
    """The smallest of some weighted means. With one name, it is that mean."""

    def __init__(self, weights: Floats) -> None:
        self._planes = Tangents(np.zeros(np.count_nonzero(weights)), np.diag(weights)[weights != 0])

    def tangents(self, mean: Floats) -> Tangents:
        return self._planes


class SumOfLogs:
    """Proportional fairness."""

    def __init__(self, weights: Floats, sizes: Floats) -> None:
        self._weights, self._floors = weights, LOG_FLOOR * sizes

    def tangents(self, mean: Floats) -> Tangents:
        point = np.maximum(mean, self._floors)
        return _touching(point, float(self._weights @ np.log(point)), self._weights / point)


class Distance:
    """Minus the Euclidean distance to a target, over the quantities that are `counted`."""

    def __init__(self, target: Floats, counted: Floats) -> None:
        self._target, self._counted = target, counted

    def tangents(self, mean: Floats) -> Tangents:
        direction = (self._target - mean) * self._counted
        slope = direction if direction.any() else self._counted  # at the target every direction gives a tangent
        return _touching(self._target, 0.0, slope / np.linalg.norm(slope))


class Custom:
    """A user's function from the means by name to its value and a supergradient by name."""

    def __init__(
        self,
        function: Callable[[dict[str, float]], tuple[float, Mapping[str, float]]],
        indices: Mapping[str, int],
        lowest: Floats,
        highest: Floats,
    ) -> None:
        # Estimates can stray outside the ranges, and many functions have no slope on their very edge.
        inset = LOG_FLOOR * (highest - lowest)
        self._function = function
        self._indices = indices
        self._lowest, self._highest = lowest + inset, highest - inset

    def tangents(self, mean: Floats) -> Tangents:
        point = np.clip(mean, self._lowest, self._highest)
        slope = np.zeros(len(mean))
        value, gradient = self._function({name: float(point[index]) for name, index in self._indices.items()})
        for name, derivative in gradient.items():
            slope[self._indices[name]] = derivative
        if not np.isfinite([value, *slope]).all():
            raise ValueError("its value and slopes must be finite")
        return _touching(point, value, slope)
