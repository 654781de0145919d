"""Takes a table of offers to booked decisions, a stretch of rounds at a time.

1. `admit` masks the offers that do not fit their accounts, and names the account.
2. Every round of the stretch draws one of the rest from the policy.
3. `valid_prefix` keeps the draws up to the first round whose mask the earlier ones have changed.
4. `commit` books those, and the next stretch begins with that round.

A round's random number depends only on the seed, the shard and the round's number, so a round that is drawn again gets
what it would have got alone.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import count, repeat
from operator import attrgetter
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.contract.events import Reason
from satchel.core.budget.accounts import Account, Book
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.deciding.admission import Admission, admit, valid_prefix
from satchel.core.deciding.claims import Claims, Stretch
from satchel.core.deciding.keyed_prices import charges, note_offers
from satchel.core.deciding.price_list import PriceList, Quotes
from satchel.core.deciding.sampling import RandomStream, draw
from satchel.core.deciding.served import ServedAppraisal, ServedPolicy
from satchel.core.events.join import Join
from satchel.core.events.parsed import ParsedContext
from satchel.core.pacing.keyed_price import QUOTE_ROUNDS
from satchel.core.pacing.pacer import PacerState
from satchel.core.rounds import DecisionRecord
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.offers import Offers

MIN_STRETCH = 16  # drawing fewer rounds at a time saves nothing
_IDLE, _POLICY = (Reason.HORIZON_REACHED, Reason.PAUSED), Reason.POLICY.value


class DecisionCounts(msgspec.Struct):
    repeated_contexts: int = 0
    idle: int = 0  # rounds while paused or past the horizon, which could earn nothing
    exploring: int = 0  # rounds whose action was not the most probable
    masked: dict[str, int] = {}  # by limit: how often one of its accounts had too little for a candidate
    crowded: int = 0  # rounds in which an action was masked by max_accounts


class Serving(NamedTuple):
    """What the shard serves a table with."""

    now: float
    policy: ServedPolicy
    pacer: PacerState
    counts: DecisionCounts
    halted_by: Reason | None  # if set, every context gets none for this reason


class _Table(NamedTuple):
    contexts: Sequence[ParsedContext]
    offers: Offers
    offered: Bools  # (rows, rounds): what each round may get if it fits
    reasons: list[str]  # by round, unless nothing fits
    quotes: Quotes
    claims: Claims
    appraisal: ServedAppraisal


class Decider:
    def __init__(
        self, campaign: Campaign, actions: ActionSet, budget: ShardBudget, join: Join, random: RandomStream
    ) -> None:
        self._campaign, self._actions, self._random = campaign, actions, random
        self._ledger, self._join = budget.ledger, join
        self.price_list = PriceList(actions, budget.state.overruns, join.totals.decisions)
        self.priced: dict[Account, Book] = {}  # the keyed accounts whose price may have changed; the shard clears it

    def decide(self, contexts: Sequence[ParsedContext], serving: Serving) -> list[DecisionRecord]:
        table, length = self._table(contexts, serving), len(contexts)
        decisions: list[DecisionRecord] = []
        while (start := len(decisions)) < len(contexts):
            if self._ledger.keyed:  # their prices stand for this long
                length = QUOTE_ROUNDS - self._join.totals.rounds % QUOTE_ROUNDS
            drawn = self._draw(table, slice(start, min(start + length, len(contexts))), serving)
            self.commit(drawn)
            assert self._ledger.is_within_amounts(drawn[-1].terms, drawn[-1].keys), "a decision passed a cap"
            decisions += drawn
            length = max(2 * len(drawn), MIN_STRETCH)
        serving.counts.idle += len(decisions) if serving.halted_by in _IDLE else 0
        return decisions

    def commit(self, decisions: Sequence[DecisionRecord]) -> None:
        """Book the costs and holds, and open the windows."""
        if self._ledger.keyed or len(decisions) == 1:
            for decision in decisions:
                self._ledger.book_decisions(decision.terms, decision.keys, 1)
        else:
            for terms, rounds in Counter(map(attrgetter("terms"), decisions)).items():
                self._ledger.book_decisions(terms, (), rounds)
        self._join.open_rounds(decisions)

    def _table(self, contexts: Sequence[ParsedContext], serving: Serving) -> _Table:
        campaign, offers = self._campaign, self._actions.offers(contexts)
        offered, reasons = offers.allowed, [(serving.halted_by or Reason.POLICY).value] * len(contexts)
        if serving.halted_by:
            offered = np.zeros_like(offered)
        elif (max_age := campaign.max_age) is not None:
            is_old = [each.time is not None and serving.now - each.time > max_age for each in contexts]
            offered = offered & np.logical_not(is_old)
            reasons = [Reason.EXPIRED.value if each else _POLICY for each in is_old]
        quotes = self.price_list.quotes(offers)
        claims = Claims(self._ledger, offers, quotes, serving.pacer.headroom, campaign.max_accounts)
        appraisal = ServedAppraisal(serving.policy, offers, offered, serving.pacer.duals)
        return _Table(contexts, offers, offered, reasons, quotes, claims, appraisal)

    def _draw(self, table: _Table, rounds: slice, serving: Serving) -> list[DecisionRecord]:
        """The decisions of as many of the rounds as stand."""
        number, must_act = self._join.totals.rounds, self._campaign.must_act
        stretch = table.claims.stretch(rounds, table.offered[:, rounds])
        claims = stretch.keyed + stretch.shared
        opening = admit(stretch.offered, claims, [claim.balances() for claim in claims], must_act)
        priced = charges(stretch.keyed, table.appraisal, rounds, number)
        probabilities = table.appraisal.probabilities(rounds, opening.allowed, priced)
        rows = draw(probabilities, self._random.uniforms(number, rounds.stop - rounds.start))
        kept, admission = valid_prefix(stretch.offered, opening, rows, must_act)
        rows, probabilities = rows[:kept], probabilities[:, :kept]
        for claim in stretch.keyed:
            self.priced |= dict.fromkeys(claim.accounts, claim.book)
            ahead = partial(_periods_ahead, serving.pacer, claim.book, number)
            note_offers(claim, table.appraisal, rounds.start, rows, probabilities, ahead)
        if table.offers.candidates is not self._actions.declared:  # else the bank goes by the campaign's costs
            for claim in stretch.shared:
                claim.accounts[0].need = min(claim.wants[claim.draws].tolist(), default=0)
        decisions = self._records(table, rounds.start, rows, probabilities, serving)
        if claims or stretch.crowded is not None:
            _count_refusals(serving.counts, stretch, admission, kept)
        if len(stretch.offered) in rows.tolist():  # some round got none
            self._explain_none(decisions, table.contexts[rounds], stretch, opening)
        return decisions

    def _records(
        self, table: _Table, start: int, drawn: Ints, probabilities: Floats, serving: Serving
    ) -> list[DecisionRecord]:
        rounds, rows = slice(start, start + len(drawn)), drawn.tolist()
        propensities = probabilities[drawn, np.arange(len(rows))]
        serving.counts.exploring += int(np.count_nonzero(propensities < probabilities.max(axis=0)))
        packed = np.ascontiguousarray(probabilities.T, "<f8").view(f"V{8 * len(probabilities)}")
        decisions = list(
            map(
                DecisionRecord,
                [context.id for context in table.contexts[rounds]],
                count(self._join.totals.rounds),
                rows,
                propensities.tolist(),
                packed.ravel().tolist(),
                repeat(serving.policy.number),
                table.reasons[rounds],
                repeat(serving.now),
                [context.body for context in table.contexts[rounds]],
                map(table.quotes.terms.__getitem__, table.offers.taken(start, rows)),
                table.claims.keys(start, rows),
            )
        )
        if self._campaign.reserve == "expected":
            costs = table.appraisal.costs
            for column, each in enumerate(decisions, start):
                each.forecast = {name: costs(name).item(each.action, column) for name in each.terms.held} or None
        for each, names in zip(decisions, table.offers.names[rounds] if table.offers.names else (), strict=False):
            each.names = names
            each.probabilities = each.probabilities[: 8 * len(names) - 8] + each.probabilities[-8:]
            each.action, each.choice = self._actions.index_and_choice(names[min(each.action, len(names) - 1)])
        return decisions

    def _explain_none(
        self, decisions: list[DecisionRecord], contexts: Sequence[ParsedContext], stretch: Stretch, admission: Admission
    ) -> None:
        """Give the reason where the policy had nothing to choose from."""
        for column in np.flatnonzero(~admission.allowed[:, : len(decisions)].any(axis=0)).tolist():
            if decisions[column].reason != _POLICY:
                continue
            if stretch.crowded is not None and stretch.crowded[:, column].any():
                decisions[column].reason = Reason.TOO_MANY_ACCOUNTS.value
            elif self._actions.offers_any(contexts[column]):
                decisions[column].reason = Reason.BUDGET_EXHAUSTED.value
            else:
                decisions[column].reason = Reason.NO_ACTION_ALLOWED.value


def _periods_ahead(pacer: PacerState, book: Book, first_round: int, column: int) -> float:
    number = first_round + column
    observed = number + 1 - (book.previous or book.page).first_round
    return max(pacer.last_rounds.get(book.cap.period or "", number) - number, 0) / observed


def _count_refusals(counts: DecisionCounts, stretch: Stretch, admission: Admission, kept: int) -> None:
    if stretch.crowded is not None:
        counts.crowded += int(stretch.crowded[:, :kept].any(axis=0).sum())
    for claim, refused in admission.refusals:
        if (limit := claim.book.cap.limit) and (cells := refused[:, :kept].nonzero())[0].size:
            places = np.broadcast_to(claim.places, refused.shape)[cells]
            counts.masked[limit] = counts.masked.get(limit, 0) + len(np.unique(places * kept + cells[1]))
