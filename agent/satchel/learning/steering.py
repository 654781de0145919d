"""What passes between the core's pacer and a policy at each renewal."""

from typing import NamedTuple

import msgspec

from satchel.learning.arrays import Floats
from satchel.learning.goal import FROM_SCRATCH, Standing


class Targets(NamedTuple):
    """For the rounds to come. The rates are by resource, per round."""

    spending: Floats
    holding: Floats
    standing: Standing = FROM_SCRATCH
    leeway: float = 0.0  # the share by which a rate may be missed, since later renewals make up for it


class Steering(msgspec.Struct, frozen=True):
    """How a policy is to meet its targets. Each kind of policy fills what it uses, and starts from it the next time."""

    prices: list[float]  # by resource: the objective given up for one unit spent
    hold_prices: list[float]  # the same for one unit held
    gains: list[float] = []  # by quantity: its weight in an action's score, from the objective and constraints
    pressures: list[float] = []  # by bound of a constraint
    touches: list[list[float]] = []  # the means at which the objective's tangents were of use
    mix: list[float] = []  # by member of a mixture

    @property
    def is_set(self) -> bool:
        return bool(self.gains or self.mix)

    @classmethod
    def initial(cls, resources: int) -> "Steering":
        return cls([0.0] * resources, [0.0] * resources)
