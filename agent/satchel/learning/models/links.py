"""How the actions' scores become chances, and how a round's result pulls on those scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit

from satchel.learning.arrays import Floats, Ints

MIN_RIVAL_WEIGHT = 0.03


class IrlsTerms(NamedTuple):
    """A weighted least-squares problem for one action's weights."""

    rounds: slice | Ints
    weight: Floats  # by those rounds
    moment: Floats  # by function


def curvature(means: Floats, targets: Floats) -> Floats:
    """The floor shortens the step for a round that the model gets badly wrong, and moves no fixed point."""
    return np.maximum(means * (1 - means), np.abs(targets - means) / 8 + 1e-9)


def loss(logits: Floats, targets: Floats) -> Floats:
    """By round: the log-likelihood lost beside a perfect forecast."""
    return np.asarray(np.logaddexp(0, logits) - targets * logits - entr(targets) - entr(1 - targets))


def rival_logits(scores: Floats) -> Floats:
    """The logit of each action's share in a softmax over the actions and "none of them", whose score is 0."""
    top = np.maximum(scores.max(axis=0), 0)
    odds = np.exp(np.maximum(scores - top, -30))
    rest = np.maximum(odds.sum(axis=0) - odds, 0) + np.exp(-top) + 1e-6
    return np.asarray(scores - top - np.log(rest))


class IndependentLogistic:
    """Each action has its own chance. A score is needed only for the action that was taken."""

    def __init__(self, design: Floats, rows: Sequence[slice], targets: Floats) -> None:
        self.design, self.rows, self.targets = design, rows, targets

    def scores(self, weights: Floats) -> Floats:
        parts = zip(weights.astype(np.float32), self.rows, strict=True)
        return np.concatenate([own @ self.design[:, part] for own, part in parts], dtype=float)

    def logits(self, scores: Floats) -> Floats:
        """Of the action taken, by round."""
        return scores

    def pulls(self, scores: Floats, precision: Floats) -> list[IrlsTerms]:
        means = expit(scores)
        weight = curvature(means, self.targets) * precision
        working = (weight * scores + (self.targets - means) * precision).astype(np.float32)
        return [IrlsTerms(part, weight[part], self.design[:, part] @ working[part]) for part in self.rows]


class Softmax(IndependentLogistic):
    """At most one action is right, so a success for one is a failure for all the others."""

    def scores(self, weights: Floats) -> Floats:
        return weights.astype(np.float32) @ self.design

    def logits(self, scores: Floats) -> Floats:
        every = rival_logits(scores)
        return np.concatenate([every[action, part] for action, part in enumerate(self.rows)], dtype=float)

    def pulls(self, scores: Floats, precision: Floats) -> list[IrlsTerms]:
        chances = expit(rival_logits(scores))
        # What each action's chance becomes once the round's result is known.
        after = np.empty_like(chances)
        for action, part in enumerate(self.rows):
            others = np.maximum(1 - chances[action, part], 1e-6)
            after[:, part] = np.minimum(chances[:, part] / others, 1) * (1 - self.targets[part])
            after[action, part] = self.targets[part]
        weight = np.maximum(chances * (1 - chances) - after * (1 - after), np.abs(after - chances) / 8)
        # Most rounds weigh little for most actions. An even share of those stands in for them all.
        dither = (np.arange(len(self.targets)) * 0.618034 + np.arange(len(weight))[:, None] * 0.414214) % 1
        counted = weight > MIN_RIVAL_WEIGHT * dither
        weight = np.where(counted, np.maximum(weight, MIN_RIVAL_WEIGHT), 0)
        moments = (weight * scores + after - chances) @ self.design.T
        rounds = [np.flatnonzero(row) for row in counted]
        return [IrlsTerms(own, weight[action, own], moments[action]) for action, own in enumerate(rounds)]
