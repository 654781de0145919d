"""The cost side of a round: posts each change of its position to the ledger, and counts overruns."""

from itertools import chain
from typing import NamedTuple

from satchel.contract.amounts import from_units, to_units
from satchel.core.budget.ledger import NOW, Scope
from satchel.core.budget.overruns import Bill
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.budget.terms import Terms
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.holds.review import ExpectedHolds
from satchel.core.joining.totals import JoinTotals
from satchel.core.rounds import Bills, DecisionRecord, OpenRound, Receipt


class _Billed(NamedTuple):
    round_id: str
    decided: DecisionRecord | Receipt
    scope: Scope
    resource: str
    before: int  # the units of the round's reports, without the latest and with it
    total: int


class Billing:
    def __init__(self, budget: ShardBudget, charges_missing: bool, holds: ExpectedHolds | None, totals: JoinTotals):
        self._ledger, self._overruns = budget.ledger, budget.state.overruns
        self._charges_missing, self._holds, self._totals = charges_missing, holds, totals

    def charge(self, current: OpenRound, outcome: ParsedOutcome, now: float) -> None:
        """The first report of a resource replaces what was assumed of it, and later ones add to that."""
        self._totals.late_costs += current.cost_closed
        for resource, amount in (outcome.cost or {}).items():
            self._report(current, resource, to_units(amount), now, outcome.partial, outcome.replaces)

    def _position(self, current: OpenRound, resource: str) -> tuple[int, int]:
        reported = current.reported.get(resource) if current.reported else None
        is_partial = resource in current.unfinished
        return current.decision.terms.position(
            resource, reported, current.cost_closed, self._charges_missing, is_partial
        )

    def _report(
        self,
        current: OpenRound,
        resource: str,
        units: int,
        now: float,
        is_partial: bool = False,
        replaces: bool = False,
    ) -> None:
        decision, is_closed = current.decision, current.cost_closed
        current.reported = reported = current.reported or {}
        before = self._position(current, resource)
        if resource in current.unfinished:
            if not is_partial:
                current.unfinished = tuple(other for other in current.unfinished if other != resource)
        elif is_partial and not (is_closed and resource in reported):  # or else the last part has overtaken it
            current.unfinished += (resource,)
        so_far = reported.get(resource, 0)
        reported[resource] = total = units if replaces else so_far + units
        spent, reserved = self._position(current, resource)
        change = spent - before[0], reserved - before[1]
        self._ledger.post(current.scope, decision.keys, resource, *change, decision.time)
        billed = _Billed(decision.id, decision, current.scope, resource, so_far, total)
        self._judge(billed, replaces, is_closed and spent > before[0], now)
        if self._holds and not is_closed:
            self._holds.note_bill(current, resource, spent - before[0], now, self._totals.rounds)

    def _judge(self, billed: _Billed, replaces: bool, is_unheld: bool, now: float) -> None:
        """`is_unheld` says that it costs more after its hold was released, which may have been spent again."""
        round_id, decided, scope, resource, before, total = billed
        bound = decided.terms.bound.get(resource, 0)
        if replaces and before > bound and total != before:
            self._overruns.forget_round(decided.action, resource, round_id)
            self._ledger.overruns[resource] -= 1
            self._totals.corrected[resource], before = self._totals.corrected.get(resource, 0) + 1, 0
        if total > max(bound, before):
            self.note_overrun(round_id, decided, scope, resource, total, now)
        elif is_unheld:
            self._ledger.overruns[resource] += 1

    def note_overrun(
        self, round_id: str, decided: DecisionRecord | Receipt, scope: Scope, resource: str, billed: int, now: float
    ) -> None:
        self._ledger.overruns[resource] += 1
        if (action := decided.action) < len(self._totals.decisions) - 1:  # none is never masked
            accounts = self._ledger.names_of(scope, decided.keys, resource)
            bill = Bill.of(round_id, billed, decided.terms.bound.get(resource, 0), now, accounts)
            self._overruns.note(action, resource, bill, self._totals.decisions[action])

    def close(self, current: OpenRound, now: float) -> None:
        if current.cost_closed:
            return
        current.cost_closed = True
        decision, terms = current.decision, current.decision.terms
        for resource in terms.claimed:
            reported = current.reported.get(resource) if current.reported else None
            before = terms.position(resource, reported, False, self._charges_missing)
            charged = self._position(current, resource)[0] - before[0]
            self._ledger.post(current.scope, decision.keys, resource, charged, -before[1], decision.time)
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
            ledger.post(scope, (), resource, billed.get(resource, 0), -units, NOW)
        holds = sum(count for terms, count in counts.items() if terms.held)
        self._totals.released_holds += holds
        self._totals.held_rounds += holds * self._totals.rounds

    def cancel(self, current: OpenRound, now: float) -> None:
        """What was assumed is refunded. What was reported was really spent, and stays."""
        for resource in current.decision.terms.bound:
            self._report(current, resource, 0, now)
        self.close(current, now)

    def charge_closed_round(self, receipt: Receipt, outcome: ParsedOutcome, now: float) -> dict[str, float]:
        """The money was spent, whether or not it still fits. Returns what that changed in the round's costs."""
        terms, added = receipt.terms, {}
        reported: dict[str, int] = dict(zip(receipt.reported[::2], receipt.reported[1::2], strict=True))
        cost = outcome.cost or {}
        if outcome.replaces and receipt.number < 0:  # what there is to replace is not known
            cost = {}
        for resource, amount in (dict.fromkeys(terms.bound, 0.0) | cost if outcome.cancelled else cost).items():
            so_far, was_partial = reported.get(resource), resource in receipt.unfinished
            replaces = outcome.replaces and resource in cost
            is_partial = outcome.partial and not outcome.cancelled and (so_far is None or was_partial)
            reported[resource] = total = to_units(amount) + (0 if replaces else so_far or 0)
            if is_partial != was_partial:
                receipt.unfinished = tuple(sorted({*receipt.unfinished} ^ {resource}))
            before = terms.position(resource, so_far, True, self._charges_missing, was_partial)[0]
            extra = terms.position(resource, total, True, self._charges_missing, is_partial)[0] - before
            self._ledger.post(receipt.scope, receipt.keys, resource, extra, 0, receipt.time)
            added[resource] = from_units(extra)
            self._judge(
                _Billed(outcome.id, receipt, receipt.scope, resource, so_far or 0, total), replaces, extra > 0, now
            )
        receipt.reported = bills_of(reported)
        return added

    def final_cost(self, ended: OpenRound) -> dict[str, float]:
        """What the round was charged in all."""
        reported, assumed = ended.reported or {}, ended.decision.terms.assumed(self._charges_missing)
        cost = {resource: from_units(units) for resource, units in (assumed | reported).items()}
        for resource in ended.unfinished:
            cost[resource] = from_units(self._position(ended, resource)[0])
        return cost


def bills_of(reported: dict[str, int] | None) -> Bills:
    return tuple(chain.from_iterable(reported.items())) if reported else ()
