"""What a shard has counted since the campaign began."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.core.events.streaks import Streaks
from satchel.learning.arrays import Floats


class JoinTotals(msgspec.Struct, gc=False):
    decisions: list[int]  # by action, with none last
    closed_sums: dict[str, float] = {}  # the closed rounds' costs and values, kept only where a goal needs them
    rounds: int = 0
    released_holds: int = 0
    held_rounds: int = 0  # how long the released holds lasted, in rounds, added up
    earned: float = 0.0
    closed_reward: float = 0.0
    outcomes: int = 0
    repeated_outcomes: int = 0
    late_rewards: int = 0
    late_costs: int = 0
    orphans: int = 0
    expired_windows: int = 0
    cancelled: int = 0
    streaks: Streaks = msgspec.field(default_factory=Streaks)

    def closed_outcomes(self, quantities: Sequence[str]) -> Floats:
        """Shape (quantities,): the sum over the closed rounds, with the reward first."""
        return np.array([self.closed_reward, *(self.closed_sums.get(name, 0.0) for name in quantities[1:])])
