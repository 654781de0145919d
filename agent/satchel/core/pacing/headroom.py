"""What an expensive action must leave free for cheaper ones.

Between two releases, one large hold could otherwise take the money that many small ones were about to need. Under
expected holds, a few expensive rounds that happen to be billed would also take all that is left. Under must_act, the
rounds still to come need enough for their cheapest action.
"""

import msgspec

from satchel.contract.amounts import to_units


class Headroom(msgspec.Struct, frozen=True):
    # An action that holds over twice as much as another must leave these two:
    rounds: float = 0.0  # of the cheapest action
    amounts: dict[str, float] = {}  # by resource, under expected holds
    kept_back: dict[str, float] = {}  # by the cap's name, under must_act: what all but the cheapest must leave
    # By resource: a bound on what `rounds` stands for. Most rounds may well hold nothing, or far less than their worst.
    turnover: dict[str, float] = {}

    def at_most(self, largest_hold: int, resource: str, cap: str) -> int:
        """A bound on `to_leave`."""
        return (
            int(self.rounds * largest_hold) + to_units(self.amounts.get(resource, 0) + self.kept_back.get(cap, 0)) + 1
        )

    def to_leave(self, takes: list[int], holds: list[int], resource: str, cap: str) -> list[int]:
        """The units for each of a round's candidates that use the resource."""
        units = [0] * len(takes)
        if (self.rounds or resource in self.amounts) and any(holds):
            smallest = min(filter(None, holds))
            spare = int(self.rounds * smallest)
            if resource in self.turnover:
                spare = min(spare, to_units(self.turnover[resource]))
            spare += to_units(self.amounts.get(resource, 0))
            units = [spare if hold > 2 * smallest else 0 for hold in holds]
        if takes and cap in self.kept_back:
            kept, least = to_units(self.kept_back[cap]), min(takes)
            units = [max(own, kept) if take > least else own for own, take in zip(units, takes, strict=True)]
        return units
