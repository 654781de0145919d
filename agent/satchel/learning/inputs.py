"""What the models see of a situation: its features, and below them those of the action in question."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.features import Encoder, fit_encoder
from satchel.learning.fields import NO_FEATURES, Row
from satchel.learning.situation import Situation


def _context_rows(situations: Sequence[Situation]) -> list[Row]:
    return [situation.features or NO_FEATURES for situation in situations]


def _action_rows(situations: Sequence[Situation], actions: Sequence[str]) -> list[Row]:
    pairs = zip(situations, actions, strict=True)
    return [(situation.action_features or NO_FEATURES).get(action) or NO_FEATURES for situation, action in pairs]


class Inputs(msgspec.Struct):
    context: Encoder
    action: Encoder

    @property
    def names(self) -> list[str]:
        """Of the columns. They let one solve pass on what it found to the next, whose columns may differ."""
        return self.context.names + [f"action{name}" for name in self.action.names]

    def taken(self, situations: Sequence[Situation], actions: Sequence[str]) -> Floats:
        """Columns by situations, for one action each."""
        context = self.context.encode(_context_rows(situations))
        if not self.action.names:
            return context
        return np.vstack([context, self.action.encode(_action_rows(situations, actions))])

    def offered(self, situations: Sequence[Situation], actions: Sequence[str]) -> list[Floats]:
        """The same for every action in turn, or just once where no action has features."""
        context = self.context.encode(_context_rows(situations))
        if not self.action.names:
            return [context]
        rows = (_action_rows(situations, [action] * len(situations)) for action in actions)
        return [np.vstack([context, self.action.encode(described)]) for described in rows]


def fit_inputs(situations: Sequence[Situation], actions: Sequence[str]) -> Inputs:
    return Inputs(fit_encoder(_context_rows(situations)), fit_encoder(_action_rows(situations, actions)))
