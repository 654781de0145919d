"""Joins outcomes to their decisions.

A round has a reward side and a cost side. Outcomes add up on a side until a `final` closes it, or until the watermark
passes the end of the round's window. Once both sides are closed, the round goes to the history and leaves a receipt.

| The outcome's round is   | Its reward     | Its cost                          |
|--------------------------|----------------|-----------------------------------|
| not decided yet          | waits          | waits                             |
| open on that side        | is added       | is charged, out of the hold       |
| closed on that side      | counts as late | is charged, and counts as late    |

An outcome whose dedupe key the round has seen before only counts as repeated. A cancellation closes both sides at
once, and refunds whatever was charged without a report, even after the round has closed.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import msgspec
import numpy as np

from satchel.contract.amounts import UNITS_PER_ONE, to_units
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.core.budget.ledger import Scope
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.budget.terms import Terms
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.holds.review import ExpectedHolds, ReviewState, all_accounts
from satchel.core.joining.billing import Billing
from satchel.core.joining.dedupe import MAX_DEDUPE_KEYS, dedupe_key
from satchel.core.joining.early_outcomes import EarlyOutcomes, Waiting
from satchel.core.joining.open_contexts import LARGE_BYTES, OpenContexts, history_bytes
from satchel.core.joining.totals import JoinTotals
from satchel.core.rollout.tally import column
from satchel.core.rollout.trial import Trial, TrialState
from satchel.core.rounds import ClosedBy, ClosedRound, DecisionRecord, DedupeKey, OpenRound, Receipt, Receipts
from satchel.learning.arrays import Floats


class JoinState(msgspec.Struct):
    totals: JoinTotals
    open: list[OpenRound]
    receipts: Receipts
    waiting: dict[str, Waiting]
    review: ReviewState | None
    trial: TrialState = msgspec.field(default_factory=TrialState)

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


class Join:
    def __init__(self, campaign: Campaign, budget: ShardBudget, state: JoinState | None = None) -> None:
        """`state` may come from before an edit of the campaign."""
        self._campaign, self._budget, self._ledger = campaign, budget, budget.ledger
        self._window, self._default_reward = campaign.window, campaign.assumed_reward
        self._none, self._charges_missing = len(campaign.indexed_actions), campaign.missing_cost == "reserved"
        self._has_goals = bool(campaign.values or campaign.objective or campaign.constraints)
        state = state or JoinState(JoinTotals([0]), [], Receipts(0), {}, None)
        state.make_room_for(self._none)
        self.totals, self.receipts, self.early = state.totals, state.receipts, EarlyOutcomes(state.waiting)
        self.trial = Trial(campaign, state.trial)
        self.receipts.capacity = campaign.memory
        self.open = {current.decision.id: current for current in state.open}  # oldest first
        self._contexts = OpenContexts(campaign.max_open_bytes, (current.decision for current in state.open))
        self._build_billing(state.review)
        # The oldest rounds, some closed since. Finding a dict's first entry scans past all the deleted ones, so
        # they are taken many at a time.
        self._oldest: deque[OpenRound] = deque()
        self._closed: list[ClosedRound] = []
        self._orphans: list[ParsedOutcome] = []

    def _build_billing(self, review: ReviewState | None) -> None:
        self._holds = None
        if self._campaign.reserve == "expected":
            if review is None or review.window != self._window:
                review = ReviewState(self._window, self.totals.rounds)
            self._holds = ExpectedHolds(self._campaign, self._ledger, review, self.open.values())
        elif review:  # an edit has gone back to holding the worst case
            for account in all_accounts(self._ledger):
                account.relief, account.billed_share = 0, None
        self._billing = Billing(self._budget, self._charges_missing, self._holds, self.totals)

    def state(self) -> JoinState:
        review = self._holds.state if self._holds else None
        return JoinState(
            self.totals, list(self.open.values()), self.receipts, self.early.by_id, review, self.trial.state
        )

    def rewind(self, now: float) -> None:
        """The clock is back from a jump ahead. What is dated later waits one window from now, and not until then."""
        for current in self.open.values():
            current.opened_at = min(current.opened_at, now)
        for waiting in self.early.by_id.values():
            waiting.since = min(waiting.since, now)
        self.totals.streaks.rewind(now)
        self._build_billing(None)  # the jump made every bill look late

    @property
    def closed_rounds(self) -> int:
        return self.totals.rounds - len(self.open)

    @property
    def open_bytes(self) -> int:
        """What counts towards max_open_bytes."""
        return self._contexts.kept_bytes

    def closed_outcomes(self, quantities: Sequence[str]) -> Floats:
        """Shape (quantities,): the sum over the closed rounds, without a baseline group's.

        An unrated round counts as the rated ones' mean.
        """
        totals, others = self.totals, self.trial.state.baseline
        acted = totals.rounds - totals.decisions[-1] - len(self.open) - totals.cancelled - others.acted
        unrated = totals.unrated - others.unrated
        reward = (totals.closed_reward - others.reward) * (acted / max(acted - unrated, 1) if unrated else 1)
        sums = (
            totals.closed_sums.get(name, 0.0) - others.sums.get(name, 0.0) * self._has_goals for name in quantities[1:]
        )
        return np.array([reward, *sums])

    def scope_of(self, decision: DecisionRecord) -> Scope:
        """That of a new round."""
        is_baseline = decision.placement and decision.placement.group == BASELINE
        return self._ledger.baseline_scope if is_baseline else self._ledger.scope

    def known(self, ids: Sequence[str]) -> set[str]:
        """Those of the ids that have been decided."""
        known: set[str] = set()
        for rounds in (self.open, self.receipts.newer, self.receipts.older):
            if rounds:
                known |= rounds.keys() & ids
        return known

    def open_rounds(self, decisions: Sequence[DecisionRecord]) -> None:
        """Open the windows of decisions that the ledger has booked. A round that took none closes at once."""
        turns, scope, none = self.totals.decisions, self._ledger.scope, self._none
        self.totals.rounds += len(decisions)
        for decision in decisions:
            action = decision.action
            if decision.placement:
                scope = self.scope_of(decision)
            if action == none:
                self._close(OpenRound(decision, turns[action], scope, decision.time, 0.0), "decision")
            else:
                kept = decision
                if len(decision.context) > LARGE_BYTES or decision.explanation:
                    kept = self._contexts.keep(decision)
                    self.totals.dropped_contexts += kept.is_trimmed
                self.open[decision.id] = OpenRound(kept, turns[action], scope, decision.time)
            turns[action] += 1
        if decisions and (placed := decisions[0].placement):  # they were drawn together, and so share a cohort
            self.trial.open(placed, len(decisions), decisions[0].time)
        if self._campaign.open_actions and (declared := self._campaign.actions):
            for name in (decision.choice for decision in decisions if decision.choice in declared):
                self.totals.declared[name or ""] = self.totals.declared.get(name or "", 0) + 1
        if self._holds:
            self._holds.state.events_to_review -= len(decisions)
            for decision in decisions:
                if decision.action != none:
                    self._holds.note_round(self.open[decision.id])

    def apply_early_outcomes(self, decisions: Sequence[DecisionRecord]) -> None:
        if waiting := self.early.by_id:
            for decision in decisions:
                if decision.id in waiting:
                    self.observe(self.early.pop(decision.id), decision.time)

    def observe(self, outcomes: Iterable[ParsedOutcome], now: float) -> None:
        """Most rounds get one outcome, which closes them. Those take a fast path that books the same as `_observe`."""
        open_rounds, receipts, ledger = self.open, self.receipts, self._ledger
        # By scope: the rounds by their terms, and by resource their reports less what had been assumed.
        sums: dict[Scope, tuple[dict[Terms, int], dict[str, int]]] = {}
        if not (self._has_goals or self._holds or ledger.keyed):
            sums = {ledger.scope: ({}, {}), ledger.baseline_scope: ({}, {})}
        count, sum_of_numbers, earned, latest = 0, 0, 0.0, 0.0
        for outcome in outcomes:
            reward, key, current = outcome.reward, dedupe_key(outcome), open_rounds.get(outcome.id)
            if not (
                current is not None
                and (scope := current.scope) in sums
                and outcome.final is True
                and reward is not None
                and not (current.has_outcomes or outcome.cancelled or outcome.partial)
            ):
                self._observe(outcome, key, current or receipts.get(outcome.id), now)
                continue
            del open_rounds[outcome.id]
            d, terms, cost = current.decision, current.decision.terms, outcome.cost or {}
            settled, billed = sums[scope]
            settled[terms], count, earned = settled.get(terms, 0) + 1, count + 1, earned + reward
            if current.opened_at > latest:
                latest = current.opened_at
            if len(d.context) > LARGE_BYTES or d.explanation:
                self._contexts.release(d)
            if terms.held:
                sum_of_numbers += d.number
            for resource, amount in cost.items():  # inline, since a call for each round takes 5% longer
                if amount:
                    if (rounded := (units := to_units(amount)) / UNITS_PER_ONE) != amount:
                        cost = cost | {resource: rounded}
                    billed[resource] = billed.get(resource, 0) + units
                    if units > (bound := terms.bound.get(resource, 0)):
                        self._billing.note_overrun(d.action, resource, units, bound, now)
                else:
                    billed.setdefault(resource, 0)
            reported: tuple[str, ...] = ()
            if assumed := terms.bound if self._charges_missing else terms.fixed:
                reported = tuple(cost)
                for resource in reported:
                    billed[resource] = billed.get(resource, 0) - assumed.get(resource, 0)
                cost = {resource: units / UNITS_PER_ONE for resource, units in assumed.items()} | cost
            self._closed.append(ClosedRound(d, current.turn, reward, cost, None, "final", scope))
            receipts.add(
                d.id,
                Receipt(
                    d.action, d.propensity, d.policy, d.time, (key,), reported, terms, scope, (), d.choice, d.placement
                ),
            )
        if count:
            for scope, (settled, billed) in sums.items():
                self._billing.settle(scope, settled, billed)
            self.totals.held_rounds -= sum_of_numbers
            self.totals.outcomes += count
            self.totals.streaks.closed += count
            self.totals.streaks.note_rewards(count, latest)
            self.totals.earned += earned
            self.totals.closed_reward += earned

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
        self._count_late_reward(outcome, known.action, known.time, now)
        if outcome.cost:
            self.totals.late_costs += 1
            self._charge_late(known, outcome.cost, now, outcome.partial)
        if outcome.cancelled:
            self._charge_late(known, dict.fromkeys(known.terms.bound, 0), now)

    def _charge_late(self, receipt: Receipt, cost: dict[str, float], now: float, is_partial: bool = False) -> None:
        added = self._billing.charge_closed_round(receipt, cost, now, is_partial)
        if receipt.placement:
            self.trial.amend(receipt.placement, {column(resource): amount for resource, amount in added.items()})

    def _add(self, outcome: ParsedOutcome, current: OpenRound, now: float) -> None:
        current.has_outcomes = True
        if current.reward_closed:
            self._count_late_reward(outcome, current.decision.action, current.opened_at, now)
        else:
            if current.reward is None and not current.values and (outcome.reward is not None or outcome.values):
                self.totals.streaks.note_rewards(1, current.opened_at)
            if outcome.reward is not None:
                current.reward = (current.reward or 0.0) + outcome.reward
                self.totals.earned += outcome.reward
            if outcome.values is not None:
                current.values = _add_to(current.values or {}, outcome.values) or None
        if outcome.cost:
            self._billing.charge(current, outcome.cost, now, outcome.partial)
        if outcome.cancelled:
            self._billing.cancel(current, now)
            self._close(self.open.pop(outcome.id), "cancelled")
            return
        if outcome.final in (True, "reward"):
            current.reward_closed = True
        if outcome.final in (True, "cost"):
            self._billing.close(current, now)
        if current.reward_closed and current.cost_closed:
            self._close(self.open.pop(outcome.id), "final")

    def _count_late_reward(self, outcome: ParsedOutcome, action: int, decided_at: float, now: float) -> None:
        if outcome.reward is not None or outcome.values:
            self.totals.late_rewards += 1
            if action != self._none:
                self.totals.streaks.note_late_reward(action, decided_at, now)

    def _close(self, ended: OpenRound, closed_by: ClosedBy) -> None:
        decision, reward = ended.decision, ended.reward
        cost, reported, unfinished = self._billing.final_cost(ended)
        if closed_by != "decision":
            self._contexts.release(decision)
        if closed_by == "cancelled":
            self.totals.cancelled += 1
            reward = reward or 0.0
        else:
            if closed_by != "decision":
                self.totals.streaks.note_closed(ended.opened_at, reward is not None or bool(ended.values))
            if reward is None:
                reward = self._default_reward
                self.totals.earned += reward or 0
                self.totals.unrated += reward is None
            self.totals.closed_reward += reward or 0
            if self._has_goals:
                _add_to(self.totals.closed_sums, cost | (ended.values or {}))
        self._closed.append(ClosedRound(decision, ended.turn, reward, cost, ended.values, closed_by, ended.scope))
        facts = decision.action, decision.propensity, decision.policy, decision.time, ended.dedupe_keys, reported
        more = decision.terms, ended.scope, decision.keys, decision.choice, decision.placement
        self.receipts.add(decision.id, Receipt(*facts, *more, unfinished))

    def watermark_within(self, watermark: float, max_bytes: int) -> float:
        """The watermark, or an earlier one if the rounds that it closes would make over `max_bytes` of history."""
        for rounds in (self._oldest, self.open.values()):  # the first is quick to begin, and nearly always enough
            size = 0
            for current in rounds:
                if current.opened_at > watermark - self._window:
                    return watermark
                if (size := size + history_bytes(current.decision)) > max_bytes:
                    return min(watermark, current.opened_at + self._window + 0.001)  # so rounding cannot keep it open
        return watermark

    def close_windows(self, watermark: float) -> None:
        """Close the rounds whose window has passed. Every outcome sent before `watermark` must have been observed."""
        decided_by, oldest = watermark - self._window, self._oldest
        while oldest or self.open:
            if not oldest:
                oldest.extend(islice(self.open.values(), len(self.open) // 64 + 64))
            if self.open.get(oldest[0].decision.id) is not oldest[0]:
                oldest.popleft()
            elif oldest[0].opened_at <= decided_by:
                ended = oldest.popleft()
                self._billing.close(ended, watermark)
                self._close(self.open.pop(ended.decision.id), "window")
                self.totals.expired_windows += 1
            else:
                return

    def review_holds(self, watermark: float) -> None:
        if self._holds:
            self._holds.review_if_due(watermark, self.totals.rounds)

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
        if self.trial.state.next_cohort or self._campaign.rollout:
            self.trial.close(self._closed)
        self._closed, self._orphans = [], []
        return drained
