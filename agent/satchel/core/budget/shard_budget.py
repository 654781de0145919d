"""Sets the limits of a shard's ledger, as periods turn and as control events and grants arrive."""

import math
from collections.abc import Mapping, Sequence

from satchel.contract.amounts import from_text
from satchel.contract.campaign.definition import Campaign
from satchel.contract.periods import calendar_of
from satchel.core.budget.grant import Grant
from satchel.core.budget.ledger import LedgerState, PeriodLedgers
from satchel.core.budget.state import BudgetState


class ShardBudget:
    def __init__(self, campaign: Campaign, shards: int) -> None:
        self._campaign, self._shards = campaign, shards
        self.state = BudgetState(dict(campaign.budgets), period_end=0.0 if campaign.period else math.inf)
        self.ledgers = PeriodLedgers(campaign)
        self.ledgers.current.limit = self.state.opening_limits(campaign, shards)

    def restore(self, state: BudgetState, ledgers: Sequence[LedgerState]) -> None:
        self.state = state
        for ledger, stored in zip(self.ledgers.every, ledgers, strict=True):
            ledger.restore(stored)

    def renew_if_due(self, now: float, rounds: int) -> bool:
        """Begin a new period if the last has ended, and tell whether it had."""
        campaign, state = self._campaign, self.state
        if now < state.period_end or not campaign.period:
            return False
        calendar = calendar_of(campaign.period, campaign.time_zone)
        start, state.period_end = calendar.around(now)
        previous_start, _ = calendar.around(max(start - 0.5, 0))
        self.ledgers.turn_over(previous_start, start)
        state.grant, state.first_round = None, rounds
        self.ledgers.current.limit = state.opening_limits(campaign, self._shards)
        return True

    def change(self, budgets: dict[str, float], paused: bool | None) -> None:
        """Among several shards only shard 0 is told, and the limits change with the grants that follow."""
        self.state.budgets = self.state.budgets | budgets
        if paused is not None:
            self.state.paused = paused
        if self._shards == 1:
            self.ledgers.current.limit = self.state.limits(self._campaign)

    def accept(self, grant: Grant, reserved: Mapping[str, int]) -> None:
        """A grant can lower a limit only as far as what is spent and `reserved`."""
        state, ledger = self.state, self.ledgers.current
        state.grant_serial, state.budgets, state.paused = grant.serial, grant.campaign_budgets, grant.paused
        if grant.period == ledger.start:
            state.grant = grant
            for resource, units in from_text(grant.limit).items():
                in_use = min(ledger.spent[resource] + reserved[resource], ledger.limit[resource])
                ledger.limit[resource] = max(units, in_use)

    def note_traffic(self, now: float, rounds: int) -> None:
        if rounds and self._campaign.period:
            self.state.traffic.note(calendar_of(self._campaign.period, self._campaign.time_zone), now, rounds)
