"""Link functions, which turn scores into probabilities, and their terms for iteratively reweighted least squares."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.targets import Targets

MIN_SOFTMAX_WEIGHT = 0.03  # rounds that weigh less are subsampled


class IrlsTerms(NamedTuple):
    """A weighted least-squares problem for one action's weights."""

    rounds: slice | Ints
    weight: Floats  # one for each of those rounds
    moment: Floats  # (functions,)


def curvature(means: Floats, targets: Floats) -> Floats:
    """The logistic loss's second derivative, with a floor.

    The floor shortens the step for a round that the model gets badly wrong, and does not change the solution.
    """
    return np.maximum(means * (1 - means), np.abs(targets - means) / 8 + 1e-9)


def loss(logits: Floats, targets: Floats) -> Floats:
    """Shape (rounds,): the negative log-likelihood."""
    softplus = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits)))  # several times as fast as logaddexp
    return np.asarray(softplus - targets * logits)


def least_loss(targets: Floats) -> Floats:
    """Shape (rounds,): the loss of a perfect forecast."""
    return np.asarray(entr(targets) + entr(1 - targets))


def softmax_logits(scores: Floats) -> Floats:
    """The logit of each action's share in a softmax over the actions and "none of them", whose score is 0."""
    top = np.maximum(scores.max(axis=0), 0)
    odds = np.exp(np.maximum(scores - top, -30))
    rest = np.maximum(odds.sum(axis=0) - odds, 0) + np.exp(-top) + 1e-6
    return np.asarray(scores - top - np.log(rest))


def softmax_logits_of(scores: list[float]) -> list[float]:
    """The same for one round."""
    top = max(*scores, 0.0)
    odds = [math.exp(-30 if score < top - 30 else score - top) for score in scores]
    total, of_none = sum(odds), math.exp(-top) + 1e-6
    return [scores[action] - top - math.log(total - own + of_none) for action, own in enumerate(odds)]


class IndependentLogistic:
    """Each action succeeds independently. Only the action taken needs a score, so scores have the shape (rounds,).

    `design` has the shape (functions, rounds), and `counts` says how much each round counts. `offsets`, of
    shape (rounds,), are the scores at weights of 0.
    """

    def __init__(self, design: Floats, targets: Targets, counts: Floats, offsets: Floats | float = 0.0) -> None:
        self.design, self.counts, self._offsets = design, counts, offsets
        self.rows, self.sizes, self.targets = targets.rows, targets.sizes, targets.values

    def scores(self, weights: Floats) -> Floats:
        parts = zip(weights.astype(np.float32), self.rows, strict=True)
        return np.concatenate([row @ self.design[:, part] for row, part in parts], dtype=float) + self._offsets

    def logits(self, scores: Floats) -> Floats:
        """Shape (rounds,): the logit of the action taken."""
        return scores

    def terms(self, scores: Floats, precision: Floats, from_scores: bool = False) -> list[IrlsTerms]:
        """The problems' solutions are the new weights, or with `from_scores` the step from the present ones."""
        means = expit(scores)
        weight = curvature(means, self.targets) * precision
        start = 0 if from_scores else weight * (scores - self._offsets)
        working = (start + (self.targets - means) * precision).astype(np.float32)
        return [IrlsTerms(part, weight[part], self.design[:, part] @ working[part]) for part in self.rows]


class Softmax(IndependentLogistic):
    """At most one action is right, so its success is a failure of all the others.

    Scores have the shape (actions, rounds).
    """

    def scores(self, weights: Floats) -> Floats:
        return weights.astype(np.float32) @ self.design

    def logits(self, scores: Floats) -> Floats:
        every = softmax_logits(scores)
        return np.concatenate([every[action, part] for action, part in enumerate(self.rows)], dtype=float)

    def terms(self, scores: Floats, precision: Floats, from_scores: bool = False) -> list[IrlsTerms]:
        probabilities = expit(softmax_logits(scores))
        # Each action's probability of being right, given the round's outcome.
        posterior = np.empty_like(probabilities)
        for action, part in enumerate(self.rows):
            others = np.maximum(1 - probabilities[action, part], 1e-6)
            posterior[:, part] = np.minimum(probabilities[:, part] / others, 1) * (1 - self.targets[part])
            posterior[action, part] = self.targets[part]
        weight = np.maximum(
            probabilities * (1 - probabilities) - posterior * (1 - posterior), np.abs(posterior - probabilities) / 8
        )
        # Most rounds weigh little for most actions, so an evenly spread subsample stands in for those rounds.
        dither = (np.arange(len(self.targets)) * 0.618034 + np.arange(len(weight))[:, None] * 0.414214) % 1
        counted = weight > MIN_SOFTMAX_WEIGHT * dither
        weight = np.where(counted, np.maximum(weight, MIN_SOFTMAX_WEIGHT), 0) * precision
        working = (0 if from_scores else weight * scores) + (posterior - probabilities) * precision
        moments = working.astype(np.float32) @ self.design.T
        rounds = [np.flatnonzero(row) for row in counted]
        return [IrlsTerms(kept, weight[action, kept], moments[action]) for action, kept in enumerate(rounds)]
