"""What an expensive action must leave free for cheaper ones.

Between two releases, one large hold could otherwise take the money that many small ones were about to need. Under
expected holds, a few expensive rounds that happen to be billed would also take all that is left. Under must_act, the
rounds still to come need enough for their cheapest action.
"""

from collections.abc import Sequence
from typing import Protocol

import msgspec

from satchel.contract.amounts import to_units


class Claim(Protocol):
    """Units by resource."""

    held: dict[str, int]
    claimed: dict[str, int]


class Headroom(msgspec.Struct, frozen=True):
    # An action that holds over twice as much as another must leave these two:
    rounds: float = 0.0  # of the cheapest action
    amounts: dict[str, float] = {}  # by resource, under expected holds
    kept_back: dict[str, float] = {}  # by resource, under must_act: what all but the cheapest must leave

    def to_leave(self, candidates: Sequence[Claim], resource: str) -> list[int]:
        """The units for each candidate."""
        holds = [terms.held.get(resource, 0) for terms in candidates]
        smallest = min(filter(None, holds), default=0)
        spare = int(self.rounds * smallest) + to_units(self.amounts.get(resource, 0))
        units = [spare if hold > 2 * smallest else 0 for hold in holds]
        if resource not in self.kept_back:
            return units
        claims, kept = [terms.claimed.get(resource, 0) for terms in candidates], to_units(self.kept_back[resource])
        least = min(claims, default=0)
        return [max(own, kept) if claim > least else own for own, claim in zip(units, claims, strict=True)]
