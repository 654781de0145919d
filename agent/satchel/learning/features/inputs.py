"""What the models see of a situation: its features, and below them those of the action in question."""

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
        """Of the columns. They let one solve pass on what it found to the next, whose columns may differ."""
        return self.context.names + [f"action{name}" for name in self.action.names]

    def taken(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> Floats:
        """Columns by situations, for one action each."""
        context = self.context.encode(_context_rows(contexts))
        if not self.action.names:
            return context
        return np.vstack([context, self.action.encode(_action_rows(contexts, actions))])

    def offered(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> list[Floats]:
        """The same for every action in turn, or just once where no action has features."""
        context = self.context.encode(_context_rows(contexts))
        if not self.action.names:
            return [context]
        rows = (_action_rows(contexts, [action] * len(contexts)) for action in actions)
        return [np.vstack([context, self.action.encode(described)]) for described in rows]


def fit_inputs(contexts: Sequence[ContextView], actions: Sequence[str]) -> Inputs:
    return Inputs(fit_encoder(_context_rows(contexts)), fit_encoder(_action_rows(contexts, actions)))
