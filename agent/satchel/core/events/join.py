"""Joins outcomes to their decisions.

A round has a reward side and a cost side. Outcomes add up on a side until a `final` closes it, or until the watermark
passes the end of the round's window. Once both sides are closed, the round goes to the history and leaves a receipt.

| The outcome's round is   | Its reward     | Its cost                          |
|--------------------------|----------------|-----------------------------------|
| not decided yet          | waits          | waits                             |
| open on that side        | is added       | is charged, out of the hold       |
| closed on that side      | counts as late | is charged, and counts as late    |

An outcome whose dedupe key the round has seen before only counts as repeated.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import msgspec

from satchel.contract.amounts import Units, as_text, from_text
from satchel.contract.campaign.definition import Campaign
from satchel.core.budget.cost_delays import CostDelayModel
from satchel.core.budget.ledger import PeriodLedgers
from satchel.core.events.billing import Billing
from satchel.core.events.early_outcomes import EarlyOutcomes, Waiting
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.events.rounds import (
    ClosedBy,
    ClosedRound,
    DecisionRecord,
    DedupeKey,
    OpenRound,
    Receipt,
    Receipts,
    dedupe_key,
)
from satchel.core.events.totals import JoinTotals

MAX_DEDUPE_KEYS = 1000  # a round recognises repeats of its latest outcomes only, so that it cannot grow without bound


class JoinState(msgspec.Struct):
    totals: JoinTotals
    open: list[OpenRound]  # without their reported units, which can pass 64 bits and so are kept as text
    reported: dict[str, Units]  # by id
    receipts: Receipts
    waiting: dict[str, Waiting]
    delays: CostDelayModel | None

    def make_room_for(self, actions: int) -> None:
        """An edit adds actions at the end, so none's index moves up."""
        old_none = len(self.totals.decisions) - 1
        if added := actions - old_none:
            self.totals.decisions[-1:-1] = [0] * added
            for decision in (current.decision for current in self.open):
                decision.probabilities = decision.probabilities[:-8] + bytes(8 * added) + decision.probabilities[-8:]
            for receipt in chain(self.receipts.newer.values(), self.receipts.older.values()):
                if receipt.action == old_none:
                    receipt.action = actions


def _add_to(sums: dict[str, float], more: dict[str, float]) -> dict[str, float]:
    for name, number in more.items():
        sums[name] = sums.get(name, 0.0) + number
    return sums


def _delay_model(campaign: Campaign, state: JoinState) -> CostDelayModel | None:
    """Only expected holds need one. After an edit of `reserve` or `window`, it starts again from the open rounds."""
    if campaign.reserve != "expected":
        return None
    if state.delays and state.delays.window == campaign.window:
        return state.delays
    delays = CostDelayModel(campaign.window)
    for current in state.open:
        delays.note_rounds(current.decision.time, [current.decision.action])
    return delays


class Join:
    def __init__(self, campaign: Campaign, ledgers: PeriodLedgers, state: JoinState | None = None) -> None:
        """`state` may come from before an edit of the campaign."""
        self._ledgers, self._window, self._default_reward = ledgers, campaign.window, campaign.default_reward
        self._none = len(campaign.actions)
        self._has_goals = bool(campaign.values or campaign.objective or campaign.constraints)
        state = state or JoinState(JoinTotals([0]), [], {}, Receipts(0), {}, None)
        state.make_room_for(self._none)
        self.totals, self.receipts, self.early = state.totals, state.receipts, EarlyOutcomes(state.waiting)
        self.receipts.capacity = campaign.memory
        self.open = {current.decision.id: current for current in state.open}  # oldest first
        for round_id, units in state.reported.items():
            self.open[round_id].reported = from_text(units)
        self.delays = _delay_model(campaign, state)
        self._billing = Billing(ledgers, self.delays, self.totals)
        # The oldest rounds, some closed since. Finding a dict's first entry scans past all the deleted ones, so
        # they are taken many at a time.
        self._oldest: deque[OpenRound] = deque()
        self._closed: list[ClosedRound] = []
        self._orphans: list[ParsedOutcome] = []

    def state(self) -> JoinState:
        rounds = [msgspec.structs.replace(r, reported=None) if r.reported else r for r in self.open.values()]
        reported = {round_id: as_text(current.reported) for round_id, current in self.open.items() if current.reported}
        return JoinState(self.totals, rounds, reported, self.receipts, self.early.by_id, self.delays)

    @property
    def closed_rounds(self) -> int:
        return self.totals.rounds - len(self.open)

    def known(self, ids: Sequence[str]) -> set[str]:
        """Those of the ids that have been decided."""
        known: set[str] = set()
        for rounds in (self.open, self.receipts.newer, self.receipts.older):
            if rounds:
                known |= rounds.keys() & ids
        return known

    def open_rounds(self, decisions: Sequence[DecisionRecord]) -> None:
        """Open the windows of decisions that the ledger has booked. A round that took none closes at once."""
        turns, unreported, none = self.totals.decisions, self._ledgers.current.unreported, self._none
        self.totals.rounds += len(decisions)
        if self.delays and decisions:
            self.delays.note_rounds(decisions[0].time, [each.action for each in decisions if each.action != none])
        for decision in decisions:
            action = decision.action
            if action == none:
                self._close(OpenRound(decision, turns[action], 0.0), "decision")
            else:
                unreported[action] += 1
                self.open[decision.id] = OpenRound(decision, turns[action])
            turns[action] += 1

    def apply_early_outcomes(self, decisions: Sequence[DecisionRecord]) -> None:
        if waiting := self.early.by_id:
            for decision in decisions:
                if decision.id in waiting:
                    self.observe(self.early.pop(decision.id), decision.time)

    def observe(self, outcomes: Iterable[ParsedOutcome], now: float) -> None:
        """Most rounds get one outcome, which closes them. Those take a fast path that books the same as `_observe`."""
        open_rounds, ledger, receipts = self.open, self._ledgers.current, self.receipts
        has_fast_path = not (self._has_goals or self.delays)
        settled, sum_of_numbers, earned = [0] * self._none, 0, 0.0
        for outcome in outcomes:
            reward, key, current = outcome.reward, dedupe_key(outcome), open_rounds.get(outcome.id)
            if (
                has_fast_path
                and current is not None
                and outcome.final is True
                and reward is not None
                and not current.has_outcomes
                and (decision := current.decision).time >= ledger.start
            ):
                del open_rounds[outcome.id]
                action, earned = decision.action, earned + reward
                settled[action] += 1
                cost, reported = ledger.settle(action, outcome.cost or None)
                if ledger.terms[action].held:
                    sum_of_numbers += decision.number
                self._closed.append(ClosedRound(decision, current.turn, reward, cost, None, "final"))
                receipt = Receipt(action, decision.propensity, decision.policy, decision.time, (key,), reported)
                receipts.add(decision.id, receipt)
            else:
                self._observe(outcome, key, current or receipts.get(outcome.id), now)
        if count := sum(settled):
            totals, released = self.totals, ledger.release_settled(settled)
            totals.outcomes += count
            totals.earned += earned
            totals.closed_reward += earned
            totals.released_holds += released
            totals.held_rounds += released * totals.rounds - sum_of_numbers

    def _observe(
        self, outcome: ParsedOutcome, key: DedupeKey | None, known: OpenRound | Receipt | None, now: float
    ) -> None:
        if known is None:
            if not self.early.add(outcome, now):
                self._orphan([outcome])
            return
        if key is not None:
            if key in known.dedupe_keys:
                self.totals.repeated_outcomes += 1
                return
            known.dedupe_keys = (key, *known.dedupe_keys[: MAX_DEDUPE_KEYS - 1])
        self.totals.outcomes += 1
        if isinstance(known, OpenRound):
            self._add(outcome, known, now)
            return
        self._count_late_reward(outcome)
        if outcome.cost:
            self._billing.charge_closed_round(known, outcome.cost)

    def _add(self, outcome: ParsedOutcome, current: OpenRound, now: float) -> None:
        current.has_outcomes = True
        if current.reward_closed:
            self._count_late_reward(outcome)
        else:
            if outcome.reward is not None:
                current.reward = (current.reward or 0.0) + outcome.reward
                self.totals.earned += outcome.reward
            if outcome.values is not None:
                current.values = _add_to(current.values or {}, outcome.values) or None
        if outcome.cost:
            self._billing.charge(current, outcome.cost, now)
        if outcome.final in (True, "reward"):
            current.reward_closed = True
        if outcome.final in (True, "cost"):
            self._billing.close(current)
        if current.reward_closed and current.cost_closed:
            self._close(self.open.pop(outcome.id), "final")

    def _count_late_reward(self, outcome: ParsedOutcome) -> None:
        if outcome.reward is not None or outcome.values:
            self.totals.late_rewards += 1

    def _close(self, ended: OpenRound, closed_by: ClosedBy) -> None:
        decision, reward = ended.decision, ended.reward
        if reward is None:
            reward = self._default_reward
            self.totals.earned += reward
        self.totals.closed_reward += reward
        cost, reported = self._billing.final_cost(ended)
        if self._has_goals:
            _add_to(self.totals.closed_sums, cost | (ended.values or {}))
        self._closed.append(ClosedRound(decision, ended.turn, reward, cost, ended.values, closed_by))
        self.receipts.add(
            decision.id,
            Receipt(decision.action, decision.propensity, decision.policy, decision.time, ended.dedupe_keys, reported),
        )

    def close_windows(self, watermark: float) -> None:
        """Close the rounds whose window has passed. Every outcome sent before `watermark` must have been observed."""
        if self.delays:
            self.delays.advance(watermark)
        decided_by, oldest = watermark - self._window, self._oldest
        while oldest or self.open:
            if not oldest:
                oldest.extend(islice(self.open.values(), len(self.open) // 64 + 64))
            if oldest[0].decision.time > decided_by:
                return
            ended = oldest.popleft()
            if self.open.get(ended.decision.id) is ended:
                self._billing.close(ended)
                self._close(self.open.pop(ended.decision.id), "window")
                self.totals.expired_windows += 1

    def orphan_outcomes(self, watermark: float) -> None:
        """Give up on outcomes that have waited a window. Every context sent before `watermark` must be decided."""
        if self.early.by_id:
            self._orphan(self.early.pop_waiting_since(watermark - self._window))

    def _orphan(self, outcomes: list[ParsedOutcome]) -> None:
        self._orphans += outcomes
        self.totals.orphans += len(outcomes)

    def drain(self) -> tuple[list[ClosedRound], list[ParsedOutcome]]:
        """The rounds closed and the outcomes orphaned since the last call."""
        drained = self._closed, self._orphans
        self._closed, self._orphans = [], []
        return drained
