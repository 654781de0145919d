"""Remembers how far each action has overrun its declared costs, so that it needs room for that from then on."""

import math

import msgspec

from satchel.contract.amounts import from_units
from satchel.core.budget.terms import Terms
from satchel.learning.problem.context import ActionCosts

# For this many of an action's decisions after an overrun, each of its rounds also holds the excess. Later ones only
# need it to be left, since holding one freak bill for every open round would starve the action for good.
HOLDING_TURNS = 1000


class Overrun(msgspec.Struct, frozen=True, array_like=True):
    """The worst of one action on one resource, measured in two ways because bounds may differ by the request."""

    excess: float  # the bill less the bound
    ratio: float  # the bill over the bound
    turn: int  # the action's count of decisions at the latest overrun
    time: float

    def margin(self, bound: float) -> float:
        return min(self.excess, bound * (self.ratio - 1)) if math.isfinite(self.ratio) else self.excess


class Overruns(msgspec.Struct):
    by_action: dict[int, dict[str, Overrun]] = {}

    def note(self, action: int, resource: str, billed: int, bound: int, turn: int, now: float) -> None:
        known = self.by_action.setdefault(action, {})
        excess, ratio = from_units(billed - bound), billed / bound if bound else math.inf
        if last := known.get(resource):
            excess, ratio = max(excess, last.excess), max(ratio, last.ratio)
        known[resource] = Overrun(excess, ratio, turn, now)

    def forget_round(self, action: int, resource: str, round_id: str) -> None:
        """Its bill has been corrected."""
        self.by_action.get(action, {}).pop(resource, None)
        self.forget_before(-math.inf)

    def forget_before(self, time: float) -> None:
        recent = {
            action: {resource: overrun for resource, overrun in known.items() if overrun.time >= time}
            for action, known in self.by_action.items()
        }
        self.by_action = {action: known for action, known in recent.items() if known}

    def terms_and_needs(self, action: int, declared: ActionCosts, turn: int) -> tuple[Terms, dict[str, int]]:
        """The terms for a new round, and the units by resource that must be left for it."""
        if not (known := self.by_action.get(action)):
            terms = Terms(declared)
            return terms, terms.claimed
        bounds = declared.cost | declared.max_cost
        margins = {resource: overrun.margin(bounds.get(resource, 0)) for resource, overrun in known.items()}
        held = {resource: margin for resource, margin in margins.items() if turn < known[resource].turn + HOLDING_TURNS}
        return Terms(declared, held), Terms(declared, margins).claimed
