"""What an expensive action must leave free for the actions that hold less than half as much.

Between two releases, one large hold could otherwise take the money that many small ones were about to need. Under
expected holds, a few expensive rounds that happen to be billed would also take all that is left.
"""

from collections.abc import Collection, Mapping

import msgspec

from satchel.contract.amounts import to_units


class Headroom(msgspec.Struct, frozen=True):
    rounds: float = 0.0  # of the cheapest action
    amounts: dict[str, float] = {}  # by resource, on top of those, under expected holds

    def beside(self, candidates: Collection[Mapping[str, int]]) -> dict[str, tuple[int, int]]:
        """By resource: the hold above which an action must leave anything, and the units that it must leave.

        `candidates` has each action's holds.
        """
        smallest: dict[str, int] = {}
        for held in candidates:
            for resource, units in held.items():
                smallest[resource] = min(units, smallest.get(resource, units))
        return {
            resource: (2 * units, int(self.rounds * units) + to_units(self.amounts.get(resource, 0)))
            for resource, units in smallest.items()
        }


def to_leave(headroom: Mapping[str, tuple[int, int]], held: Mapping[str, int], resource: str) -> int:
    above, units = headroom.get(resource, (0, 0))
    return units if held.get(resource, 0) > above else 0
