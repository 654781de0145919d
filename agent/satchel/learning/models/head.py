"""The model of one quantity, the reward or a resource's cost, for the actions that have it."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.basis import Basis
from satchel.learning.models.links import rival_logits
from satchel.learning.models.trees import Trees


class Head(msgspec.Struct):
    """An action's mean is low + span · sigmoid(logit)."""

    actions: Ints
    low: float
    span: Floats  # by action
    basis: Basis
    rival: bool  # whether at most one action is right in a round
    weights: Floats  # actions by (the weights, then draws of their error) by functions
    trees: Trees | None = None

    def logits(self, offered: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Their means and standard deviations, each as actions by rounds."""
        if len(offered) == 1:
            flat = self.weights.reshape(-1, self.weights.shape[2]) @ self.basis.expand(offered[0])
            sums = flat.reshape(*self.weights.shape[:2], -1)
        else:
            pairs = zip(self.actions, self.weights, strict=True)
            sums = np.array([weights @ self.basis.expand(offered[action]) for action, weights in pairs])
        logits, errors = rival_logits(sums[:, 0]) if self.rival else sums[:, 0], sums[:, 1:]
        if self.trees:
            logits = self.trees.corrected([offered[a % len(offered)] for a in self.actions], logits)
        return logits, np.sqrt(np.einsum("adn,adn->an", errors, errors) / max(errors.shape[1], 1))

    def amounts(self, logits: Floats) -> Floats:
        # NumPy's exp is several times as fast as SciPy's expit. The floor keeps it within a float32.
        return np.asarray(self.low + self.span[:, None] / (1 + np.exp(-np.maximum(logits, -80))))
