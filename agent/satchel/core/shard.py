"""One shard's state machine. `Agent` and the service both drive it, and pass it the time."""

import math
import struct
from collections.abc import Sequence
from itertools import count, repeat

import msgspec
import numpy as np

from satchel.contract.amounts import from_text
from satchel.contract.campaign import NO_ACTION, Campaign, CampaignError
from satchel.contract.events import Reason
from satchel.core import pacer
from satchel.core.decision import Decision
from satchel.core.grant import Grant, opening
from satchel.core.guard import Guard, requirements
from satchel.core.intake import Request
from satchel.core.join import Join, JoinState
from satchel.core.ledger import Ledger, LedgerState
from satchel.core.pacer import Outlook, Pace
from satchel.core.rounds import Choice
from satchel.core.sampling import Dice, draw
from satchel.learning.arrays import Bools, Floats
from satchel.learning.policy import Policy, first_policy
from satchel.learning.problem import Problem

MAX_STRETCH = 2048  # rounds computed at once, which bounds the arrays of a huge batch


class ShardState(msgspec.Struct):
    campaign: str  # JSON
    seed: int
    number: int
    shards: int
    grant: Grant | None
    now: float
    repeated_contexts: int
    past_horizon: int
    policy: Policy
    pace: Pace
    ledger: LedgerState
    join: JoinState


class Shard:
    def __init__(self, campaign: Campaign, seed: int, number: int = 0, shards: int = 1) -> None:
        self.campaign, self.seed, self.number, self.shards = campaign, seed % 2**64, number, shards
        self.names = (*campaign.actions, NO_ACTION)
        self.problem = Problem(campaign)
        if campaign.learner.solver != "barrier":
            _ = self.problem.oracle  # one that cannot be loaded should stop the start, and not the first solve
        self.ledger = Ledger(campaign)
        self.ledger.limit = opening(self.ledger.limit, shards)
        self.grant: Grant | None = None
        self.join = Join(campaign, self.ledger)
        self.policy = first_policy(self.problem)
        self.pace = Pace.initial(len(self.problem.resources))
        self.now, self.repeated_contexts, self.past_horizon = 0.0, 0, 0
        self._dice = Dice(self.seed, number)
        self._room, self._required = self.pace.room, requirements(self.ledger, self.pace.room)
        self._only_none = np.r_[np.zeros(self.problem.actions), 1.0][:, None]

    @property
    def rounds(self) -> int:
        return self.join.totals.rounds

    def advance(self, now: float) -> None:
        """The shard's time never goes back, whatever the clock does."""
        self.now = max(self.now, now)

    def adopt(self, policy: Policy) -> None:
        self.policy = policy
        self.pace = msgspec.structs.replace(self.pace, due_at=self.rounds)

    def accept(self, grant: Grant) -> None:
        self.grant = grant
        self.ledger.move_limit(from_text(grant.limit))

    @property
    def _last_round(self) -> int | None:
        return self.grant.last_round if self.grant else self.campaign.horizon

    def _outlook(self) -> Outlook:
        if self.grant:
            return Outlook(np.array(self.grant.budgets), self.grant.horizon)
        horizon = self.campaign.horizon
        return Outlook(self.problem.budgets / self.shards, horizon and horizon / self.shards)

    def decide(self, requests: Sequence[Request]) -> list[Choice]:
        """Choose and book an action for each request whose id is new."""
        fresh = self._without_repeats(requests)
        self.repeated_contexts += len(requests) - len(fresh)
        choices: list[Choice] = []
        while len(choices) < len(fresh):
            if self.rounds >= self.pace.due_at:
                self.pace = pacer.renew(self.pace, self.problem, self.policy, self.ledger, self.join, self._outlook())
            stretch = self._choose(fresh[len(choices) : len(choices) + self._stretch_length()])
            self._book(stretch)
            choices += stretch
        self.join.apply_early_outcomes(choices)
        return choices

    def redo(self, choices: Sequence[Choice]) -> None:
        """Book what an earlier `decide` returned, without asking the policy again."""
        self._book(choices)
        self.join.apply_early_outcomes(choices)

    def _book(self, choices: Sequence[Choice]) -> None:
        counts = [0] * len(self.names)
        for choice in choices:
            counts[choice.action] += 1
        self.ledger.commit_to(counts)
        if (last_round := self._last_round) is not None:
            self.past_horizon += max(self.rounds + len(choices) - max(last_round, self.rounds), 0)
        self.join.begin(choices)

    def _without_repeats(self, requests: Sequence[Request]) -> Sequence[Request]:
        ids = [request.id for request in requests]
        known = self.join.known(ids)
        if not known and len(set(ids)) == len(ids):
            return requests
        first: dict[str, Request] = {}
        for request in requests:
            if request.id not in known:
                first.setdefault(request.id, request)
        return list(first.values())

    def _stretch_length(self) -> int:
        """The rounds until the prices are due, the horizon comes, or the open windows could reach their cap."""
        to_horizon = (self._last_round or 0) - self.rounds
        to_cap = self.campaign.max_open - len(self.join.open)
        return min(limit for limit in (MAX_STRETCH, self.pace.due_at - self.rounds, to_horizon, to_cap) if limit > 0)

    def _choose(self, requests: Sequence[Request]) -> list[Choice]:
        """Draw for all the requests at once, and keep the draws made before the budget changed the mask."""
        if self._room is not self.pace.room:
            self._room, self._required = self.pace.room, requirements(self.ledger, self.pace.room)
        guard = Guard(self.ledger, self._required)
        allowed, reasons = self._mask(requests, guard.fits)
        probabilities = self._probabilities(requests, allowed)
        actions = draw(probabilities, self._dice.uniforms(self.rounds, len(requests)))
        actions = actions[: guard.valid_rounds(actions)]
        rows = np.ascontiguousarray(probabilities.T, "<f8").view(f"V{8 * len(self.names)}")
        return list(
            map(
                Choice,
                [request.id for request in requests],
                count(self.rounds),
                actions.tolist(),
                probabilities[actions, np.arange(len(actions))].tolist(),
                rows.ravel().tolist(),
                repeat(self.policy.number),
                reasons,
                repeat(self.now),
                [request.body for request in requests],
            )
        )

    def _probabilities(self, requests: Sequence[Request], allowed: Bools) -> Floats:
        if not (allowed.any() and self.pace.steering.is_set):
            return np.repeat(self._only_none, len(requests), axis=1)
        with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
            probabilities = self.policy.rule.probabilities(self.problem, requests, allowed, self.pace.steering)
        # A draw from NaN would ignore the masks, and so the budgets.
        if not math.isfinite(probabilities.sum()):
            probabilities[:, ~np.isfinite(probabilities.sum(axis=0))] = self._only_none
        return np.asarray(probabilities)

    def _mask(self, requests: Sequence[Request], fits: Bools) -> tuple[Bools, list[str]]:
        """The actions that each request may get, and the reason that its decision will give."""
        allowed = self.problem.allowed(requests)
        if self._last_round is not None and self.rounds >= self._last_round:
            return np.zeros_like(allowed), [Reason.HORIZON_REACHED.value] * len(requests)
        if len(self.join.open) >= self.campaign.max_open:
            return np.zeros_like(allowed), [Reason.TOO_MANY_OPEN.value] * len(requests)
        reasons = [Reason.POLICY.value] * len(requests)
        allowed &= fits[:, None]
        for index in np.nonzero(~allowed.any(axis=0))[0].tolist():
            listed = requests[index].actions
            wanted_some = listed is None or any(name != NO_ACTION for name in listed)
            reasons[index] = (Reason.BUDGET_EXHAUSTED if wanted_some else Reason.NO_ACTION_ALLOWED).value
        if self.campaign.max_age is not None:
            for index, request in enumerate(requests):
                if request.time is not None and self.now - request.time > self.campaign.max_age:
                    allowed[:, index], reasons[index] = False, Reason.EXPIRED.value
        return allowed, reasons

    def recall(self, round_id: str) -> Decision | None:
        """The decision that an id already has. Of a closed round, only the chosen action's probability is kept."""
        reason = Reason.REPEATED.value
        if (current := self.join.open.get(round_id)) is not None:
            return msgspec.structs.replace(current.choice.decision(self.names), reason=reason)
        if (receipt := self.join.receipts.get(round_id)) is None:
            return None
        action, packed = self.names[receipt.action], struct.pack("<d", receipt.propensity)
        return Decision(round_id, action, receipt.propensity, receipt.policy, reason, receipt.time, (action,), packed)

    def state(self) -> ShardState:
        """Shares the shard's own objects, so pack it before the shard moves on."""
        return ShardState(
            self.campaign.model_dump_json(),
            self.seed,
            self.number,
            self.shards,
            self.grant,
            self.now,
            self.repeated_contexts,
            self.past_horizon,
            self.policy,
            self.pace,
            self.ledger.state(),
            self.join.state(),
        )

    @classmethod
    def restore(cls, state: ShardState, trusted: Campaign | None = None) -> "Shard":
        """Stored data may name only the code that `trusted`, the operator's own campaign, names too."""
        campaign = Campaign.model_validate_json(state.campaign)
        if untrusted := sorted(campaign.code - (trusted.code if trusted else set())):
            raise CampaignError(
                f"the stored campaign names the code {', '.join(untrusted)}, which is run only if your own "
                "campaign names it too; give that campaign, as in Agent.load(path, campaign)"
            )
        shard = cls(campaign, state.seed, state.number, state.shards)
        shard.now, shard.repeated_contexts, shard.past_horizon = state.now, state.repeated_contexts, state.past_horizon
        shard.policy, shard.grant, shard.pace = state.policy, state.grant, state.pace
        shard.ledger.restore(state.ledger)
        shard.join.restore(state.join)
        return shard
