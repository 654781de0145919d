"""A head is the model of one quantity (the reward, a cost or a value), for the actions that have it."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.basis import Basis
from satchel.learning.models.links import softmax_logits
from satchel.learning.models.trees import Trees

# Where rounds separate success from failure perfectly, Laplace's approximation gives huge errors in both directions,
# and optimism would turn a certain failure into a likely success.
MAX_ERROR = 5.0
MAX_EXPANDED = 500  # rounds × actions


def _root_mean_square(draws: Floats) -> Floats:
    """Shape (actions, rounds), from (actions, draws, rounds)."""
    count = draws.shape[1]
    return np.asarray(np.minimum(np.sqrt(np.add.reduce(draws * draws, 1) / max(count, 1)), MAX_ERROR))


class Head(msgspec.Struct):
    """An action's mean is low + span · sigmoid(logit)."""

    actions: Ints  # (actions,): their indices in the campaign
    low: float
    span: Floats  # (actions,)
    basis: Basis
    is_softmax: bool  # whether at most one action is right in a round
    weights: Floats  # (actions, 1 + draws, functions): the posterior mean, then draws of its error
    trees: Trees | None = None

    def logits(self, offered: Floats, with_errors: bool = True) -> tuple[Floats, Floats]:
        """The logits' means and standard errors, each of shape (actions, rounds). See `Inputs.offered`."""
        weights = self.weights if with_errors else self.weights[:, :1]
        if len(offered) == 1:
            actions, draws, functions = weights.shape
            sums = (weights.reshape(-1, functions) @ self.basis.expand(offered[0])).reshape(actions, draws, -1)
        else:
            # One expansion serves several actions, as long as it stays within the processor's cache.
            step, parts = max(MAX_EXPANDED // max(offered.shape[2], 1), 1), []
            for first in range(0, len(weights), step):
                some = offered[self.actions[first : first + step]].transpose(1, 0, 2)
                functions = self.basis.expand(some.reshape(len(some), some.shape[1] * some.shape[2]))
                by_action = functions.reshape(len(functions), *some.shape[1:]).transpose(1, 0, 2)
                parts.append(weights[first : first + step] @ by_action)
            sums = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return self.finished(sums[:, 0], offered), _root_mean_square(sums[:, 1:])

    def finished(self, sums: Floats, offered: Floats) -> Floats:
        """The logits, from the basis functions' weighted sums."""
        logits = softmax_logits(sums) if self.is_softmax else sums
        if not self.trees:
            return logits
        own = offered[:, self.trees.columns][self.actions % len(offered)]
        columns = own.transpose(1, 0, 2).reshape(own.shape[1], logits.size)
        places = np.arange(len(logits)).repeat(logits.shape[1])
        return self.trees.corrected(places, columns, logits.ravel()).reshape(logits.shape)

    def logits_of_taken(self, columns: Floats, rows: Sequence[slice]) -> tuple[Floats, Floats]:
        """The same, each of shape (rounds,), for rounds that are grouped by the action that they took."""
        functions = self.basis.expand(columns)
        every = softmax_logits(self.weights[:, 0] @ functions) if self.is_softmax else None
        logits, errors = np.empty((2, columns.shape[1]))
        for place, part in enumerate(rows):
            if part.stop > part.start:
                sums = self.weights[place] @ functions[:, part]
                own = sums[0] if every is None else every[place, part]
                if self.trees:
                    own = self.trees.corrected(np.full(len(own), place), columns[self.trees.columns, part], own)
                logits[part] = own
                errors[part] = _root_mean_square(sums[None, 1:])[0]
        return logits, errors

    def amounts(self, logits: Floats) -> Floats:
        # NumPy's exp is several times as fast as SciPy's expit. The floor keeps it within a float32.
        return np.asarray(self.low + self.span[:, None] / (1 + np.exp(-np.maximum(logits, -80))))
