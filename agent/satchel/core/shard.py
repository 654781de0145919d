"""One shard's state machine. `Agent` and the service both drive it, and pass it the time."""

import struct
from collections.abc import Sequence, Set
from itertools import count, repeat

import msgspec
import numpy as np

from satchel.contract.amounts import from_text, from_units
from satchel.contract.campaign import NO_ACTION, Campaign, CampaignError
from satchel.contract.events import Reason
from satchel.core import pacer
from satchel.core.decision import Decision
from satchel.core.grant import Grant
from satchel.core.guard import Guard, Needs, requirements
from satchel.core.holds import brought_up_to_date, expected_holds
from satchel.core.intake import Request
from satchel.core.join import Join, JoinState
from satchel.core.ledger import Books, LedgerState
from satchel.core.mandate import Mandate, Order, calendar_of
from satchel.core.pacer import Exposure, Pace
from satchel.core.rounds import Choice
from satchel.core.sampling import Dice, draw
from satchel.core.served import Served
from satchel.learning.arrays import Bools, Floats
from satchel.learning.policy import Policy, first_policy
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation

MAX_STRETCH = 2048  # rounds computed at once, which bounds the arrays of a huge batch


class Counts(msgspec.Struct):
    repeated_contexts: int = 0
    idle: int = 0  # rounds while paused or past the horizon, which could earn nothing
    exploring: int = 0  # rounds whose action was not the most probable


class ShardState(msgspec.Struct):
    campaign: str  # JSON
    seed: int
    number: int
    shards: int
    now: float
    counts: Counts
    mandate: Mandate
    policy: Policy
    pace: Pace
    books: list[LedgerState]
    join: JoinState


class Shard:
    def __init__(self, campaign: Campaign, seed: int, number: int = 0, shards: int = 1) -> None:
        self.seed, self.number, self.shards = seed % 2**64, number, shards
        self._dice = Dice(self.seed, number)
        self._set_up(campaign)
        self.now, self.counts = 0.0, Counts()
        self.mandate = Mandate(dict(campaign.budgets), period_end=0.0 if campaign.period else np.inf)
        self.ledger.limit = self.mandate.opening(campaign, shards)
        self.pace = Pace.initial(len(self.problem.resources))
        self._serve(first_policy(self.problem))

    def _set_up(self, campaign: Campaign) -> None:
        self.campaign, self.names, self.problem = campaign, (*campaign.actions, NO_ACTION), Problem(campaign)
        if campaign.learner.solver != "barrier":
            _ = self.problem.oracle  # one that cannot be loaded should stop the start, and not the first solve
        self.books = Books(campaign)
        self.ledger, self.join = self.books.current, Join(campaign, self.books)
        self._needs = [terms.needed for terms in self.ledger.terms[:-1]]
        self._required: tuple[object, Needs] = (None, [])  # after the room that it is for

    def _serve(self, policy: Policy) -> None:
        self.policy, self._served = policy, Served(self.campaign, self.problem, policy)

    def _reprice(self) -> None:
        self.pace = msgspec.structs.replace(self.pace, due_at=self.rounds)

    @property
    def rounds(self) -> int:
        return self.join.totals.rounds

    @property
    def campaign_in_force(self) -> Campaign:
        return self.campaign.model_copy(update={"budgets": self.mandate.budgets})

    def advance(self, now: float) -> None:
        """The shard's time never goes back, whatever the clock does."""
        self.now, mandate = max(self.now, now), self.mandate
        if self.now >= mandate.period_end and self.campaign.period:
            calendar = calendar_of(self.campaign.period, self.campaign.time_zone)
            start, mandate.period_end = calendar.around(self.now)
            self.books.turn_over(calendar.around(max(start - 0.5, 0))[0], start)
            mandate.grant, mandate.first_round = None, self.rounds
            self.ledger.limit = mandate.opening(self.campaign, self.shards)
            zeros = [0.0] * len(self.pace.used)
            self.pace = msgspec.structs.replace(self.pace, due_at=self.rounds, used=zeros, burn=zeros, progress=0)

    def adopt(self, policy: Policy) -> None:
        """One with an action that this shard's campaign lacks must wait until that has been edited too."""
        if self.campaign.actions.keys() >= set(policy.actions):
            self._serve(policy)
            self._reprice()

    def obey(self, order: Order) -> None:
        """Among several shards, shard 0 does, and its grants pass the order on."""
        mandate = self.mandate
        mandate.budgets = mandate.budgets | order.budgets
        mandate.paused = mandate.paused if order.paused is None else order.paused
        if self.shards == 1:
            self.ledger.limit = mandate.limits(self.campaign)
        self._reprice()

    def accept(self, grant: Grant) -> None:
        mandate, ledger = self.mandate, self.ledger
        if grant.whole != mandate.budgets or mandate.grant is None:
            self._reprice()
        mandate.serial, mandate.budgets, mandate.paused = grant.serial, grant.whole, grant.paused
        if grant.period == ledger.start:
            mandate.grant, reserved = grant, self.reserved()
            for resource, units in from_text(grant.limit).items():
                ledger.limit[resource] = max(
                    units, min(ledger.spent[resource] + reserved[resource], ledger.limit[resource])
                )

    def edit(self, campaign: Campaign) -> None:
        """It must come from `contract.edits`. A budget that the edit leaves alone stays as it was last ordered."""
        if campaign != self.campaign:
            state, before = self.state(), self.campaign.budgets
            self._set_up(campaign)
            self._take(state)
            changed = {name: amount for name, amount in campaign.budgets.items() if amount != before[name]}
            self.obey(Order({} if self.number else changed))

    def _holds(self) -> tuple[dict[str, int], Needs]:
        if self.campaign.reserve == "max":
            return self.ledger.reserved, self._needs
        evidence, risk = self._served.cost_evidence(self.pace.foreseen), self.campaign.overshoot_risk
        if timing := self.join.timing:
            evidence = brought_up_to_date(evidence, self.problem.max_cost, timing)
        return expected_holds(self.ledger, self.problem, evidence, self._outstanding(), risk)

    def reserved(self) -> dict[str, int]:
        return self._holds()[0]

    def expected_cost(self) -> Floats:
        """Of this period's open rounds, by resource."""
        return np.asarray(self._outstanding()[self._served.places] @ self.policy.mean_learned_cost)

    def _outstanding(self) -> Floats:
        """By action: the open rounds with no cost reported yet, or their worth in fresh ones where that is known."""
        unreported, timing = np.array(self.ledger.unreported[:-1], float), self.join.timing
        return timing.outstanding(unreported, self.ledger.start) if timing else unreported

    def decide(self, requests: Sequence[Request], known: Set[str] | None = None) -> list[Choice]:
        """Choose and book an action for each request whose id is new. `known` saves looking the ids up again."""
        fresh = self._without_repeats(requests, known)
        self.counts.repeated_contexts += len(requests) - len(fresh)
        choices: list[Choice] = []
        while len(choices) < len(fresh):
            self._renew_prices(len(fresh) - len(choices), len(choices))
            stretch = self._choose(fresh[len(choices) : len(choices) + self._stretch_length()])
            self._book(stretch)
            choices += stretch
        self._after_booking(choices)
        return choices

    def redo(self, choices: Sequence[Choice]) -> None:
        """Book what an earlier `decide` returned, without asking the policy again."""
        self._book(choices)
        self._after_booking(choices)

    def probabilities(self, situations: Sequence[Situation]) -> Floats:
        """The policy's, at today's prices and whatever is left. Nothing is booked."""
        self._renew_prices(1, 0)
        return self._served.probabilities(situations, self.problem.allowed(situations), self.pace.steering)

    def _renew_prices(self, arriving: int, booked: int) -> None:
        """`booked` of the batch's rounds are decided, but not yet noted as traffic."""
        if self.rounds < self.pace.due_at and self.now < self.pace.stale_at:
            return
        outlook = self.mandate.outlook(self.campaign, self.shards, self.rounds - booked, arriving + booked, self.now)
        spent, held = (np.array(list(map(from_units, book.values()))) for book in (self.ledger.spent, self.reserved()))
        exposure = Exposure(
            spent, self._outstanding()[self._served.places], None if self.campaign.reserve == "max" else held
        )
        self.pace = pacer.renew(self.pace, self._served.problem, self.policy, exposure, self.join, outlook)

    def _book(self, choices: Sequence[Choice]) -> None:
        counts = [0] * len(self.names)
        for choice in choices:
            counts[choice.action] += 1
        self.ledger.commit_to(counts)
        self.join.begin(choices)

    def _after_booking(self, choices: Sequence[Choice]) -> None:
        if choices and self.campaign.period:
            self.mandate.traffic.note(
                calendar_of(self.campaign.period, self.campaign.time_zone), self.now, len(choices)
            )
        self.join.apply_early_outcomes(choices)

    def _without_repeats(self, requests: Sequence[Request], known: Set[str] | None) -> Sequence[Request]:
        ids = [request.id for request in requests]
        known = self.join.known(ids) if known is None else known
        if not known and len(set(ids)) == len(ids):
            return requests
        first: dict[str, Request] = {}
        for request in requests:
            if request.id not in known:
                first.setdefault(request.id, request)
        return list(first.values())

    def _stretch_length(self) -> int:
        """The rounds until the prices are due, the horizon comes, or the open windows could reach their cap."""
        to_horizon = (self.mandate.last_round(self.campaign) or 0) - self.rounds
        to_cap = self.campaign.max_open - len(self.join.open)
        return min(limit for limit in (MAX_STRETCH, self.pace.due_at - self.rounds, to_horizon, to_cap) if limit > 0)

    def _choose(self, requests: Sequence[Request]) -> list[Choice]:
        """Draw for all the requests at once, and keep the draws made before the budget changed the mask."""
        guard = self._guard()
        allowed, reasons = self._mask(requests, guard.fits)
        probabilities = self._served.probabilities(requests, allowed, self.pace.steering)
        actions = draw(probabilities, self._dice.uniforms(self.rounds, len(requests)))
        actions = actions[: guard.valid_rounds(actions)]
        propensities = probabilities[actions, np.arange(len(actions))]
        self.counts.exploring += int(np.count_nonzero(propensities < probabilities.max(axis=0)[: len(actions)]))
        self.counts.idle += len(actions) * (reasons[0] in (Reason.HORIZON_REACHED, Reason.PAUSED))
        rows = np.ascontiguousarray(probabilities.T, "<f8").view(f"V{8 * len(self.names)}")
        return list(
            map(
                Choice,
                [request.id for request in requests],
                count(self.rounds),
                actions.tolist(),
                propensities.tolist(),
                rows.ravel().tolist(),
                repeat(self.policy.number),
                reasons,
                repeat(self.now),
                [request.body for request in requests],
            )
        )

    def _guard(self) -> Guard:
        (reserved, needs), ledger, room = self._holds(), self.ledger, self.pace.room
        if self._required[0] is not room or needs is not self._needs:
            self._required = room, requirements(needs, [room.get(name, {}) for name in self.campaign.actions])
        left = {name: limit - ledger.spent[name] - reserved[name] for name, limit in ledger.limit.items()}
        return Guard(left, needs, self._required[1])

    def _mask(self, requests: Sequence[Request], fits: Bools) -> tuple[Bools, list[str]]:
        """The actions that each request may get, and the reason that its decision will give."""
        allowed = self.problem.allowed(requests)
        if (last_round := self.mandate.last_round(self.campaign)) is not None and self.rounds >= last_round:
            return np.zeros_like(allowed), [Reason.HORIZON_REACHED.value] * len(requests)
        if self.mandate.paused:
            return np.zeros_like(allowed), [Reason.PAUSED.value] * len(requests)
        if len(self.join.open) >= self.campaign.max_open:
            return np.zeros_like(allowed), [Reason.TOO_MANY_OPEN.value] * len(requests)
        reasons = [Reason.POLICY.value] * len(requests)
        allowed &= fits[:, None]
        for index in np.nonzero(~allowed.any(axis=0))[0].tolist():
            listed = requests[index].actions
            wanted_some = listed is None or any(
                name != NO_ACTION and not self.campaign.actions[name].retired for name in listed
            )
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
            self.now,
            self.counts,
            self.mandate,
            self.policy,
            self.pace,
            [ledger.state() for ledger in self.books.every],
            self.join.state(),
        )

    def _take(self, state: ShardState) -> None:
        self.now, self.counts, self.mandate, self.pace = state.now, state.counts, state.mandate, state.pace
        self._serve(state.policy)
        for ledger, stored in zip(self.books.every, state.books, strict=True):
            ledger.restore(stored)
        self.join.restore(state.join)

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
        shard._take(state)
        return shard
