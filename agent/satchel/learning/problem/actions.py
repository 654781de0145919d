"""A campaign's actions, by name and by index."""

from collections.abc import Sequence

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.learning.arrays import Bools
from satchel.learning.problem.context import ContextView


class ActionSet:
    """`count` is the paper's K without the no-op. The no-op, `none`, takes the index `count`."""

    def __init__(self, campaign: Campaign) -> None:
        self.names = list(campaign.actions)
        self.index = {name: index for index, name in enumerate(self.names)}
        self.count = len(self.names)
        self.retired = [index for index, action in enumerate(campaign.actions.values()) if action.retired]

    def allowed(self, contexts: Sequence[ContextView]) -> Bools:
        """Shape (actions, rounds): whether the context offers the action, and the action is not retired."""
        allowed = np.ones((self.count, len(contexts)), bool)
        for column, context in enumerate(contexts):
            if context.actions is not None:
                allowed[:, column] = False
                allowed[[self.index[name] for name in context.actions if name in self.index], column] = True
        if self.retired:
            allowed[self.retired] = False
        return allowed
