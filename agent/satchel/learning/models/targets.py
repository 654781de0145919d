"""One quantity's training rounds, scaled to lie between 0 and 1."""

from itertools import accumulate, pairwise

import numpy as np

from satchel.learning.arrays import Floats, Ints


class ScaledTargets:
    """The rounds are grouped by action. `sizes` gives each action's number of rounds, and `rows` its slice of them."""

    def __init__(self, actions: Ints, sizes: list[int], amounts: Floats, low: float, high: Floats) -> None:
        self.actions, self.sizes, self.low = actions, sizes, low
        self.rows = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        gains = [amounts[part][amounts[part] > low] - low for part in self.rows]
        # Whether each action yields either one fixed amount or nothing, as with a click or a sale at a set price.
        self.all_or_nothing = all(np.ptp(gain) <= 1e-9 * gain[0] for gain in gains if len(gain))
        self.spans: Floats = high - low  # (actions,)
        if self.all_or_nothing:
            self.spans = np.array(
                [gain[0] if len(gain) else span for gain, span in zip(gains, self.spans, strict=True)]
            )
        self.targets: Floats = np.clip((amounts - low) / self.by_round(self.spans), 0, 1)  # (rounds,)

    def by_round(self, by_action: Floats) -> Floats:
        return np.repeat(by_action, self.sizes)
