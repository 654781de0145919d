"""What an expensive action must leave free for cheaper ones.

Between two releases, one large hold could otherwise take the money that many small ones were about to need. Under
expected holds, a few expensive rounds that happen to be billed would also take all that is left. Under must_act, the
rounds still to come need enough for their cheapest action.
"""

import msgspec
import numpy as np

from satchel.contract.amounts import to_units
from satchel.learning.arrays import Bools, Units


class Headroom(msgspec.Struct, frozen=True):
    # An action that holds over twice as much as another must leave these two:
    rounds: float = 0.0  # of the cheapest action
    amounts: dict[str, float] = {}  # by resource, under expected holds
    kept_back: dict[str, float] = {}  # by resource, under must_act: what all but the cheapest must leave

    def at_most(self, largest_hold: int, resource: str) -> int:
        """A bound on `to_leave`."""
        units = int(self.rounds * largest_hold)
        for amounts in (self.amounts, self.kept_back):
            units += to_units(amounts[resource]) if resource in amounts else 0
        return units

    def to_leave(self, uses: Bools, takes: Units, holds: Units, resource: str) -> Units:
        """The units for each candidate. All have the shape (rows, rounds), and `uses` marks those of the resource."""
        units = np.zeros(holds.shape, object)
        if self.rounds or resource in self.amounts:
            smallest = np.where(holds > 0, holds, np.array(holds.max(), object)).min(axis=0)
            spare = [int(self.rounds * hold) + to_units(self.amounts.get(resource, 0)) for hold in smallest.tolist()]
            units = np.where(holds > 2 * smallest, np.array(spare, object), units)
        if resource in self.kept_back:
            kept = np.array(to_units(self.kept_back[resource]), object)
            least = np.where(uses, takes, np.array(takes.max(), object)).min(axis=0)
            units = np.where(takes > least, np.maximum(units, kept), units)
        return units
