"""The cost side of a round: posts each change of its position to the ledger, and counts overruns."""

from satchel.contract.amounts import from_units, to_units
from satchel.core.budget.ledger import Scope
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.budget.terms import Terms
from satchel.core.holds.review import ExpectedHolds
from satchel.core.joining.totals import JoinTotals
from satchel.core.rounds import OpenRound, Receipt


class Billing:
    def __init__(self, budget: ShardBudget, charges_missing: bool, holds: ExpectedHolds | None, totals: JoinTotals):
        self._ledger, self._overruns = budget.ledger, budget.state.overruns
        self._charges_missing, self._holds, self._totals = charges_missing, holds, totals

    def charge(self, current: OpenRound, cost: dict[str, float], now: float, is_partial: bool = False) -> None:
        """The first report of a resource replaces what was assumed of it, and later ones add to that."""
        self._totals.late_costs += current.cost_closed
        for resource, amount in cost.items():
            self._report(current, resource, to_units(amount), now, is_partial)

    def _position(self, current: OpenRound, resource: str) -> tuple[int, int]:
        reported = current.reported.get(resource) if current.reported else None
        is_partial = resource in current.unfinished
        return current.decision.terms.position(
            resource, reported, current.cost_closed, self._charges_missing, is_partial
        )

    def _report(self, current: OpenRound, resource: str, units: int, now: float, is_partial: bool = False) -> None:
        decision, is_closed = current.decision, current.cost_closed
        current.reported = reported = current.reported or {}
        before = self._position(current, resource)
        if resource in current.unfinished:
            if not is_partial:
                current.unfinished = tuple(other for other in current.unfinished if other != resource)
        elif is_partial and not (is_closed and resource in reported):  # or else the last part has overtaken it
            current.unfinished += (resource,)
        reported[resource] = total = reported.get(resource, 0) + units
        spent, reserved = self._position(current, resource)
        self._ledger.post(current.scope, decision.keys, resource, spent - before[0], reserved - before[1])
        if units and total > (bound := decision.terms.bound.get(resource, 0)):
            self.note_overrun(decision.action, resource, total, bound, now)
        elif is_closed and spent > before[0]:
            self._ledger.overruns[resource] += 1  # its hold was released, and may have been spent again
        if self._holds and not is_closed:
            self._holds.note_bill(current, resource, spent - before[0], now, self._totals.rounds)

    def note_overrun(self, action: int, resource: str, billed: int, bound: int, now: float) -> None:
        self._ledger.overruns[resource] += 1
        if action < len(self._totals.decisions) - 1:  # none is never masked
            self._overruns.note(action, resource, billed, bound, self._totals.decisions[action], now)

    def close(self, current: OpenRound, now: float) -> None:
        if current.cost_closed:
            return
        current.cost_closed = True
        decision, terms = current.decision, current.decision.terms
        for resource in terms.claimed:
            reported = current.reported.get(resource) if current.reported else None
            before = terms.position(resource, reported, False, self._charges_missing)
            charged = self._position(current, resource)[0] - before[0]
            self._ledger.post(current.scope, decision.keys, resource, charged, -before[1])
            if self._holds:
                self._holds.note_bill(current, resource, charged, now, self._totals.rounds)
        if terms.held:
            self._totals.released_holds += 1
            self._totals.held_rounds += self._totals.rounds - decision.number

    def settle(self, scope: Scope, counts: dict[Terms, int], billed: dict[str, int]) -> None:
        """Close many rounds of one scope, which had no report until now.

        `billed` is what their one report each adds to what they would have been charged without it. The caller takes
        the numbers of those that had a hold off `held_rounds`.
        """
        ledger, released = self._ledger, dict.fromkeys(billed, 0)
        for terms, count in counts.items():
            for resource, units in terms.held.items():
                released[resource] = released.get(resource, 0) + count * units
                if self._charges_missing:
                    charged = terms.bound.get(resource, 0) - terms.fixed.get(resource, 0)
                    billed[resource] = billed.get(resource, 0) + count * charged
        for resource, units in released.items():
            ledger.post(scope, (), resource, billed.get(resource, 0), -units)
        holds = sum(count for terms, count in counts.items() if terms.held)
        self._totals.released_holds += holds
        self._totals.held_rounds += holds * self._totals.rounds

    def cancel(self, current: OpenRound, now: float) -> None:
        """What was assumed is refunded. What was reported was really spent, and stays."""
        for resource in current.decision.terms.bound:
            self._report(current, resource, 0, now)
        self.close(current, now)

    def charge_closed_round(
        self, receipt: Receipt, cost: dict[str, float], now: float, is_partial: bool = False
    ) -> dict[str, float]:
        """The money was spent, whether or not it still fits. Returns what that added to the round's costs."""
        assumed, added = receipt.terms.assumed(self._charges_missing), {}
        for resource, amount in cost.items():
            units = extra = to_units(amount)
            if resource not in receipt.reported:
                unfinished, least = receipt.unfinished or {}, assumed.get(resource, 0)
                so_far = unfinished.pop(resource, 0)
                extra = max(so_far + units, least * is_partial) - max(so_far, least)
                if is_partial:
                    unfinished[resource] = so_far + units
                else:
                    receipt.reported += (resource,)
                receipt.unfinished = unfinished or None
            self._ledger.post(receipt.scope, receipt.keys, resource, extra, 0)
            added[resource] = from_units(extra)
            if units > (bound := receipt.terms.bound.get(resource, 0)):
                self.note_overrun(receipt.action, resource, units, bound, now)
            elif extra > 0:
                self._ledger.overruns[resource] += 1
        return added

    def final_cost(self, ended: OpenRound) -> tuple[dict[str, float], tuple[str, ...], dict[str, int] | None]:
        """What the round was charged in all, and for its receipt, `reported` and `unfinished`."""
        reported, assumed = ended.reported or {}, ended.decision.terms.assumed(self._charges_missing)
        cost = {resource: from_units(units) for resource, units in (assumed | reported).items()}
        if not ended.unfinished:
            return cost, tuple(reported) if assumed else (), None
        cost |= {resource: from_units(self._position(ended, resource)[0]) for resource in ended.unfinished}
        unfinished = {resource: reported[resource] for resource in ended.unfinished}
        return cost, tuple(resource for resource in reported if resource not in unfinished), unfinished
