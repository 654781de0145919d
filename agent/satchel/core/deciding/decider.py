"""Takes a table of offers to booked decisions, a stretch of rounds at a time.

1. `admit` masks the offers that do not fit their accounts, and names the account. An account that the stretch cannot
   exhaust is not asked.
2. Every round of the stretch draws one of the rest from the policy.
3. `valid_prefix` keeps the draws up to the first round whose mask the earlier ones have changed.
4. `commit` books those, and the next stretch begins with that round.

Accounts by key change their balances and prices from round to round, so with them a stretch is one round.

A round's random number depends only on the seed, the shard and the round's number, so a round that is drawn again gets
what it would have got alone. A round of the baseline group goes the same way with its baseline as its only offer, and
the policy's draw becomes its suggestion. An episode's later turn has its draw replaced by the episode's action.
"""

from collections import Counter
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.contract.events import Reason
from satchel.core.budget.accounts import Account, Book
from satchel.core.budget.shard_budget import ShardBudget
from satchel.core.deciding.admission import Admission, too_finely_split, valid_prefix
from satchel.core.deciding.claims import Claims
from satchel.core.deciding.explaining import comparison, explanation
from satchel.core.deciding.grouping import grouping_of, note_refusals, note_suggestions
from satchel.core.deciding.keyed_prices import KeyedRound
from satchel.core.deciding.price_list import PriceList
from satchel.core.deciding.sampling import Drawn, RandomStream, draw, draw_one, unpacked
from satchel.core.deciding.served import ServedAppraisal
from satchel.core.deciding.spot_checks import spot_check
from satchel.core.deciding.table import DecisionCounts, Draws, Serving, Table, pinned
from satchel.core.deciding.turns import keep_actions, mark_turns
from satchel.core.events.parsed import ParsedContext
from satchel.core.joining.join import Join
from satchel.core.rollout.groups import GroupCounts, keys_of
from satchel.core.rounds import DecisionRecord
from satchel.learning.arrays import Floats
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.offers import mask_table

FEW_ROUNDS = 12  # no more than these are quicker to draw one by one than as arrays
_IDLE, _POLICY = (Reason.HORIZON_REACHED, Reason.PAUSED), Reason.POLICY.value
_BASELINE = Reason.BASELINE.value


class Decider:
    def __init__(
        self, campaign: Campaign, actions: ActionSet, budget: ShardBudget, join: Join, random: RandomStream
    ) -> None:
        self._campaign, self._actions, self._random = campaign, actions, random
        self._ledger, self._split, self._join = budget.ledger, budget.split, join
        self._claims, self._declared = Claims(campaign, budget.ledger), (*campaign.actions, NO_ACTION)
        self.price_list = PriceList(actions, budget.ledger, budget.state.overruns, join.totals.decisions)
        self.priced: dict[Account, Book] = {}  # the keyed accounts whose price may have changed; the shard clears it
        self._keyed: KeyedRound  # of the round that was drawn last

    def decide(self, contexts: Sequence[ParsedContext], serving: Serving) -> list[DecisionRecord]:
        table, length = self._table(contexts, serving), len(contexts)
        decisions: list[DecisionRecord] = []
        while (start := len(decisions)) < len(contexts):
            rounds = range(start, start + 1 if table.keys else min(start + length, len(contexts)))
            self.commit(standing := self._standing(table, self._draw(table, rounds, serving), serving))
            last = standing[-1]
            assert self._ledger.is_within_amounts(self._join.scope_of(last), last.terms, last.keys), "a cap was passed"
            decisions += standing
            length = 2 * len(standing)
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
        actions = explanation(self._campaign, table, self._draw(table, range(1), serving, is_real=False), 0)

        def scores(views: list[ContextView], names: list[str]) -> Floats | None:
            offers = self._actions.offers(views)
            if (gains := ServedAppraisal(serving.policy, offers, offers.masks, serving.pacer.duals).gains) is None:
                return None
            rows = [self._actions.row_of(offers, 0, name) for name in names]
            return np.vstack([gains[: len(offers.masks[0])], np.zeros(len(views))])[rows]

        group = {"group": table.grouping.placements[0].group} if table.grouping else {}
        return {"id": context.id, "policy": serving.policy.number, **group, "actions": actions} | comparison(
            context, actions, scores
        )

    def _table(self, contexts: Sequence[ParsedContext], serving: Serving) -> Table:
        campaign, offers, halted_by = self._campaign, self._actions.offers(contexts), serving.halted_by
        choices, reasons, grouping = offers.masks, [_POLICY] * len(contexts), None
        if (max_age := campaign.max_age) is not None:
            choices = choices.copy()
            for column, context in enumerate(contexts):
                if context.time is not None and serving.now - context.time > max_age:
                    choices[column], reasons[column] = bytes(len(choices[column])), Reason.EXPIRED.value
        offered, about = choices, (keys_of(campaign.subject, contexts), keys_of(campaign.episode, contexts))
        # For an uncapped baseline the horizon is only the budgets' end, so after it the baseline serves everyone.
        is_over = halted_by is Reason.HORIZON_REACHED and campaign.rollout and not campaign.rollout.is_capped
        if campaign.rollout:
            trial, share, offered = self._join.trial, 0.0 if is_over else self._split.share, choices.copy()
            place = share, trial.state.number, -1 if halted_by else trial.cohort_for(share, serving.now)
            grouping = grouping_of(campaign, self._actions, contexts, about, offers, offered, reasons, place)
        if halted_by:
            choices = [bytes(len(mask)) for mask in choices]
            if not is_over:
                offered, reasons = choices, [halted_by.value] * len(contexts)
        quotes, keys = self.price_list.quotes(offers), self._claims.keys(offers) if self._ledger.keyed else []
        by_round = quotes.by_round(offers)
        appraisal = ServedAppraisal(serving.policy, offers, choices, serving.pacer.duals)
        return Table(contexts, offers, choices, offered, reasons, quotes, by_round, keys, appraisal, grouping, *about)

    def _draw(self, table: Table, rounds: range, serving: Serving, is_real: bool = True) -> Draws:
        number, headroom, start, end = self._join.totals.rounds, serving.pacer.headroom, rounds.start, rounds.stop
        allowed, admissions, priced, appraisal = table.offered[start:end], [], None, table.appraisal
        if (tight := self._claims.tight(table, end - start, headroom)) or table.keys:
            admissions = self._claims.admissions(table, rounds, tight, headroom, is_real)
            if table.keys:
                self._keyed = KeyedRound(admissions[0], table, start, serving.pacer, number)
                admissions, priced = [self._keyed.admission], self._keyed.charges
            allowed = [each.allowed for each in admissions]
        choices, is_pinned = allowed, table.grouping.is_baseline[start:end] if table.grouping else ()
        if has_pinned := True in is_pinned:
            pairs = zip(table.choices[start:end], allowed, is_pinned, strict=True)
            choices = [every if is_own else fitting for every, fitting, is_own in pairs]
        uniforms = self._random.uniforms(number, end - start)
        if end - start > FEW_ROUNDS:
            chances = appraisal.probabilities(slice(start, end), mask_table(choices, table.offers.rows))
            drawn = draw(chances, uniforms, list(map(len, choices)) if table.offers.names else ())
        else:
            drawn = Drawn([], [], [], [])
            for place, mask in enumerate(choices):
                draw_one(appraisal.probabilities_in(start + place, mask, priced), uniforms[place], drawn)
        given = pinned(drawn, is_pinned, allowed) if has_pinned else drawn
        draws = Draws(start, allowed, admissions, priced, drawn, given)
        if table.episodes:
            keep_actions(self._join.episodes, table, draws, self._declared, number, serving.now)
        return draws

    def _standing(self, table: Table, draws: Draws, serving: Serving) -> list[DecisionRecord]:
        """The decisions of as many of the rounds as stand."""
        campaign, counts, decisions = self._campaign, serving.counts, self._records(table, draws, serving)
        if draws.admissions:
            if len(decisions) > 1:
                del decisions[valid_prefix(draws.admissions, decisions) :]
            self._note_claims(table, draws, serving)
            if self._ledger.limits:
                _count_refusals(counts, draws.admissions[: len(decisions)])
            if table.keys and draws.admissions[0].refusals:
                counts.split |= dict.fromkeys(too_finely_split(draws.admissions[0]), serving.now)
        if decisions[-1].number >= counts.calibration.next_round:
            spot_check(table, draws, decisions, serving)
        counts.exploring += draws.given.explores[: len(decisions)].count(True)
        if has_none := not all(map(any, set(draws.allowed))):
            self._explain_none(decisions, table, draws)
        if table.grouping:
            counts.groups = counts.groups or GroupCounts()
            note_suggestions(campaign, table, draws, len(decisions), counts.groups)
            if has_none:
                note_refusals(decisions, counts.groups)
        if campaign.explain:
            for column, decision in enumerate(decisions):
                decision.explanation = msgspec.json.encode(explanation(campaign, table, draws, column))
        return decisions

    def _note_claims(self, table: Table, draws: Draws, serving: Serving) -> None:
        if table.keys:
            for book, asks in draws.admissions[0].claims:
                for ask in asks if book.cap.per else ():
                    self.priced[ask[1]] = book
            self._keyed.note(unpacked(draws.given.probabilities[0]))
        if table.offers.by_round:  # else the bank goes by the campaign's costs
            least: dict[Account, int] = {}
            for admission in draws.admissions:
                for book, asks in admission.claims:
                    for _, account, needs, _ in () if book.cap.per else asks:
                        account.need = least[account] = min(least.get(account, needs), needs)

    def _records(self, table: Table, draws: Draws, serving: Serving) -> list[DecisionRecord]:
        start, given, decisions = draws.start, draws.given, []
        first, policy, now = self._join.totals.rounds, serving.policy.number, serving.now
        for place, row in enumerate(given.rows):
            context = table.contexts[column := start + place]
            decisions.append(
                DecisionRecord(
                    context.id, first + place, row, given.propensities[place], given.probabilities[place], policy,
                    table.reasons[column], now, context.body, table.by_round[column][row].terms, (),
                )
            )  # fmt: skip
        if table.keys:
            decisions[0].keys = self._claims.keys_taken(table, start, given.rows[0])
        if table.grouping:
            for each, placed in zip(decisions, table.grouping.placements[start : start + len(decisions)], strict=True):
                each.placement = placed
        if table.subjects:
            for each, subject in zip(decisions, table.subjects[start : start + len(decisions)], strict=True):
                each.subject = subject
        if table.episodes:
            mark_turns(decisions, draws)
        if self._campaign.reserve == "expected":
            costs, turns = table.appraisal.costs_in, table.appraisal.turns
            for column, each in enumerate(decisions, start):
                each.forecast = {name: costs(name, column)[each.action] / turns for name in each.terms.held} or None
        if by_round := table.offers.names:
            for column, each in enumerate(decisions, start):
                each.names = names = by_round[column]
                each.action, each.choice = self._actions.index_and_choice(names[each.action])
        return decisions

    def _explain_none(self, decisions: list[DecisionRecord], table: Table, draws: Draws) -> None:
        """Give the reason where there was nothing to choose from."""
        for column in [column for column, mask in enumerate(draws.allowed[: len(decisions)]) if 1 not in mask]:
            decision, place = decisions[column], draws.start + column
            if table.grouping and decision.reason == _BASELINE and 1 not in table.offered[place]:
                decision.reason = Reason.NO_ACTION_ALLOWED.value if place in table.grouping.missing else _BASELINE
            elif decision.reason not in (_POLICY, _BASELINE):
                continue
            elif draws.admissions and draws.admissions[column].crowded:
                decision.reason, decision.keys = Reason.TOO_MANY_ACCOUNTS.value, ()  # nor may a bill open one
            elif draws.admissions and too_finely_split(draws.admissions[column]):
                decision.reason = Reason.ACCOUNT_SPLIT.value
            elif self._actions.offers_any(table.contexts[place]):
                decision.reason = Reason.BUDGET_EXHAUSTED.value
            else:
                decision.reason = Reason.NO_ACTION_ALLOWED.value


def _count_refusals(counts: DecisionCounts, admissions: list[Admission]) -> None:
    for admission in admissions:
        if admission.crowded:
            counts.crowded += 1
        if admission.refusals:
            for book in {account: book for _, book, account in admission.refusals if book.cap.limit}.values():
                counts.masked[book.cap.limit] = counts.masked.get(book.cap.limit, 0) + 1
