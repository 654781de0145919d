"""One shard's side of the comparison between the groups.

A closed round is not counted at once, as the rounds with a quick outcome are no fair sample. Rounds go in cohorts by
the time of their decision, and a cohort is counted once all its rounds have closed, and all earlier ones. A capped
baseline that spends faster than can last looks better than it is, so then the cohorts also wait for the period's end.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.core.budget.control import ParsedControl
from satchel.core.rollout.lift import MIN_BUCKETS
from satchel.core.rollout.tally import BUCKETS, IDLE, REWARD, ROUNDS, UNRATED, Sums, Tally, add_to, column
from satchel.core.rounds import Amendment, ClosedRound, DecisionRecord, add_amounts

COHORTS_A_WINDOW = 8  # so a round is counted at most an eighth of a window late


class Cohort(msgspec.Struct):
    share: float
    since: float
    open: int = 0
    sums: Sums = {}  # of the closed rounds, with no weights
    ends_fairly: bool = True  # whether the baseline's money was on course to last, after the latest of its rounds


class BaselineTotals(msgspec.Struct):
    """The baseline group's closed rounds, which are left out of Satchel's objective and regret."""

    closed: int = 0
    acted: int = 0  # and were not cancelled
    unrated: int = 0
    cancelled: int = 0
    reward: float = 0.0
    sums: dict[str, float] = {}  # by resource or value

    @property
    def mean_reward(self) -> float | None:
        """An unrated round counts as the rated ones' mean. None while too few rounds have told anything."""
        if self.closed - self.unrated < MIN_BUCKETS:
            return None
        return self.reward * self.acted / max(self.acted - self.unrated, 1) / self.closed


class TrialState(msgspec.Struct):
    number: int = 0  # the comparison starts afresh after max_loss has ended it, or when the baseline is edited
    went_back: str = ""  # why max_loss set the share to 0, until someone sets it again
    has_ended: bool = False  # by max_loss. Its figures stay until the share is above 0 again
    first_cohort: int = 0  # the first one of this comparison
    next_cohort: int = 0
    cohorts: dict[int, Cohort] = {}  # by number: those not counted yet, and always the latest
    waiting: Tally = msgspec.field(default_factory=Tally)  # for the period's end
    last_counted: int = -1  # the later cohorts are in `waiting`
    counted: Tally = msgspec.field(default_factory=Tally)
    baseline: BaselineTotals = msgspec.field(default_factory=BaselineTotals)


class Trial:
    def __init__(self, campaign: Campaign, state: TrialState) -> None:
        self.state, self._span = state, campaign.window / COHORTS_A_WINDOW
        self._has_unrated = campaign.assumed_reward is None

    def change(self, control: ParsedControl) -> None:
        """Shard 0 numbers the comparisons, and tells the others."""
        state = self.state
        restarts = control.restarts_trial or bool(state.has_ended and control.share)
        if (number := state.number + restarts if control.trial is None else control.trial) != state.number:
            state.number, state.first_cohort, state.has_ended = number, state.next_cohort, False
            state.cohorts, state.waiting, state.counted = {}, Tally(), Tally()
        if control.share is not None:
            state.went_back = control.went_back
            state.has_ended |= bool(control.went_back)

    def cohort_for(self, share: float, now: float) -> int:
        """The number of the cohort that a new round joins. It changes nothing."""
        latest = self.state.cohorts.get(number := self.state.next_cohort - 1)
        if latest and latest.open and now > latest.since and len(self.state.cohorts) == 1:
            return number + 1  # nothing else holds the count back, and steady traffic would keep this one open
        return number if latest and latest.share == share and 0 <= now - latest.since < self._span else number + 1

    def open(self, decisions: Sequence[DecisionRecord]) -> None:
        """Recovery books a whole batch at once, and a halt may have begun within it."""
        state, placements = self.state, [each.placement for each in decisions if each.placement]
        for number, members in groupby(placements, attrgetter("cohort")):
            placed = list(members)
            if number >= state.next_cohort:
                state.cohorts[number], state.next_cohort = Cohort(placed[0].share, decisions[0].time), number + 1
            if cohort := state.cohorts.get(number):
                cohort.open += len(placed)

    def mark(self, is_fair: bool, ends_cohort: bool) -> None:
        """Say how the baseline's money stands after the latest round."""
        state = self.state
        if latest := state.cohorts.get(state.next_cohort - 1):
            latest.ends_fairly = is_fair
            state.next_cohort += ends_cohort

    def close(self, closed: Sequence[ClosedRound]) -> None:
        """Every round passes through here, so the usual additions are written out."""
        totals, number, cohort = self.state.baseline, -1, None
        rounds: dict[int, float] = {}
        rewards, columns = rounds, dict[str, dict[int, float]]()  # these three are the present cohort's
        for each in closed:
            if (placed := each.decision.placement) is None:
                continue
            cell, reward, amounts = placed.cell, each.reward, each.cost | each.values if each.values else each.cost
            if cell >= BUCKETS:
                _note_baseline(totals, each, amounts)
            if placed.cohort != number and (cohort := self.state.cohorts.get(number := placed.cohort)):
                rounds, rewards, columns = cohort.sums.setdefault(ROUNDS, {}), cohort.sums.setdefault(REWARD, {}), {}
            if cohort is None:
                continue
            cohort.open -= 1
            rounds[cell] = rounds[cell] + 1 if cell in rounds else 1.0
            if reward:
                rewards[cell] = rewards[cell] + reward if cell in rewards else reward
            elif reward is None:
                _add(cohort.sums, UNRATED, cell, 1.0)
            for name in amounts:
                if amount := amounts[name]:
                    if name not in columns:
                        columns[name] = cohort.sums.setdefault(column(name), {})
                    cells = columns[name]
                    cells[cell] = cells[cell] + amount if cell in cells else amount
            if self._has_unrated and each.closed_by in ("decision", "cancelled"):
                _add(cohort.sums, IDLE, cell, 1.0)

    def amend(self, amendment: Amendment, was_unrated: bool) -> None:
        placed, amounts, state = amendment.receipt.placement, amendment.cost | amendment.values, self.state
        assert placed
        if placed.cell >= BUCKETS and not amendment.receipt.is_cancelled:
            state.baseline.unrated -= was_unrated
            state.baseline.reward += amendment.reward or 0
            add_amounts(state.baseline.sums, amounts)
        changes = {column(name): amount for name, amount in amounts.items()}
        changes |= {REWARD: amendment.reward or 0, UNRATED: -was_unrated}
        more = {name: {placed.cell: amount} for name, amount in changes.items() if amount}
        if cohort := state.cohorts.get(placed.cohort):
            add_to(cohort.sums, more)
        elif placed.cohort >= state.first_cohort:
            (state.counted if placed.cohort <= state.last_counted else state.waiting).add_rounds(more, placed.share)

    def count(self) -> None:
        state = self.state
        for number, cohort in list(state.cohorts.items()):
            if cohort.open:
                return
            if cohort.sums:
                is_waiting = any(state.waiting.rounds) or not cohort.ends_fairly
                (state.waiting if is_waiting else state.counted).add_rounds(cohort.sums, cohort.share)
                cohort.sums = {}
            if cohort.ends_fairly:
                state.last_counted = number
                if rounds := sum(state.waiting.rounds):
                    state.waiting.rationed = rounds
                    state.counted.add(state.waiting)
                    state.waiting = Tally()
            if number < state.next_cohort - 1:
                del state.cohorts[number]


def _add(sums: Sums, name: str, cell: int, amount: float) -> None:
    cells = sums.get(name) or sums.setdefault(name, {})
    cells[cell] = cells.get(cell, 0.0) + amount


def _note_baseline(totals: BaselineTotals, closed: ClosedRound, amounts: Mapping[str, float]) -> None:
    totals.closed += 1
    if closed.closed_by == "cancelled":
        totals.cancelled += 1
        return
    totals.acted += closed.closed_by != "decision"
    totals.unrated += closed.reward is None
    totals.reward += closed.reward or 0
    add_amounts(totals.sums, amounts)
