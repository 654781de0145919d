"""One shard's state machine. `apply` is the one way in, for `Agent`, the service, recovery and replay alike.

The shard only wires its parts together. `join` tells which ids are new, the pacer renews the prices if they are due,
and the decider draws and books the actions.
"""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import msgspec

from satchel.contract.campaign.definition import NO_ACTION, Campaign, CampaignError
from satchel.contract.events import Reason
from satchel.contract.forgetting import Erasure, Forgotten
from satchel.core.budget.accounts import Cap
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.grant import Grant
from satchel.core.budget.ledger import LedgerState
from satchel.core.budget.shard_budget import BudgetState, ShardBudget, changes_by_edit
from satchel.core.deciding.decider import Decider
from satchel.core.deciding.repeats import without_repeats
from satchel.core.deciding.sampling import RandomStream, stream_seed
from satchel.core.deciding.served import ServedAppraisal, ServedPolicy
from satchel.core.deciding.table import DecisionCounts, Serving
from satchel.core.directory import Directory
from satchel.core.erasing import erase, expire, hide_keys
from satchel.core.events.parsed import ParsedContext, ParsedOutcome
from satchel.core.joining.join import Join, JoinState
from satchel.core.joining.streaks import key_readers
from satchel.core.pacing.keyed_price import KeyedPrice
from satchel.core.pacing.pacer import PacerState, RoundTotals, renew
from satchel.core.rounds import DecisionRecord
from satchel.core.step import Effects, KeyedPrices, Recorded, Step
from satchel.learning.arrays import Floats
from satchel.learning.policy import Policy
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem

MAX_ROUNDS_AT_ONCE = 2048  # bounds the arrays of a huge batch


class ShardState(msgspec.Struct):
    campaign: str  # JSON
    seed: int  # of the stream itself, with the campaign's name already mixed in
    number: int
    shards: int
    now: float
    counts: DecisionCounts
    budget: BudgetState
    policy: Policy
    pacer: PacerState
    ledger: LedgerState
    join: JoinState
    directory: Directory = msgspec.field(default_factory=Directory)
    forgotten: Forgotten = msgspec.field(default_factory=Forgotten)


class Shard:
    def __init__(self, campaign: Campaign, policy: Policy, seed: int, number: int = 0, shards: int = 1) -> None:
        self.seed, self.number, self.shards = stream_seed(campaign.name, seed), number, shards
        self.now, self.counts, self.pacer = 0.0, DecisionCounts(), PacerState.initial(policy.resources)
        self.directory, self.forgotten = Directory(), Forgotten(campaign.name)
        self._build(campaign, policy, None)

    def _build(self, campaign: Campaign, policy: Policy, state: ShardState | None) -> None:
        """Make the parts that depend on the campaign. `state` may come from before an edit."""
        self.campaign, self.names, self.problem = campaign, (*campaign.indexed_actions, NO_ACTION), Problem(campaign)
        self._served = ServedPolicy(campaign, self.problem, policy)
        self.policy_offered = policy.number  # the latest that has come, even if this campaign cannot serve it
        rounds, stored = (state.join.totals.rounds, (state.budget, state.ledger)) if state else (0, None)
        self.budget = ShardBudget(campaign, self.number, self.shards, rounds, stored)
        self.ledger = self.budget.ledger
        self._keyed_by = key_readers(campaign, [book.cap for book in self.ledger.keyed])
        for book in self.ledger.books.values():
            if book.cap.per in self.forgotten.features:
                book.hide_keys(self.forgotten.shown)
        self.join = Join(campaign, self.budget, state.join if state else None)
        random = RandomStream(self.seed, self.number)
        self._decider = Decider(campaign, self.problem.actions, self.budget, self.join, random)
        self.price_list = self._decider.price_list

    @classmethod
    def restore(cls, state: ShardState, trusted: Campaign | None = None) -> "Shard":
        """Stored data may name only the code that `trusted`, the operator's own campaign, names too."""
        campaign = Campaign.model_validate_json(state.campaign)
        if untrusted := sorted(campaign.code - (trusted.code if trusted else set())):
            raise CampaignError(
                f"the stored campaign names the code {', '.join(untrusted)}, which is run only if your own "
                "campaign names it too; give that campaign, as in Agent.load(path, campaign)"
            )
        shard = cls(campaign, state.policy, state.seed, state.number, state.shards)
        shard.seed, shard.now, shard.counts, shard.pacer = state.seed, state.now, state.counts, state.pacer
        shard.directory, shard.forgotten = (
            state.directory,
            msgspec.structs.replace(state.forgotten, campaign=campaign.name),
        )
        shard._build(campaign, state.policy, state)
        return shard

    def state(self) -> ShardState:
        """It shares the shard's own objects, so pack it before the shard moves on."""
        return ShardState(
            campaign=self.campaign.model_dump_json(),
            seed=self.seed,
            number=self.number,
            shards=self.shards,
            now=self.now,
            counts=self.counts,
            budget=self.budget.state,
            policy=self.policy,
            pacer=self.pacer,
            ledger=self.ledger.state(),
            join=self.join.state(),
            directory=self.directory,
            forgotten=self.forgotten,
        )

    @property
    def rounds(self) -> int:
        return self.join.totals.rounds

    @property
    def policy(self) -> Policy:
        return self._served.policy

    @property
    def campaign_in_force(self) -> Campaign:
        """With the campaign-wide amounts as control events have left them."""
        limits = {
            name: limit if limit.per else limit.model_copy(update={"amount": self.ledger.limits[name].amounts.default})
            for name, limit in self.campaign.limits.items()
        }
        return self.campaign.model_copy(update={"budgets": self.budget.budgets, "limits": limits})

    def apply(self, step: Step) -> Effects:
        if step.edit is not None:
            self._edit(step.edit)
        if step.now is not None:
            self._advance(step.now)
        for control in step.controls:
            self._control(control)
        may_forget = step.controls or (step.now is not None and self.campaign.retention)
        forgotten = self._forget([each.forget for each in step.controls if each.forget]) if may_forget else None
        if step.policy is not None:
            self._adopt(step.policy)
        for grant in step.grants:
            self._accept(grant)
        join = self.join
        if step.outcomes:
            join.observe(step.outcomes, self.now)
        released = self._note_routes(step.routes) if step.routes else ()
        if step.outcomes_watermark is not None:
            join.close_windows(step.outcomes_watermark)
            if step.outcomes is not None or step.contexts is not None:
                join.review_holds(step.outcomes_watermark)
        decisions: Sequence[DecisionRecord] = ()
        if step.recorded is not None:
            decisions = self._redo(step.recorded)
        elif step.contexts is not None:
            decisions = self._decide(step.contexts, step.known)
        if step.contexts_watermark is not None:
            join.orphan_outcomes(step.contexts_watermark)
        closed, orphans, amendments = join.drain()
        self.ledger.rank_changes()
        if (decisions or closed or amendments or step.controls or step.grants) and self.campaign.rollout:
            self._mark_cohort(ends_cohort=False)
        return Effects(decisions, closed, orphans, amendments, released, forgotten)

    def explain(self, context: ParsedContext) -> dict[str, Any]:
        """What would weigh in this context's decision now. It changes nothing."""
        serving = Serving(self.now, self._served, self._pacer_for(1, 0), self.counts, self._halted_by())
        return self._decider.explain(context, serving)

    def share_in_force(self) -> ParsedControl:
        """What brings another shard's rollout into line with this one's."""
        trial, split = self.join.trial.state, self.budget.split
        if self.campaign.rollout is None:
            return ParsedControl()
        return ParsedControl(share=split.share, went_back=trial.went_back, trial=trial.number, parts=split.in_force())

    def keyed_prices(self) -> KeyedPrices:
        """Those that the last contexts may have changed."""
        by_cap: dict[Cap, dict[str, KeyedPrice]] = {}
        for account, book in self._decider.priced.items():
            by_cap.setdefault(book.cap, {})[account.key] = account.price or KeyedPrice()
        return list(by_cap.items())

    def probabilities(self, contexts: Sequence[ContextView]) -> Floats:
        """Shape (rows + 1, rounds), as in `Offers`: the policy's, at the campaign-wide prices. Nothing is booked."""
        self.pacer = self._pacer_for(1, 0)
        offers = self.problem.actions.offers(contexts)
        appraisal = ServedAppraisal(self._served, offers, offers.masks, self.pacer.duals)
        return appraisal.probabilities(slice(0, len(contexts)), offers.allowed)

    def _advance(self, now: float) -> None:
        if now < self.now:
            self.join.rewind(now)
            self.budget.state.traffic.rewind(self.campaign.time_zone, now)
            self._reprice()
        self.now, period = now, self.ledger.periods.page
        if self.budget.turn_to(now, self.rounds):
            self._reprice()
            self._mark_cohort(ends_cohort=True)
            if self.ledger.periods.page is not period:
                self.pacer = self.pacer.in_a_new_period()

    def _note_routes(self, routes: Mapping[str, int]) -> list[tuple[int, ParsedOutcome]]:
        self.directory.add(routes, self.campaign, self.now)
        early = self.join.early
        moved = [address for address, shard in routes.items() if address in early.by_id and shard != self.number]
        return [(routes[address], outcome) for address in moved for outcome in early.pop(address)]

    def _adopt(self, policy: Policy) -> None:
        """A policy with an action or a resource that this shard lacks is ignored, until its campaign is edited too."""
        self.policy_offered = policy.number
        self.join.totals.streaks.note_policy()
        if set(self.names) >= set(policy.actions) and self.ledger.budgets.keys() >= set(policy.resources):
            self._served = ServedPolicy(self.campaign, self.problem, policy)
            if policy.resources != self.pacer.resources:
                self.pacer = PacerState.initial(policy.resources)
            self._reprice()

    def _control(self, control: ParsedControl) -> None:
        self.budget.change(control)
        self.budget.split.change(control, self.now, self.rounds, self.budget.state.pace)
        self.join.trial.change(control)
        self._reprice()

    def _forget(self, erasures: list[Erasure]) -> Forgotten | None:
        """Returns what is newly forgotten, if anything is."""
        earlier = self.forgotten.expired_before
        if news := self.forgotten.take(erasures, self.campaign.subject, self.campaign.retention, self.now):
            state, offered = self.state(), self.policy_offered
            erase(state.join, state.ledger, news)
            hide_keys(state.budget.overruns, state.counts.thrift, news)
            if self.campaign.retention:
                expire(state.join, self.directory, earlier, news.expired_before, self.campaign.retention)
            self._build(self.campaign, self.policy, state)
            self.policy_offered = offered
        return news

    def _accept(self, grant: Grant) -> None:
        last = self.budget.state.pace
        if grant.pace and (last is None or last.starts != grant.pace.starts):
            self._reprice()
        self.budget.accept(grant)

    def _edit(self, campaign: Campaign) -> None:
        """Shard 0's file alone sets the amounts, so that shards cannot disagree about them during a rolling edit."""
        if (before := self.campaign) == campaign:
            return
        for name, old in before.actions.items():
            if (old.cost, old.max_cost) != (campaign.actions[name].cost, campaign.actions[name].max_cost):
                self.budget.state.overruns.by_action.pop(self.problem.actions.index_and_choice(name)[0], None)
        self._build(campaign, self.policy, self.state())
        self._control(changes_by_edit(before, campaign) if self.number == 0 else ParsedControl())
        if self.now:
            self._advance(self.now)  # opens the period of a new cap

    def _decide(self, contexts: Sequence[ParsedContext], known: Set[str] | None) -> list[DecisionRecord]:
        """Choose and book an action for each context whose id is new."""
        fresh = without_repeats(self.join, contexts, known)
        self.counts.repeated_contexts += len(contexts) - len(fresh)
        self._decider.priced = {}
        decisions: list[DecisionRecord] = []
        while (done := len(decisions)) < len(fresh):
            self.pacer = self._pacer_for(len(fresh), done)
            some = fresh
            if len(fresh) > 1:
                some = self.problem.actions.first_that_fit(fresh[done : done + self._rounds_at_once()])
            serving = Serving(self.now, self._served, self.pacer, self.counts, self._halted_by())
            decisions += self._decider.decide(some, serving)
        self._finish_batch(decisions)
        return decisions

    def _redo(self, recorded: Recorded) -> Sequence[DecisionRecord]:
        for cap, by_key in recorded.prices:
            for key, price in by_key.items():
                self.ledger.books[cap].account(key).price = price
        self._decider.commit(recorded.decisions)
        self._finish_batch(recorded.decisions)
        self.pacer, self.counts = recorded.pacer or self.pacer, recorded.counts or self.counts
        return recorded.decisions

    def _reprice(self) -> None:
        self.pacer = msgspec.structs.replace(self.pacer, due_at=self.rounds)

    def _mark_cohort(self, ends_cohort: bool) -> None:
        is_ahead = self.budget.baseline_is_ahead(self.now, self.rounds, self.pacer.last_rounds)
        self.join.trial.mark(not is_ahead, ends_cohort)
        self.join.trial.count()

    def _pacer_for(self, batch_size: int, booked: int) -> PacerState:
        """With the prices renewed, if they are due.

        `booked` of the batch's rounds are decided already. The batch counts as traffic only when it is done.
        """
        if self.rounds < self.pacer.due_at and self.now < self.pacer.stale_at:
            return self.pacer
        horizon = self.budget.pacing_horizon(self.rounds - booked, batch_size, self.now)
        totals, problem = self.join.totals, self._served.problem
        closed_outcomes = self.join.closed_outcomes(problem.goal.names)
        closed = self.join.closed_rounds, self.join.closed_choices
        holds, baseline = (totals.released_holds, totals.held_rounds), self.join.trial.state.baseline.mean_reward
        run = RoundTotals(self.rounds, *closed, closed_outcomes, *holds, self.counts.calibration, baseline)
        return renew(self.pacer, problem, self.policy, horizon, run)

    def _rounds_at_once(self) -> int:
        """The rounds until the prices are due, the horizon comes, or the open windows could reach their cap."""
        to_renewal = self.pacer.due_at - self.rounds
        to_horizon = (self.budget.final_round or 0) - self.rounds
        to_cap = self.campaign.max_open - self.join.open_count
        return min(rounds for rounds in (MAX_ROUNDS_AT_ONCE, to_renewal, to_horizon, to_cap) if rounds > 0)

    def _halted_by(self) -> Reason | None:
        if (final_round := self.budget.final_round) is not None and self.rounds >= final_round:
            return Reason.HORIZON_REACHED
        if self.budget.state.paused:
            return Reason.PAUSED
        return Reason.TOO_MANY_OPEN if self.join.open_count >= self.campaign.max_open else None

    def _finish_batch(self, decisions: Sequence[DecisionRecord]) -> None:
        self.budget.note_traffic(self.now, len(decisions))
        self.join.totals.streaks.note_decisions(decisions, len(self.names) - 1, self.now, bool(self.campaign.episode))
        if self.ledger.keyed or self.campaign.routed_by:
            self.join.totals.streaks.note_keys(decisions, self._keyed_by)
        self.join.apply_early_outcomes(decisions)
