"""The models' input columns: a context's features, followed by the features of one action."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.features.encoder import Encoder, fit_encoder
from satchel.learning.features.fields import NO_FEATURES, Row
from satchel.learning.problem.context import ContextView


def _context_rows(contexts: Sequence[ContextView]) -> list[Row]:
    return [context.features or NO_FEATURES for context in contexts]


def _action_rows(contexts: Sequence[ContextView], actions: Sequence[str]) -> list[Row]:
    pairs = zip(contexts, actions, strict=True)
    return [(context.action_features or NO_FEATURES).get(action) or NO_FEATURES for context, action in pairs]


class Inputs(msgspec.Struct):
    context: Encoder
    action: Encoder

    @property
    def names(self) -> list[str]:
        """The columns' names. A fit passes its findings on by name, as the next fit's columns may differ."""
        return self.context.names + [f"action{name}" for name in self.action.names]

    def is_like(self, other: "Inputs") -> bool:
        return self.context.is_like(other.context) and self.action.is_like(other.action)

    def taken(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> Floats:
        """Shape (columns, rounds), for the one action that each round took."""
        context = self.context.encode(_context_rows(contexts))
        if not self.action.names:
            return context
        return np.vstack([context, self.action.encode(_action_rows(contexts, actions))])

    def offered(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> Floats:
        """Shape (actions, columns, rounds), or (1, columns, rounds) if no action has features."""
        context = self.context.encode(_context_rows(contexts))
        if not self.action.names:
            return context[None]
        rows = (_action_rows(contexts, [action] * len(contexts)) for action in actions)
        return np.array([np.vstack([context, self.action.encode(action_rows)]) for action_rows in rows])


def taken_from(offered: Floats, rounds: Ints, actions: Ints) -> Floats:
    """What `Inputs.taken` gives for these of the offered rounds."""
    return offered[0][:, rounds] if len(offered) == 1 else offered[actions, :, rounds].T


def fit_inputs(contexts: Sequence[ContextView], actions: Sequence[str]) -> Inputs:
    return Inputs(fit_encoder(_context_rows(contexts)), fit_encoder(_action_rows(contexts, actions)))
