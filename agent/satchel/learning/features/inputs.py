"""The models' input columns: a context's features, followed by the features of one action."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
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
        """The columns' names. A solve passes its findings on by name, as the next solve's columns may differ."""
        return self.context.names + [f"action{name}" for name in self.action.names]

    def taken(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> Floats:
        """Shape (columns, rounds), for the one action that each round took."""
        context = self.context.encode(_context_rows(contexts))
        if not self.action.names:
            return context
        return np.vstack([context, self.action.encode(_action_rows(contexts, actions))])

    def offered(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> list[Floats]:
        """One array of shape (columns, rounds) for each action, or just one if no action has features."""
        context = self.context.encode(_context_rows(contexts))
        if not self.action.names:
            return [context]
        rows = (_action_rows(contexts, [action] * len(contexts)) for action in actions)
        return [np.vstack([context, self.action.encode(action_rows)]) for action_rows in rows]


def fit_inputs(contexts: Sequence[ContextView], actions: Sequence[str]) -> Inputs:
    return Inputs(fit_encoder(_context_rows(contexts)), fit_encoder(_action_rows(contexts, actions)))
