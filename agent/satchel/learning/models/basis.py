"""The functions that a model is a weighted sum of: a constant, the columns, and bumps around landmarks.

The bumps are a Nyström approximation of a Gaussian kernel (Williams and Seeger, 2001).
"""

from functools import cached_property

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints

KERNEL_WIDTH = 0.45  # a bump falls to 1/e at this share of the mean squared distance between two rounds
LANDMARK_ROWS = 4000
LLOYD_STEPS = 3


class Basis(msgspec.Struct, dict=True):
    scale: Floats  # by column: more for those that have mattered
    centre: Floats
    linear: Ints  # the columns that enter by themselves
    landmarks: Floats  # by columns, scaled
    falloff: float

    @property
    def first_bump(self) -> int:
        return 1 + len(self.linear)

    def scaled(self, columns: Floats) -> Floats:
        return (columns - self.centre[:, None]) * self.scale[:, None]

    def expand(self, columns: Floats) -> Floats:
        """Functions by rounds."""
        scaled = self.scaled(columns)
        values = np.empty((self.first_bump + len(self.landmarks), columns.shape[1]), np.float32)
        values[0] = 1
        values[1 : self.first_bump] = scaled[self.linear]
        if len(self.landmarks):
            self.bumps(scaled, values[self.first_bump :])
        return values

    @cached_property
    def _marks(self) -> Floats:
        marks = np.c_[2 * self.landmarks, -np.ones(len(self.landmarks)), -(self.landmarks**2).sum(axis=1)]
        return np.asarray(self.falloff * marks, np.float32)

    def bumps(self, scaled: Floats, out: Floats | None = None) -> Floats:
        # One product gives −falloff·|x − l|², with the two squared lengths as extra columns.
        rounds = np.empty((len(scaled) + 2, scaled.shape[1]), scaled.dtype)
        rounds[:-2], rounds[-2], rounds[-1] = scaled, np.einsum("cn,cn->n", scaled, scaled), 1
        exponents = np.matmul(self._marks, rounds, out=out)
        np.maximum(exponents, -30, out=exponents)  # far smaller floats are slow to multiply
        return np.asarray(np.exp(exponents, out=exponents))

    def whitening(self) -> Floats:
        """Turns the bumps into the kernel's eigenfunctions, smoothest first, on which the prior is independent."""
        values, vectors = np.linalg.eigh(self.bumps(self.landmarks.T).astype(float))
        kept = np.flatnonzero(values > 1e-4 * max(values.max(initial=0), 1e-9) ** 0.5)[::-1]
        return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T, np.float32)

    def slopes(self, columns: Floats, weights: Floats) -> Floats:
        """Of one weighted sum, along each column: columns by rounds."""
        scaled = self.scaled(columns)
        slopes = np.zeros_like(scaled)
        slopes[self.linear] = weights[1 : self.first_bump, None]
        if len(self.landmarks):
            pulls = self.bumps(scaled) * weights[self.first_bump :, None]
            slopes += 2 * self.falloff * (self.landmarks.T @ pulls - scaled * pulls.sum(axis=0))
        return slopes * self.scale[:, None]


def fit_basis(columns: Floats, relevance: Floats, linear: int, landmarks: int, random: np.random.Generator) -> Basis:
    """With at most this many linear columns and landmarks."""
    sample = columns[:, random.permutation(columns.shape[1])[:LANDMARK_ROWS]]
    if not sample.shape[1]:  # a cost of actions that have not been taken yet
        sample = np.zeros((len(columns), 1), np.float32)
    centre, variance = sample.mean(axis=1), sample.var(axis=1)
    # Scaled to a total variance of 1, so that one prior suits any number of columns.
    total = float(relevance @ variance)
    scale = np.sqrt(relevance / (total or 1)).astype(np.float32)
    chosen = np.sort(np.argsort(-relevance * variance, kind="stable")[:linear])
    points = ((sample - centre[:, None]) * scale[:, None]).T
    return Basis(scale, centre, chosen, _cluster(points, landmarks if total else 0), 1 / (2 * KERNEL_WIDTH))


def _cluster(points: Floats, count: int) -> Floats:
    """A few steps of k-means, from the first distinct points."""
    _, firsts = np.unique(points @ np.cos(np.arange(points.shape[1], dtype=np.float32)), return_index=True)
    centres = points[np.sort(firsts)[:count]]
    for _ in range(LLOYD_STEPS if len(centres) else 0):
        nearest = (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        order = np.argsort(nearest, kind="stable")
        _, starts, sizes = np.unique(nearest[order], return_index=True, return_counts=True)
        centres = (np.add.reduceat(points[order], starts) / sizes[:, None]).astype(np.float32)
    return centres
