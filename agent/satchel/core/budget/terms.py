"""A round's terms, and the one rule that says how much of each resource it has spent and still holds."""

from collections.abc import Mapping

from satchel.contract.amounts import to_units
from satchel.learning.problem.context import ActionCosts


def _units(amounts: Mapping[str, float]) -> dict[str, int]:
    return {resource: units for resource, amount in amounts.items() if (units := to_units(amount))}


class Terms:
    """What a round was decided on. It keeps these whatever is edited later. The dicts hold units by resource.

    Rounds that have the campaign's own costs share one object, so that they can be booked by their count.
    """

    __slots__ = ("bound", "claimed", "declared", "fixed", "held", "margin")

    def __init__(self, declared: ActionCosts, margin: dict[str, float] | None = None) -> None:
        self.declared = declared
        self.margin = margin or {}  # held beyond the declared costs, because the action has lately overrun them
        self.fixed = _units(declared.cost) if declared.cost else {}
        self.held = _units(declared.max_cost) if declared.max_cost else {}
        self.bound = self.fixed | self.held  # a bill above this is an overrun
        self.claimed = self.bound  # what the decision takes from its accounts
        if margin:
            extra = _units(margin)
            self.held = self.held | {name: self.held.get(name, 0) + units for name, units in extra.items()}
            self.claimed = self.bound | {name: self.bound.get(name, 0) + units for name, units in extra.items()}

    def assumed(self, charges_missing: bool) -> dict[str, int]:
        """What a closed round is charged for the resources that had no report."""
        return self.bound if charges_missing else self.fixed

    def position(
        self, resource: str, reported: int | None, is_closed: bool, charges_missing: bool, is_partial: bool = False
    ) -> tuple[int, int]:
        """The units that a round has spent and that it holds, once its reports add up to `reported`.

        An open round always takes up its whole claim, so a cost that is reported in parts frees nothing in between.
        """
        if is_closed:
            if reported is None or is_partial:
                return max(self.assumed(charges_missing).get(resource, 0), reported or 0), 0
            return reported, 0
        spent = self.fixed.get(resource, 0) if reported is None else reported
        return spent, max(self.claimed.get(resource, 0) - spent, 0)


FREE = Terms(ActionCosts())
