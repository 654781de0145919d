"""One shard's state machine. `Agent` and the service both drive it, and pass it the time.

The shard only wires its parts together, and takes each batch of contexts through them in order:

1. `join` tells which ids are new.
2. The pacer renews the prices, if they are due.
3. `holds` and the ledger give the guard, which masks the actions that do not fit.
4. The chooser draws an action from the policy.
5. The ledger books its costs and holds, and `join` opens its window.
"""

from collections.abc import Sequence, Set

import msgspec
import numpy as np

from satchel.contract.amounts import from_units
from satchel.contract.campaign.definition import NO_ACTION, Campaign, CampaignError
from satchel.contract.events import Reason
from satchel.core.budget.grant import Grant
from satchel.core.budget.holds import Holds
from satchel.core.budget.ledger import LedgerState
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.budget.state import BudgetState
from satchel.core.deciding.chooser import Chooser, Conditions, DecisionCounts
from satchel.core.deciding.sampling import RandomStream
from satchel.core.deciding.served import ServedPolicy
from satchel.core.events.join import Join, JoinState
from satchel.core.events.parsed import ParsedContext, ParsedControl
from satchel.core.events.repeats import without_repeats
from satchel.core.events.rounds import DecisionRecord
from satchel.core.pacing.pacer import Commitments, PacerState, RunSoFar, renew
from satchel.learning.arrays import Floats
from satchel.learning.policy import CostEvidence, Policy
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem

MAX_ROUNDS_AT_ONCE = 2048  # bounds the arrays of a huge batch


class ShardState(msgspec.Struct):
    campaign: str  # JSON
    seed: int
    number: int
    shards: int
    now: float
    counts: DecisionCounts
    budget: BudgetState
    policy: Policy
    pacer: PacerState
    ledgers: list[LedgerState]
    join: JoinState


class Shard:
    def __init__(self, campaign: Campaign, policy: Policy, seed: int, number: int = 0, shards: int = 1) -> None:
        self.seed, self.number, self.shards = seed % 2**64, number, shards
        self.now, self.counts, self.pacer = 0.0, DecisionCounts(), PacerState.initial(len(campaign.limits))
        self._build(campaign, policy, None)

    def _build(self, campaign: Campaign, policy: Policy, state: ShardState | None) -> None:
        """Make the parts that depend on the campaign. `state` may come from before an edit."""
        self.campaign, self.names, self.problem = campaign, (*campaign.actions, NO_ACTION), Problem(campaign)
        self._served = ServedPolicy(campaign, self.problem, policy)
        self._chooser = Chooser(campaign, self.problem.actions, RandomStream(self.seed, self.number))
        self.budget = ShardBudget(campaign, self.shards)
        if state:
            self.budget.restore(state.budget, state.ledgers)
        self.ledger = self.budget.ledgers.current
        self.join = Join(campaign, self.budget.ledgers, state.join if state else None)
        self.holds = Holds(campaign, self.problem, self.ledger, self.join.delays, self._cost_evidence)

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
        shard.now, shard.counts, shard.pacer = state.now, state.counts, state.pacer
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
            ledgers=[ledger.state() for ledger in self.budget.ledgers.every],
            join=self.join.state(),
        )

    @property
    def rounds(self) -> int:
        return self.join.totals.rounds

    @property
    def policy(self) -> Policy:
        return self._served.policy

    @property
    def campaign_in_force(self) -> Campaign:
        """With the budgets as control events have left them."""
        return self.campaign.model_copy(update={"budgets": self.budget.state.budgets})

    def advance(self, now: float) -> None:
        """The shard's time never goes back, whatever the clock does."""
        self.now = max(self.now, now)
        if self.budget.renew_if_due(self.now, self.rounds):
            self.pacer = self.pacer.in_a_new_period(self.rounds)

    def adopt(self, policy: Policy) -> None:
        """A policy with an action that this shard's campaign lacks is ignored, until that campaign is edited too."""
        if self.campaign.actions.keys() >= set(policy.actions):
            self._served = ServedPolicy(self.campaign, self.problem, policy)
            self._reprice()

    def apply_control(self, control: ParsedControl) -> None:
        self.budget.change(control.budgets, control.paused)
        self._reprice()

    def accept(self, grant: Grant) -> None:
        if grant.campaign_budgets != self.budget.state.budgets or self.budget.state.grant is None:
            self._reprice()
        self.budget.accept(grant, self.holds.reserved())

    def edit(self, campaign: Campaign) -> None:
        """`campaign` must come from `edits.edited`. A budget that the edit leaves alone keeps any controlled amount."""
        if campaign != self.campaign:
            before = self.campaign.budgets
            self._build(campaign, self.policy, self.state())
            changed = {name: amount for name, amount in campaign.budgets.items() if amount != before[name]}
            self.apply_control(ParsedControl(changed if self.number == 0 else {}))

    def decide(self, contexts: Sequence[ParsedContext], known: Set[str] | None = None) -> list[DecisionRecord]:
        """Choose and book an action for each context whose id is new. `known` saves looking the ids up again."""
        fresh = without_repeats(self.join, contexts, known)
        self.counts.repeated_contexts += len(contexts) - len(fresh)
        decisions: list[DecisionRecord] = []
        while (done := len(decisions)) < len(fresh):
            self._renew_prices_if_due(len(fresh), done)
            chosen = self._chooser.choose(fresh[done : done + self._rounds_at_once()], self._conditions(), self.counts)
            self._book(chosen)
            decisions += chosen
        self._finish_batch(decisions)
        return decisions

    def redo(self, decisions: Sequence[DecisionRecord]) -> None:
        """Book what an earlier `decide` returned, without asking the policy again."""
        self._book(decisions)
        self._finish_batch(decisions)

    def probabilities(self, contexts: Sequence[ContextView]) -> Floats:
        """Shape (actions + 1, rounds): the policy's, at the current prices. Nothing is masked by budget, or booked."""
        self._renew_prices_if_due(1, 0)
        return self._served.probabilities(contexts, self.problem.actions.allowed(contexts), self.pacer.duals)

    def expected_cost(self) -> Floats:
        """Shape (resources,): what this period's open rounds are expected to be billed."""
        return np.asarray(self.holds.unbilled()[self._served.indices] @ self.policy.costs.mean)

    def _cost_evidence(self) -> CostEvidence:
        return self._served.cost_evidence(self.pacer.forecast_costs)

    def _reprice(self) -> None:
        self.pacer = msgspec.structs.replace(self.pacer, due_at=self.rounds)

    def _renew_prices_if_due(self, batch_size: int, booked: int) -> None:
        """`booked` of the batch's rounds are decided already. The batch counts as traffic only when it is done."""
        if self.rounds < self.pacer.due_at and self.now < self.pacer.stale_at:
            return
        allowance = self.budget.state.allowance(self.campaign, self.shards, self.rounds - booked, batch_size, self.now)
        spent, held = (
            np.array([*map(from_units, units.values())]) for units in (self.ledger.spent, self.holds.reserved())
        )
        unbilled = self.holds.unbilled()[self._served.indices]
        commitments = Commitments(spent, unbilled, held if self.campaign.reserve == "expected" else None)
        totals, closed_outcomes = self.join.totals, self.join.totals.closed_outcomes(self.problem.goal.names)
        run = RunSoFar(self.rounds, self.join.closed_rounds, closed_outcomes, totals.released_holds, totals.held_rounds)
        self.pacer = renew(self.pacer, self._served.problem, self.policy, commitments, run, allowance)

    def _rounds_at_once(self) -> int:
        """The rounds until the prices are due, the horizon comes, or the open windows could reach their cap."""
        to_renewal = self.pacer.due_at - self.rounds
        to_horizon = (self.budget.state.last_round(self.campaign) or 0) - self.rounds
        to_cap = self.campaign.max_open - len(self.join.open)
        return min(rounds for rounds in (MAX_ROUNDS_AT_ONCE, to_renewal, to_horizon, to_cap) if rounds > 0)

    def _conditions(self) -> Conditions:
        guard = self.holds.guard(self.pacer.headroom)
        return Conditions(self.now, self.rounds, self._served, self.pacer.duals, guard, self._halted_by())

    def _halted_by(self) -> Reason | None:
        last_round = self.budget.state.last_round(self.campaign)
        if last_round is not None and self.rounds >= last_round:
            return Reason.HORIZON_REACHED
        if self.budget.state.paused:
            return Reason.PAUSED
        return Reason.TOO_MANY_OPEN if len(self.join.open) >= self.campaign.max_open else None

    def _book(self, decisions: Sequence[DecisionRecord]) -> None:
        counts = [0] * len(self.names)
        for decision in decisions:
            counts[decision.action] += 1
        self.ledger.book_decisions(counts)
        self.join.open_rounds(decisions)

    def _finish_batch(self, decisions: Sequence[DecisionRecord]) -> None:
        self.budget.note_traffic(self.now, len(decisions))
        self.join.apply_early_outcomes(decisions)
