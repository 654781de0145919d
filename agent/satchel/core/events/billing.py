"""The cost side of a round: books its bills in the ledger of its period, and releases its hold when it closes."""

from satchel.contract.amounts import UNITS_PER_ONE, to_units
from satchel.core.budget.cost_delays import CostDelayModel
from satchel.core.budget.ledger import PeriodLedgers
from satchel.core.events.rounds import DecisionRecord, OpenRound, Receipt
from satchel.core.events.totals import JoinTotals


class Billing:
    def __init__(self, ledgers: PeriodLedgers, delays: CostDelayModel | None, totals: JoinTotals) -> None:
        self._ledgers, self._delays, self._totals = ledgers, delays, totals

    def charge(self, current: OpenRound, cost: dict[str, float], now: float) -> None:
        action, ledger = current.decision.action, self._ledgers.of(current.decision.time)
        if self._delays:
            self._note_delay(self._delays, current.decision, cost, now)
        if current.cost_closed:
            self._totals.late_costs += 1
            current.reported = reported = current.reported or {}
            for resource, amount in cost.items():
                units = to_units(amount)
                ledger.charge_late(action, resource, units, reported)
                reported[resource] = reported.get(resource, 0) + units
            return
        if current.reported is None:
            current.reported = {}
            ledger.unreported[action] -= 1
        ledger.charge(action, cost, current.reported)

    def charge_closed_round(self, receipt: Receipt, cost: dict[str, float]) -> None:
        self._totals.late_costs += 1
        for resource, amount in cost.items():
            self._ledgers.of(receipt.time).charge_late(receipt.action, resource, to_units(amount), receipt.reported)
            if resource not in receipt.reported:
                receipt.reported += (resource,)

    def close(self, current: OpenRound) -> None:
        if current.cost_closed:
            return
        current.cost_closed = True
        action, ledger = current.decision.action, self._ledgers.of(current.decision.time)
        if current.reported is None:
            ledger.unreported[action] -= 1
        if ledger.release(action, current.reported or {}):
            self._totals.released_holds += 1
            self._totals.held_rounds += self._totals.rounds - current.decision.number

    def final_cost(self, ended: OpenRound) -> tuple[dict[str, float], tuple[str, ...]]:
        """What the round was charged in all, and the resources whose report replaced an assumed amount."""
        reported, assumed = ended.reported or {}, self._ledgers.current.terms[ended.decision.action].assumed
        cost = {resource: units / UNITS_PER_ONE for resource, units in (assumed | reported).items()}
        return cost, tuple(reported) if assumed else ()

    def _note_delay(self, delays: CostDelayModel, decision: DecisionRecord, cost: dict[str, float], now: float) -> None:
        held = self._ledgers.current.terms[decision.action].held
        shares = (
            min(amount * UNITS_PER_ONE / held[resource], 1) for resource, amount in cost.items() if resource in held
        )
        delays.note_cost(decision.action, decision.time, now, max(shares, default=0))
