"""Takes a table of offers to booked decisions, a stretch of rounds at a time.

1. `admit` masks the offers that do not fit their accounts, and names the account.
2. Every round of the stretch draws one of the rest from the policy.
3. `valid_prefix` keeps the draws up to the first round whose mask the earlier ones have changed.
4. `commit` books those, and the next stretch begins with that round.

A round's random number depends only on the seed, the shard and the round's number, so a round that is drawn again gets
what it would have got alone. A round of the baseline group goes the same way with its baseline as its only offer, and
the policy's draw becomes its suggestion.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import count, repeat
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.contract.events import Reason
from satchel.core.budget.accounts import Account, Book
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.deciding.admission import Admission, admit, valid_prefix
from satchel.core.deciding.claims import Claims, Stretch
from satchel.core.deciding.explaining import comparison, explanation
from satchel.core.deciding.grouping import grouping_of, note_suggestions
from satchel.core.deciding.keyed_prices import charges, note_offers
from satchel.core.deciding.price_list import PriceList
from satchel.core.deciding.sampling import RandomStream, draw
from satchel.core.deciding.served import ServedAppraisal
from satchel.core.deciding.table import DecisionCounts, Draws, Serving, Table
from satchel.core.events.parsed import ParsedContext
from satchel.core.joining.join import Join
from satchel.core.pacing.keyed_price import QUOTE_ROUNDS
from satchel.core.pacing.pacer import PacerState
from satchel.core.rollout.groups import GroupCounts
from satchel.core.rounds import DecisionRecord
from satchel.learning.arrays import Floats, Ints
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ContextView

MIN_STRETCH = 16  # drawing fewer rounds at a time saves nothing
_IDLE, _POLICY = (Reason.HORIZON_REACHED, Reason.PAUSED), Reason.POLICY.value
_BASELINE = Reason.BASELINE.value


class Decider:
    def __init__(
        self, campaign: Campaign, actions: ActionSet, budget: ShardBudget, join: Join, random: RandomStream
    ) -> None:
        self._campaign, self._actions, self._random = campaign, actions, random
        self._ledger, self._split, self._join = budget.ledger, budget.split, join
        self.price_list = PriceList(actions, budget.state.overruns, join.totals.decisions)
        self.priced: dict[Account, Book] = {}  # the keyed accounts whose price may have changed; the shard clears it

    def decide(self, contexts: Sequence[ParsedContext], serving: Serving) -> list[DecisionRecord]:
        table, length = self._table(contexts, serving), len(contexts)
        decisions: list[DecisionRecord] = []
        while (start := len(decisions)) < len(contexts):
            if self._ledger.keyed:  # their prices stand for this long
                length = QUOTE_ROUNDS - self._join.totals.rounds % QUOTE_ROUNDS
            draws = self._draw(table, slice(start, min(start + length, len(contexts))))
            self.commit(standing := self._standing(table, draws, serving))
            last = standing[-1]
            assert self._ledger.is_within_amounts(self._join.scope_of(last), last.terms, last.keys), "a cap was passed"
            decisions += standing
            length = max(2 * len(standing), MIN_STRETCH)
        if serving.halted_by in _IDLE:
            serving.counts.idle += sum(not each.placement or each.placement.group != BASELINE for each in decisions)
        return decisions

    def commit(self, decisions: Sequence[DecisionRecord]) -> None:
        """Book the costs and holds, and open the windows."""
        ledger = self._ledger
        if ledger.keyed or len(decisions) == 1:
            for decision in decisions:
                ledger.book_decisions(self._join.scope_of(decision), decision.terms, decision.keys, 1)
        elif ledger.parts:
            for (terms, group), rounds in Counter(map(attrgetter("terms", "placement.group"), decisions)).items():
                ledger.book_decisions(ledger.baseline_scope if group == BASELINE else ledger.scope, terms, (), rounds)
        else:
            for terms, rounds in Counter(map(attrgetter("terms"), decisions)).items():
                ledger.book_decisions(ledger.scope, terms, (), rounds)
        self._join.open_rounds(decisions)

    def explain(self, context: ParsedContext, serving: Serving) -> dict[str, Any]:
        """What `decide` would weigh now. It changes nothing."""
        table = self._table([context], serving)
        actions = explanation(self._campaign, table, self._draw(table, slice(0, 1), is_real=False), 0)

        def scores(views: list[ContextView], names: list[str]) -> Floats | None:
            offers = self._actions.offers(views)
            if (gains := ServedAppraisal(serving.policy, offers, offers.allowed, serving.pacer.duals).gains) is None:
                return None
            rows = [self._actions.rows_of(offers, [name] * len(views))[0] for name in names]
            return np.vstack([gains, np.zeros(len(views))])[rows]

        group = {"group": table.grouping.placements[0].group} if table.grouping else {}
        return {"id": context.id, "policy": serving.policy.number, **group, "actions": actions} | comparison(
            context, actions, scores
        )

    def _table(self, contexts: Sequence[ParsedContext], serving: Serving) -> Table:
        campaign, offers, halted_by = self._campaign, self._actions.offers(contexts), serving.halted_by
        offered, reasons, grouping = offers.allowed, [_POLICY] * len(contexts), None
        if (max_age := campaign.max_age) is not None:
            is_old = [each.time is not None and serving.now - each.time > max_age for each in contexts]
            offered = offered & np.logical_not(is_old)
            reasons = [Reason.EXPIRED.value if each else _POLICY for each in is_old]
        choices, is_halted = offered, [bool(halted_by)] * len(contexts)
        if campaign.rollout:
            trial, share = self._join.trial, self._split.share
            place = share, trial.state.number, -1 if halted_by else trial.cohort_for(share, serving.now)
            grouping = grouping_of(campaign, self._actions, contexts, offers, place)
            offered = offered & (~grouping.is_baseline | (np.arange(len(offered))[:, None] == grouping.rows))
            pairs = zip(reasons, grouping.is_baseline.tolist(), strict=True)
            reasons = [_BASELINE if is_baseline and reason is _POLICY else reason for reason, is_baseline in pairs]
            if halted_by is Reason.HORIZON_REACHED and not campaign.rollout.is_capped:  # that is only the budgets' end
                is_halted = (~grouping.is_baseline).tolist()
        if halted_by:
            choices, offered = np.zeros_like(choices), offered & np.logical_not(is_halted)
            reasons = [halted_by.value if halts else reason for halts, reason in zip(is_halted, reasons, strict=True)]
        quotes = self.price_list.quotes(offers)
        claims = Claims(self._ledger, offers, quotes, serving.pacer.headroom, grouping and grouping.is_baseline)
        appraisal = ServedAppraisal(serving.policy, offers, choices, serving.pacer.duals)
        return Table(contexts, offers, choices, offered, reasons, quotes, claims, appraisal, grouping)

    def _draw(self, table: Table, rounds: slice, is_real: bool = True) -> Draws:
        number, grouping = self._join.totals.rounds, table.grouping
        stretch = table.claims.stretch(rounds, table.offered[:, rounds], self._campaign.max_accounts, is_real)
        claims = stretch.keyed + stretch.shared
        admission = admit(stretch.offered, claims, [claim.balances() for claim in claims], self._campaign.must_act)
        priced, allowed = charges(stretch.keyed, table.appraisal, rounds, number), admission.allowed
        choices = np.where(grouping.is_baseline[rounds], table.choices[:, rounds], allowed) if grouping else allowed
        chances = table.appraisal.probabilities(rounds, choices, priced)
        drawn = draw(chances, self._random.uniforms(number, rounds.stop - rounds.start))
        rows, probabilities = grouping.pinned(rounds, allowed, drawn, chances) if grouping else (drawn, chances)
        return Draws(rounds, stretch, admission, priced, chances, drawn, probabilities, rows)

    def _standing(self, table: Table, draws: Draws, serving: Serving) -> list[DecisionRecord]:
        """The decisions of as many of the rounds as stand."""
        campaign, stretch, start, counts = self._campaign, draws.stretch, draws.rounds.start, serving.counts
        kept, running = valid_prefix(stretch.offered, draws.admission, draws.rows, campaign.must_act)
        rows, probabilities = draws.rows[:kept], draws.probabilities[:, :kept]
        for claim in stretch.keyed:
            self.priced |= dict.fromkeys(claim.accounts, claim.book)
            ahead = partial(_periods_ahead, serving.pacer, claim.book, self._join.totals.rounds)
            note_offers(claim, table.appraisal, start, rows, probabilities, ahead)
        if table.offers.candidates is not self._actions.declared:  # else the bank goes by the campaign's costs
            for claim in stretch.shared:
                claim.accounts[0].need = min(claim.needs[claim.needs > 0].tolist(), default=0)
        decisions = self._records(table, start, rows, probabilities, serving)
        if running.refusals or stretch.crowded is not None:
            _count_refusals(counts, stretch, running, kept)
        if len(stretch.offered) in rows.tolist():  # some round got none
            self._explain_none(decisions, table, draws)
        if table.grouping:
            counts.groups = counts.groups or GroupCounts()
            note_suggestions(campaign, table, draws, kept, counts.groups)
        for column, decision in enumerate(decisions if campaign.explain else ()):
            decision.explanation = msgspec.json.encode(explanation(campaign, table, draws, column))
        return decisions

    def _records(
        self, table: Table, start: int, drawn: Ints, probabilities: Floats, serving: Serving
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
        for each, placed in zip(decisions, table.grouping.placements[rounds] if table.grouping else (), strict=False):
            each.placement = placed
        if self._campaign.reserve == "expected":
            costs = table.appraisal.costs
            for column, each in enumerate(decisions, start):
                each.forecast = {name: costs(name).item(each.action, column) for name in each.terms.held} or None
        for each, names in zip(decisions, table.offers.names[rounds] if table.offers.names else (), strict=False):
            each.names = names
            each.probabilities = each.probabilities[: 8 * len(names) - 8] + each.probabilities[-8:]
            each.action, each.choice = self._actions.index_and_choice(names[min(each.action, len(names) - 1)])
        return decisions

    def _explain_none(self, decisions: list[DecisionRecord], table: Table, draws: Draws) -> None:
        """Give the reason where there was nothing to choose from."""
        crowded = draws.stretch.crowded
        for column in np.flatnonzero(~draws.admission.allowed[:, : len(decisions)].any(axis=0)).tolist():
            decision, place = decisions[column], draws.rounds.start + column
            if table.grouping and decision.reason == _BASELINE and not table.offered[:, place].any():
                decision.reason = Reason.NO_ACTION_ALLOWED.value if table.grouping.is_missing[place] else _BASELINE
            elif decision.reason not in (_POLICY, _BASELINE):
                continue
            elif crowded is not None and crowded[:, column].any():
                decision.reason, decision.keys = Reason.TOO_MANY_ACCOUNTS.value, ()  # nor may a bill open one
            elif self._actions.offers_any(table.contexts[place]):
                decision.reason = Reason.BUDGET_EXHAUSTED.value
            else:
                decision.reason = Reason.NO_ACTION_ALLOWED.value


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
