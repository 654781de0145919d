"""One quantity's training rounds, scaled to lie between 0 and 1."""

from itertools import accumulate, pairwise

import numpy as np

from satchel.learning.arrays import Floats, Ints


class ScaledTargets:
    """Rounds run in the order of their actions."""

    def __init__(self, actions: Ints, sizes: list[int], amounts: Floats, low: float, high: Floats) -> None:
        self.actions, self.sizes, self.low = actions, sizes, low
        self.rows = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        gains = [amounts[part][amounts[part] > low] - low for part in self.rows]
        # As with a click, or a sale at a set price: each action gives one amount or nothing.
        self.all_or_nothing = all(np.ptp(own) <= 1e-9 * own[0] for own in gains if len(own))
        self.spans: Floats = high - low
        if self.all_or_nothing:
            self.spans = np.array([own[0] if len(own) else span for own, span in zip(gains, self.spans, strict=True)])
        self.targets: Floats = np.clip((amounts - low) / self.by_round(self.spans), 0, 1)

    def by_round(self, by_action: Floats) -> Floats:
        return np.repeat(by_action, self.sizes)
