"""Joins outcomes to their decisions.

A round has a reward side and a cost side. Outcomes add up on a side until a `final` closes it, or until the watermark
passes the end of the round's window. Once both sides are closed, the round goes to the history and leaves a receipt.

| The outcome's round is   | Its reward     | Its cost                          |
|--------------------------|----------------|-----------------------------------|
| not decided yet          | waits          | waits                             |
| open on that side        | is added       | is charged, out of the hold       |
| closed on that side      | counts as late | is charged, and counts as late    |
| the same, but revisable  | is added       | the same                          |

An outcome whose dedupe key the round has seen before only counts as repeated. A cancellation closes both sides at
once, and refunds whatever was charged without a report, even after the round has closed. `attribution` finds the
rounds of an outcome without an id. An episode's first round is parked after its window, until the episode ends.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, takewhile

import msgspec
import numpy as np

from satchel.contract.amounts import UNITS_PER_ONE, to_units
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.core.budget.ledger import Scope
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.budget.terms import Terms
from satchel.core.events.addresses import episode_address
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.holds.review import ExpectedHolds, ReviewState, all_accounts
from satchel.core.joining.amending import Amending
from satchel.core.joining.attribution import Attribution, Known, SeenOutcomes, facts_of
from satchel.core.joining.billing import Billing, bills_of
from satchel.core.joining.dedupe import MAX_DEDUPE_KEYS, dedupe_key
from satchel.core.joining.early_outcomes import EarlyOutcomes, Waiting
from satchel.core.joining.episodes import Episode, Episodes, EpisodesState
from satchel.core.joining.open_contexts import LARGE_BYTES, OpenContexts
from satchel.core.joining.rewards import take_reward, take_values
from satchel.core.joining.totals import JoinTotals
from satchel.core.joining.windows import Windows, watermark_within
from satchel.core.rollout.trial import Trial, TrialState
from satchel.core.rounds import (
    Amendment,
    Bills,
    ClosedBy,
    ClosedRound,
    DecisionRecord,
    DedupeKey,
    OpenRound,
    Receipt,
    Receipts,
    add_amounts,
)
from satchel.learning.arrays import Floats


class JoinState(msgspec.Struct):
    totals: JoinTotals
    open: list[OpenRound]
    receipts: Receipts
    waiting: dict[str, Waiting]
    review: ReviewState | None
    trial: TrialState = msgspec.field(default_factory=TrialState)
    parked: list[OpenRound] = []
    episodes: EpisodesState = msgspec.field(default_factory=EpisodesState)
    seen: SeenOutcomes = msgspec.field(default_factory=SeenOutcomes)
    watermark: float = 0.0  # of the outcomes
    older_revisable_until: float = 0.0  # the latest among the older receipts

    def make_room_for(self, actions: int) -> None:
        """An edit adds actions at the end, so none's index moves up."""
        old_none = len(self.totals.decisions) - 1
        if added := actions - old_none:
            self.totals.decisions[-1:-1] = [0] * added
            for decision in (current.decision for current in chain(self.open, self.parked)):
                decision.action += added * (decision.action == old_none)
                decision.probabilities = decision.probabilities[:-8] + bytes(8 * added) + decision.probabilities[-8:]
            for receipt in chain(self.receipts.newer.values(), self.receipts.older.values()):
                if receipt.action == old_none:
                    receipt.action = actions


class Join:
    def __init__(self, campaign: Campaign, budget: ShardBudget, state: JoinState | None = None) -> None:
        """`state` may come from before an edit of the campaign."""
        self._campaign, self._budget, self._ledger = campaign, budget, budget.ledger
        self._window, self._default_reward = campaign.window, campaign.assumed_reward
        self._none, self._charges_missing = len(campaign.indexed_actions), campaign.missing_cost == "reserved"
        self._has_goals = campaign.has_goals
        self._revise_within, self._names = campaign.revise_within or 0.0, (*campaign.indexed_actions, NO_ACTION)
        state = state or JoinState(JoinTotals([0]), [], Receipts(0), {}, None)
        state.make_room_for(self._none)
        self.totals, self.receipts, self.early = state.totals, state.receipts, EarlyOutcomes(state.waiting)
        self.trial = Trial(campaign, state.trial)
        # A receipt that can still be revised is kept past `memory`, but no more of those than of open rounds.
        self.receipts.capacity = max(campaign.memory, campaign.max_open) if self._revise_within else campaign.memory
        self._watermark, self._older_revisable_until = state.watermark, state.older_revisable_until
        self.open = {current.decision.id: current for current in state.open}  # oldest first
        self.parked = {current.decision.id: current for current in state.parked}
        self.episodes, self._windows = Episodes(campaign, state.episodes), Windows(self.open, self._window)
        rounds = self.open, self.parked, self.receipts
        self._attribution = Attribution(campaign, rounds, self.episodes, state.seen, self.totals)
        self._amending = Amending(campaign, self.totals, self.trial, self.episodes)
        unclosed = (current.decision for current in chain(state.open, state.parked))
        self._contexts = OpenContexts(campaign.max_open_bytes, unclosed)
        self._build_billing(state.review)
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
            self.totals, list(self.open.values()), self.receipts, self.early.by_id, review, self.trial.state,
            list(self.parked.values()), self.episodes.state(), self._attribution.seen, self._watermark,
            self._older_revisable_until,
        )  # fmt: skip

    def rewind(self, now: float) -> None:
        """The clock is back from a jump ahead. What is dated later waits one window from now, and not until then."""
        for current in self.open.values():
            current.opened_at = min(current.opened_at, now)
        for waiting in self.early.by_id.values():
            waiting.since = min(waiting.since, now)
        self._watermark = min(self._watermark, now)
        self._older_revisable_until = min(self._older_revisable_until, now + self._revise_within)
        self.episodes.rewind(now)
        self.totals.streaks.rewind(now)
        self._build_billing(None)  # the jump made every bill look late

    @property
    def watermark(self) -> float:
        """Of the outcomes. It says which closed rounds can still be revised."""
        return self._watermark

    def has_seen(self, outcome: ParsedOutcome) -> bool:
        return self._attribution.has_seen(outcome)

    @property
    def open_count(self) -> int:
        return len(self.open) + len(self.parked)

    @property
    def closed_rounds(self) -> int:
        return self.totals.rounds - self.open_count

    @property
    def closed_choices(self) -> int:
        """Those of the closed rounds in which the policy drew."""
        return self.closed_rounds - self.trial.state.baseline.closed - self.episodes.left_out.rounds

    @property
    def open_bytes(self) -> int:
        """What counts towards max_open_bytes."""
        return self._contexts.kept_bytes

    def closed_outcomes(self, quantities: Sequence[str]) -> Floats:
        """Shape (quantities,): the sum over the closed rounds, without a baseline group's or a running episode's.

        An unrated round counts as the rated ones' mean.
        """
        totals, others, later = self.totals, self.trial.state.baseline, self.episodes.left_out
        acted = totals.rounds - totals.decisions[-1] - self.open_count - totals.cancelled - others.acted - later.acted
        unrated = max(totals.unrated - others.unrated - later.unrated, 0)
        reward = totals.closed_reward - others.reward - later.reward
        sums = (
            totals.closed_sums.get(name, 0.0) - (others.sums.get(name, 0) + later.sums.get(name, 0)) * self._has_goals
            for name in quantities[1:]
        )
        return np.array([reward * (acted / max(acted - unrated, 1) if unrated else 1), *sums])

    def scope_of(self, decision: DecisionRecord) -> Scope:
        """That of a new round."""
        is_baseline = decision.placement and decision.placement.group == BASELINE
        return self._ledger.baseline_scope if is_baseline else self._ledger.scope

    def known(self, ids: Sequence[str]) -> set[str]:
        """Those of the ids that have been decided."""
        known: set[str] = set()
        for rounds in (self.open, self.parked, self.receipts.newer, self.receipts.older):
            if rounds and not rounds.keys().isdisjoint(ids):
                known |= rounds.keys() & ids
        return known

    def open_rounds(self, decisions: Sequence[DecisionRecord]) -> None:
        """Open the windows of decisions that the ledger has booked. A round that took none closes at once."""
        turns, scope, none = self.totals.decisions, self._ledger.scope, self._none
        self.totals.rounds += len(decisions)
        if self._campaign.subject or self._campaign.episode:
            self._attribution.add(decisions)
        later = self.episodes.later_rounds
        for decision in decisions:
            action, kept = decision.action, decision
            turn = turns[action] - later.get(-1 if action == none else action, 0) if later else turns[action]
            turns[action] += 1
            if decision.placement:
                scope = self.scope_of(decision)
            if decision.episode:
                self.episodes.note_round(decision, decision.choice or self._names[action], action == none)
            elif action == none:
                self._close(OpenRound(decision, turn, scope, decision.time, 0.0), "decision")
                continue
            if len(decision.context) > LARGE_BYTES or decision.explanation:
                kept = self._contexts.keep(decision)
                self.totals.dropped_contexts += kept.is_trimmed
            if action == none:
                self._end(OpenRound(kept, turn, scope, decision.time, 0.0, None, (), True, True), "decision")
            else:
                self.open[decision.id] = OpenRound(kept, turn, scope, decision.time)
        if decisions and decisions[0].placement:
            self.trial.open(decisions)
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
                if decision.episode and (address := episode_address(decision.episode.key)) in waiting:
                    self.observe(self.early.pop(address), decision.time)

    def observe(self, outcomes: Iterable[ParsedOutcome], now: float) -> None:
        """Most rounds get one outcome, which closes them. Those take a fast path that books the same as `_observe`."""
        open_rounds, receipts, ledger, revise_within = self.open, self.receipts, self._ledger, self._revise_within
        # By scope: the rounds by their terms, and by resource their reports less what had been assumed.
        sums: dict[Scope, tuple[dict[Terms, int], dict[str, int]]] = {}
        if not (self._has_goals or self._holds or ledger.keyed or ledger.rolling or self.episodes.going):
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
                self._observe(outcome, key, current, now)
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
            reported: Bills = ()
            assumed = terms.bound if self._charges_missing else terms.fixed
            for resource, amount in cost.items():  # inline, since a call for each round takes 5% longer
                units = 0
                if amount:
                    if (rounded := (units := to_units(amount)) / UNITS_PER_ONE) != amount:
                        cost = cost | {resource: rounded}
                    if units > terms.bound.get(resource, 0):
                        self._billing.note_overrun(d.id, d, scope, resource, units, now)
                billed[resource] = billed.get(resource, 0) + (units - assumed.get(resource, 0) if assumed else units)
                reported += (resource, units)
            if assumed:
                cost = {resource: units / UNITS_PER_ONE for resource, units in assumed.items()} | cost
            self._closed.append(ClosedRound(d, current.turn, reward, cost, None, "final", scope))
            receipt = Receipt(
                d.action, d.propensity, d.policy, d.time, (key,), reported, terms, scope, (), d.choice, d.placement,
                d.number, d.reason, d.subject,
            )  # fmt: skip
            if revise_within:
                receipt.revisable_until, receipt.is_rated, receipt.reward = d.time + revise_within, True, reward
            receipts.add(d.id, receipt)
        if count:
            for scope, (settled, billed) in sums.items():
                self._billing.settle(scope, settled, billed)
            self.totals.held_rounds -= sum_of_numbers
            self.totals.outcomes += count
            self.totals.streaks.closed += count
            self.totals.streaks.note_rewards(count, latest)
            self.totals.earned += earned
            self.totals.closed_reward += earned

    def _observe(self, outcome: ParsedOutcome, key: DedupeKey | None, known: Known | None, now: float) -> None:
        if not outcome.id:
            self._attribute(outcome, key, now)
            return
        if (known := known or self.parked.get(outcome.id) or self.receipts.get(outcome.id)) is None:
            self._keep_waiting(outcome, now)
            return
        if key is not None:
            if key in known.dedupe_keys:
                self.totals.repeated_outcomes += 1
                return
            known.dedupe_keys = (key, *known.dedupe_keys[: MAX_DEDUPE_KEYS - 1])
        self.totals.outcomes += 1
        self._take(outcome, known, now)

    def _attribute(self, outcome: ParsedOutcome, key: DedupeKey | None, now: float) -> None:
        if (parts := self._attribution.parts(outcome, key, self._takes_reward, now)) is None:
            self._keep_waiting(outcome, now)
        for part in parts or ():
            if known := self._attribution.find(part.id):
                self._take(part, known, now)

    def _keep_waiting(self, outcome: ParsedOutcome, now: float) -> None:
        if not self.early.add(outcome, now):
            self._orphan([outcome])

    def _takes_reward(self, known: Known, is_for_episode: bool = False) -> bool:
        if isinstance(known, Receipt):
            return known.revisable_until > self._watermark
        if known.decision.action == self._none:
            return False
        episode = self.episodes.of(known.decision)
        if not (episode.is_over if episode and is_for_episode else known.reward_closed):
            return True
        since = episode.last_at if episode else known.decision.time
        return bool(self._revise_within) and since + self._revise_within > self._watermark

    def _take(self, outcome: ParsedOutcome, known: Known, now: float) -> None:
        counts = outcome.reward is not None or bool(outcome.values)
        if counts and not self._takes_reward(known, bool(outcome.episode)):
            counts, own = False, facts_of(known)
            self.totals.late_rewards += 1
            if own.action != self._none:
                decided_at = known.opened_at if isinstance(known, OpenRound) else own.time
                self.totals.streaks.note_late_reward(own.action, decided_at, now)
            elif outcome.reward:
                self.totals.streaks.note_reward_on_none(now)
        if isinstance(known, OpenRound):
            self._add(outcome, known, counts, now)
            return
        self.totals.late_costs += bool(outcome.cost)
        cost = self._billing.charge_closed_round(known, outcome, now) if outcome.cost or outcome.cancelled else {}
        self._amending.amend(known, outcome, counts, cost, now)

    def _add(self, outcome: ParsedOutcome, current: OpenRound, has_reward: bool, now: float) -> None:
        current.has_outcomes = True
        if has_reward:
            if current.reward is None and not current.values:
                self.totals.streaks.note_rewards(1, current.opened_at)
            if outcome.reward is not None:
                self.totals.earned += take_reward(current, outcome, True)
            if outcome.values:
                take_values(current, outcome)
        if outcome.cost:
            self._billing.charge(current, outcome, now)
        if outcome.cancelled:
            self._billing.cancel(current, now)
        if outcome.cancelled or outcome.final in (True, "reward"):
            current.reward_closed = True
            if outcome.episode and (episode := self.episodes.of(current.decision)):
                episode.is_over = True
        if outcome.final in (True, "cost"):
            self._billing.close(current, now)
        if current.reward_closed and current.cost_closed:
            self.open.pop(outcome.id, None)
            self._end(current, "cancelled" if outcome.cancelled else "final")

    def _end(self, ended: OpenRound, closed_by: ClosedBy) -> None:
        """Close a round that has left `open`, or park it if it is the first of an episode that goes on."""
        decision = ended.decision
        if decision.episode is None:
            self._close(ended, closed_by)
            return
        episode = self.episodes.of(decision)
        if episode is None or decision.is_later_turn:
            self.episodes.note_later_closed(self._close(ended, closed_by))
        else:
            if episode.first_closed_by is None:
                self.parked[decision.id], episode.first_closed_by = ended, closed_by
                self.episodes.left_out.acted -= closed_by == "decision"  # it counts as open now, and also as none
            elif closed_by == "cancelled" and episode.first_closed_by != "decision":
                episode.first_closed_by = closed_by
            if episode.first_closed_by == "cancelled" and not (episode.open or episode.later.rounds):
                self._close_episode(episode)
                self.episodes.forget(episode)  # its action was never carried out, so the next round begins afresh
        if episode and episode.is_over and episode.first_closed_by and not episode.open:
            self._close_episode(episode)

    def _close_episode(self, episode: Episode) -> None:
        if episode.first_closed_by and not episode.is_closed:
            self.episodes.left_out.acted += episode.first_closed_by == "decision"
            closed = self._close(self.parked.pop(episode.first), episode.first_closed_by, episode.last_at)
            closed.whole = self.episodes.close(episode, closed)

    def _close(self, ended: OpenRound, closed_by: ClosedBy, last_at: float = 0.0) -> ClosedRound:
        """`last_at` is the time of its episode's last round, if it is the first."""
        d, reward, totals, cost = ended.decision, ended.reward, self.totals, self._billing.final_cost(ended)
        if closed_by != "decision" or d.episode:
            self._contexts.release(d)
        if closed_by == "cancelled":
            totals.cancelled += 1
            reward = reward or 0.0
        else:
            is_rewarded = reward is not None or bool(ended.values)
            if closed_by != "decision" and not d.is_later_turn:
                totals.streaks.note_closed(ended.opened_at, is_rewarded)
            if reward is None:
                reward = self._default_reward
                totals.earned += reward or 0
                totals.unrated += reward is None
            totals.closed_reward += reward or 0
            if self._has_goals:
                add_amounts(totals.closed_sums, cost | (ended.values or {}))
        receipt = Receipt(
            d.action, d.propensity, d.policy, d.time, ended.dedupe_keys, bills_of(ended.reported), d.terms, ended.scope,
            d.keys, d.choice, d.placement, d.number, d.reason, d.subject, d.episode, ended.unfinished,
            closed_by == "cancelled",
        )  # fmt: skip
        if self._revise_within and closed_by in ("final", "window"):
            receipt.revisable_until = max(d.time, last_at) + self._revise_within
            receipt.is_rated, receipt.reward, receipt.values = ended.reward is not None, reward, ended.values
            receipt.episode_reward = ended.episode_reward
        self.receipts.add(d.id, receipt)
        self._closed.append(closed := ClosedRound(d, ended.turn, reward, cost, ended.values, closed_by, ended.scope))
        return closed

    def watermark_within(self, watermark: float, max_bytes: int) -> float:
        """The watermark, or an earlier one if the rounds that it closes would make over `max_bytes` of history."""
        watermark = self._windows.watermark_within(watermark, max_bytes)
        due = takewhile(lambda each: each.last_at + self.episodes.lifetime <= watermark, self.episodes.going.values())
        ends = (
            (each.last_at + self.episodes.lifetime, self.parked[each.first])
            for each in due
            if each.first in self.parked
        )
        return watermark_within(ends, watermark, max_bytes) or watermark

    def close_windows(self, watermark: float) -> None:
        """Close the rounds whose window has passed. Every outcome sent before `watermark` must have been observed."""
        if watermark > self._watermark:
            self._watermark = watermark
        while ended := self._windows.next_passed(watermark):
            self._billing.close(ended, watermark)
            self._end(self.open.pop(ended.decision.id), "window")
            self.totals.expired_windows += 1
        for episode in self.episodes.ended_by(watermark) if self.episodes.going else ():
            self._close_episode(episode)
            self.episodes.forget(episode)
        if self._revise_within and len(self.receipts.newer) >= self._campaign.memory:
            self._drop_unrevisable(watermark)

    def _drop_unrevisable(self, watermark: float) -> None:
        if watermark >= self._older_revisable_until:
            self.receipts.drop_older()
            self._older_revisable_until = max(each.revisable_until for each in self.receipts.older.values())

    def review_holds(self, watermark: float) -> None:
        if self._holds:
            self._holds.review_if_due(watermark, self.totals.rounds)

    def orphan_outcomes(self, watermark: float) -> None:
        """Give up on outcomes that have waited a window. Every context sent before `watermark` must be decided."""
        if self.early.by_id:
            self._orphan(self.early.pop_waiting_since(watermark - self._window))

    def _orphan(self, outcomes: list[ParsedOutcome]) -> None:
        """One for an episode is only counted, like one for a subject."""
        self._orphans += (orphans := [outcome for outcome in outcomes if outcome.id])
        self.totals.orphans += len(orphans)
        self.totals.unattributed += len(outcomes) - len(orphans)

    def drain(self) -> tuple[list[ClosedRound], list[ParsedOutcome], list[Amendment]]:
        """The rounds closed, the outcomes orphaned and the amendments made since the last call."""
        drained = self._closed, self._orphans, self._amending.made
        if self._closed and (self.trial.state.next_cohort or self._campaign.rollout):
            self.trial.close(self._closed)
        self._closed, self._orphans, self._amending.made = [], [], []
        return drained
