"""What open rounds hold of the budget, and so what is left for new ones.

Under reserve = "max", each open round holds its max_cost, as the ledger has booked it. Under reserve = "expected", the
open rounds together hold a high quantile of what they will cost.
"""

from collections.abc import Callable, Mapping

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.core.budget.cost_delays import CostDelayModel
from satchel.core.budget.expected_holds import expected_holds, raised_by_recent_bills
from satchel.core.budget.guard import BudgetGuard, Needs, with_headroom
from satchel.core.budget.ledger import Ledger
from satchel.learning.arrays import Floats
from satchel.learning.policy import CostEvidence
from satchel.learning.problem.definition import Problem


class Holds:
    def __init__(
        self,
        campaign: Campaign,
        problem: Problem,
        ledger: Ledger,
        delays: CostDelayModel | None,
        cost_evidence: Callable[[], CostEvidence],
    ) -> None:
        """`delays` is given under expected holds, and only then."""
        self._problem, self._ledger, self._delays, self._cost_evidence = problem, ledger, delays, cost_evidence
        self._risk = campaign.overshoot_risk
        self._worst_case_needs = [terms.needed for terms in ledger.terms[:-1]]
        self._headroom: object = None
        self._required: Needs = []  # cached for that headroom

    def reserved(self) -> dict[str, int]:
        return self._reserved_and_needs()[0]

    def unbilled(self) -> Floats:
        """Shape (actions,): the open rounds with no cost reported yet. Under expected holds, old ones count less."""
        unreported = np.array(self._ledger.unreported[:-1], float)
        return self._delays.unbilled(unreported, self._ledger.start) if self._delays else unreported

    def guard(self, headroom: Mapping[str, Mapping[str, float]]) -> BudgetGuard:
        """`headroom` is what each action must leave free beyond its own needs, by action and resource."""
        (reserved, needs), ledger = self._reserved_and_needs(), self._ledger
        if self._headroom is not headroom or needs is not self._worst_case_needs:
            by_action = [headroom.get(name, {}) for name in self._problem.actions.names]
            self._headroom, self._required = headroom, with_headroom(needs, by_action)
        left = {
            resource: limit - ledger.spent[resource] - reserved[resource] for resource, limit in ledger.limit.items()
        }
        return BudgetGuard(left, needs, self._required)

    def _reserved_and_needs(self) -> tuple[dict[str, int], Needs]:
        if self._delays is None:
            return self._ledger.reserved, self._worst_case_needs
        evidence = raised_by_recent_bills(self._cost_evidence(), self._problem.costs.max, self._delays)
        return expected_holds(self._ledger, self._problem, evidence, self.unbilled(), self._risk)
