"""A head is the model of one quantity (the reward, a cost or a value), for the actions that have it."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.basis import Basis
from satchel.learning.models.links import softmax_logits
from satchel.learning.models.trees import Trees


class Head(msgspec.Struct):
    """An action's mean is low + span · sigmoid(logit)."""

    actions: Ints  # (actions,): their indices in the campaign
    low: float
    span: Floats  # (actions,)
    basis: Basis
    is_softmax: bool  # whether at most one action is right in a round
    weights: Floats  # (actions, 1 + draws, functions): the posterior mean, then draws of its error
    trees: Trees | None = None

    def logits(self, offered: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The logits' means and standard errors, each of shape (actions, rounds). See `Inputs.offered`."""
        if len(offered) == 1:
            flat = self.weights.reshape(-1, self.weights.shape[2]) @ self.basis.expand(offered[0])
            sums = flat.reshape(*self.weights.shape[:2], -1)
        else:
            pairs = zip(self.actions, self.weights, strict=True)
            sums = np.array([weights @ self.basis.expand(offered[action]) for action, weights in pairs])
        logits = softmax_logits(sums[:, 0]) if self.is_softmax else sums[:, 0]
        errors = sums[:, 1:]  # (actions, draws, rounds)
        if self.trees:
            logits = self.trees.corrected([offered[a % len(offered)] for a in self.actions], logits)
        return logits, np.sqrt(np.einsum("adn,adn->an", errors, errors) / max(errors.shape[1], 1))

    def amounts(self, logits: Floats) -> Floats:
        # NumPy's exp is several times as fast as SciPy's expit. The floor keeps it within a float32.
        return np.asarray(self.low + self.span[:, None] / (1 + np.exp(-np.maximum(logits, -80))))
