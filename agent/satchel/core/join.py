"""Joins outcomes to their decisions.

A round has a reward side and a cost side. Outcomes add up on a side until a `final` closes it or
the watermark passes the end of the window; with both closed, the round goes to the history.
- A repeated outcome counts once.
- On a closed side a cost is still charged, and a reward is only counted as late.
- An outcome with no known decision waits one window for it, and is then an orphan.
"""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from itertools import chain, islice, takewhile
from zlib import crc32

import msgspec
import numpy as np

from satchel.contract.amounts import UNITS_PER_ONE, to_units
from satchel.contract.campaign import Campaign
from satchel.core.intake import Report
from satchel.core.ledger import Books, Ledger
from satchel.core.rounds import Choice, ClosedBy, ClosedRound, Mark, Receipt, Receipts, Round
from satchel.core.timing import Timing
from satchel.learning.arrays import Floats

MAX_WAITING_OUTCOMES = 100_000
MAX_WAITING_BYTES = 64 << 20
MAX_MARKS = 1000  # a round tells repeats among its latest outcomes only, so that none grows without bound

_as_it_is = msgspec.msgpack.Encoder().encode
_in_order = msgspec.msgpack.Encoder(order="deterministic").encode


class Waiting(msgspec.Struct, array_like=True, gc=False):
    since: float
    reports: list[Report]


class Totals(msgspec.Struct, gc=False):
    turns: list[int]  # decisions, by action
    closed_sums: dict[str, float] = {}  # of the costs and values, where a goal needs them
    rounds: int = 0
    released: int = 0  # holds that have ended
    held_rounds: int = 0  # how many rounds those lasted, in all
    earned: float = 0.0
    closed_reward: float = 0.0
    outcomes: int = 0
    repeated_outcomes: int = 0
    late_rewards: int = 0
    late_costs: int = 0
    orphans: int = 0
    expired_windows: int = 0


class JoinState(msgspec.Struct):
    totals: Totals
    open: list[Round]  # without their reported units, which can pass 64 bits
    reported: dict[str, dict[str, str]]
    receipts: Receipts
    waiting: dict[str, Waiting]
    timing: Timing | None


def _added(sums: dict[str, float], more: dict[str, float]) -> dict[str, float]:
    for name, number in more.items():
        sums[name] = sums.get(name, 0.0) + number
    return sums


def _load(reports: Iterable[Report]) -> Counter[str]:
    sizes = [len(report.source.value or b"") if report.source else 0 for report in reports]
    return Counter(outcomes=len(sizes), bytes=sum(sizes))


class Join:
    def __init__(self, campaign: Campaign, books: Books) -> None:
        self._books, self._window, self._default_reward = books, campaign.window, campaign.default_reward
        self._none = len(campaign.actions)
        self._has_goals = bool(campaign.values or campaign.objective or campaign.constraints)
        self.totals = Totals([0] * (self._none + 1))
        self.open: dict[str, Round] = {}  # oldest first
        self.receipts = Receipts(campaign.memory)
        self.timing = Timing(campaign.window) if campaign.reserve == "expected" else None
        self._waiting: dict[str, Waiting] = {}  # oldest first
        self._waiting_load: Counter[str] = Counter()
        # The oldest rounds, some closed since. They are taken many at a time, as each look scans past deleted entries.
        self._oldest: deque[Round] = deque()
        self._closed: list[ClosedRound] = []
        self._orphans: list[Report] = []

    @property
    def waiting_outcomes(self) -> int:
        return self._waiting_load["outcomes"]

    @property
    def closed_rounds(self) -> int:
        return self.totals.rounds - len(self.open)

    def closed_sums(self, quantities: Sequence[str]) -> Floats:
        sums = self.totals.closed_sums
        return np.array([self.totals.closed_reward, *(sums.get(name, 0.0) for name in quantities[1:])])

    def knows(self, round_id: str) -> bool:
        return bool(self.known((round_id,)))

    def known(self, ids: Sequence[str]) -> set[str]:
        """Those of them that have been decided."""
        known: set[str] = set()
        for rounds in (self.open, self.receipts.newer, self.receipts.older):
            if rounds:
                known |= rounds.keys() & ids
        return known

    def begin(self, choices: Sequence[Choice]) -> None:
        """Open the windows of decisions that the ledger has booked."""
        turns, unreported, open_rounds, none = self.totals.turns, self._books.current.unreported, self.open, self._none
        self.totals.rounds += len(choices)
        if self.timing and choices:
            self.timing.note_rounds(choices[0].time, [choice.action for choice in choices if choice.action != none])
        for choice in choices:
            action = choice.action
            if action == none:
                self._close(Round(choice, turns[action], 0.0), "decision")
            else:
                unreported[action] += 1
                open_rounds[choice.id] = Round(choice, turns[action])
            turns[action] += 1

    def apply_early_outcomes(self, choices: Sequence[Choice]) -> None:
        if self._waiting:
            for choice in choices:
                if choice.id in self._waiting:
                    self.observe(self._stop_waiting(choice.id), choice.time)

    def observe(self, reports: Iterable[Report], now: float) -> None:
        """Most rounds get one outcome, which closes them. Those take a shorter way, to the same result."""
        open_rounds, ledger, receipts = self.open, self._books.current, self.receipts
        has_short_way = not (self._has_goals or self.timing)
        settled, numbers, earned = [0] * self._none, 0, 0.0
        for report in reports:
            reward, cost = report.reward, report.cost or None
            mark: Mark | None = report.outcome_id
            if mark is None and report.final:
                content = reward, cost, report.final, report.values or None
                mark = (
                    _as_it_is(content)
                    if not report.values and (cost is None or len(cost) == 1)
                    else crc32(_in_order(content))
                )
            current = open_rounds.get(report.id)
            if (
                has_short_way
                and current is not None
                and report.final is True
                and reward is not None
                and mark is not None
                and not current.has_outcomes
                and (choice := current.choice).time >= ledger.start
            ):
                del open_rounds[report.id]
                action, earned = choice.action, earned + reward
                settled[action] += 1
                charged, reported = ledger.settle(action, cost)
                if ledger.terms[action].held:
                    numbers += choice.number
                self._closed.append(ClosedRound(choice, current.turn, reward, charged, None, "final"))
                receipts.add(
                    choice.id, Receipt(action, choice.propensity, choice.policy, choice.time, (mark,), reported)
                )
            else:
                self._observe(report, mark, current or receipts.get(report.id), now)
        if count := sum(settled):
            totals, released = self.totals, ledger.release_settled(settled)
            totals.outcomes, totals.released = totals.outcomes + count, totals.released + released
            totals.earned, totals.closed_reward = totals.earned + earned, totals.closed_reward + earned
            totals.held_rounds += released * totals.rounds - numbers

    def _observe(self, report: Report, mark: Mark | None, seen: Round | Receipt | None, now: float) -> None:
        if seen is None:
            self._wait(report, now)
            return
        if mark is not None:
            if mark in seen.marks:
                self.totals.repeated_outcomes += 1
                return
            seen.marks = (mark, *seen.marks[: MAX_MARKS - 1])
        self.totals.outcomes += 1
        if isinstance(seen, Round):
            if self.timing and report.cost:
                self._note_delay(self.timing, seen.choice, report.cost, now)
            seen.has_outcomes = True
            self._add(report, seen)
        else:
            self._add_late(report, seen)

    def _note_delay(self, timing: Timing, choice: Choice, cost: dict[str, float], now: float) -> None:
        held = self._books.current.terms[choice.action].held
        shares = (
            min(amount * UNITS_PER_ONE / held[resource], 1) for resource, amount in cost.items() if resource in held
        )
        timing.note_cost(choice.action, choice.time, now, max(shares, default=0))

    def _add(self, report: Report, current: Round) -> None:
        reward, cost, final = report.reward, report.cost, report.final
        if current.reward_closed:
            self.totals.late_rewards += reward is not None or bool(report.values)
        else:
            if reward is not None:
                current.reward = (current.reward or 0.0) + reward
                self.totals.earned += reward
            if report.values is not None:
                current.values = _added(current.values or {}, report.values) or None
        ledger = self._books.of(current.choice.time)
        if cost and current.cost_closed:
            self._charge_closed_side(cost, current, ledger)
        elif cost:
            action = current.choice.action
            if current.reported is None:
                current.reported = {}
                ledger.unreported[action] -= 1
            ledger.charge(action, cost, current.reported)
        if final is True or final == "reward":
            current.reward_closed = True
        if final is True or final == "cost":
            self._close_cost_side(current, ledger)
        if current.reward_closed and current.cost_closed:
            del self.open[report.id]
            self._close(current, "final")

    def _charge_closed_side(self, cost: dict[str, float], current: Round, ledger: Ledger) -> None:
        self.totals.late_costs += 1
        current.reported = reported = current.reported or {}
        for resource, amount in cost.items():
            units = to_units(amount)
            ledger.charge_late(current.choice.action, resource, units, reported)
            reported[resource] = reported.get(resource, 0) + units

    def _add_late(self, report: Report, receipt: Receipt) -> None:
        self.totals.late_rewards += report.reward is not None or bool(report.values)
        self.totals.late_costs += bool(report.cost)
        for resource, amount in (report.cost or {}).items():
            self._books.of(receipt.time).charge_late(receipt.action, resource, to_units(amount), receipt.reported)
            if resource not in receipt.reported:
                receipt.reported += (resource,)

    def _close_cost_side(self, current: Round, ledger: Ledger) -> None:
        if not current.cost_closed:
            current.cost_closed = True
            totals, action = self.totals, current.choice.action
            if current.reported is None:
                ledger.unreported[action] -= 1
            if ledger.release(action, current.reported or {}):
                totals.released += 1
                totals.held_rounds += totals.rounds - current.choice.number

    def _close(self, ended: Round, closed_by: ClosedBy) -> None:
        choice, reward, charged = ended.choice, ended.reward, ended.reported or {}
        if reward is None:
            reward = self._default_reward
            self.totals.earned += reward
        self.totals.closed_reward += reward
        reported: tuple[str, ...] = ()
        if assumed := self._books.current.terms[choice.action].assumed:
            reported, charged = tuple(charged), assumed | charged
        cost = {}
        for resource in charged:
            cost[resource] = charged[resource] / UNITS_PER_ONE
        if self._has_goals:
            _added(self.totals.closed_sums, cost | (ended.values or {}))
        self._closed.append(ClosedRound(choice, ended.turn, reward, cost, ended.values, closed_by))
        receipt = Receipt(choice.action, choice.propensity, choice.policy, choice.time, ended.marks, reported)
        self.receipts.add(choice.id, receipt)

    def _wait(self, report: Report, now: float) -> None:
        load = self._waiting_load
        if load["outcomes"] >= MAX_WAITING_OUTCOMES or load["bytes"] >= MAX_WAITING_BYTES:
            self._give_up_on([report])
        else:
            self._waiting.setdefault(report.id, Waiting(now, [])).reports.append(report)
            load.update(_load([report]))

    def _stop_waiting(self, round_id: str) -> list[Report]:
        reports = self._waiting.pop(round_id).reports
        self._waiting_load.subtract(_load(reports))
        return reports

    def _give_up_on(self, reports: list[Report]) -> None:
        self._orphans += reports
        self.totals.orphans += len(reports)

    def close_windows(self, watermark: float) -> None:
        """Every outcome sent before `watermark` has been observed."""
        if self.timing:
            self.timing.advance(watermark)
        started_by, oldest = watermark - self._window, self._oldest
        while oldest or self.open:
            if not oldest:
                oldest.extend(islice(self.open.values(), len(self.open) // 64 + 64))
            if oldest[0].choice.time > started_by:
                return
            ended = oldest.popleft()
            if self.open.get(ended.choice.id) is ended:
                self._close_cost_side(ended, self._books.of(ended.choice.time))
                self._close(self.open.pop(ended.choice.id), "window")
                self.totals.expired_windows += 1

    def orphan_outcomes(self, watermark: float) -> None:
        """Every context sent before `watermark` has been decided."""
        if not self._waiting:
            return
        since = watermark - self._window
        for round_id, _ in list(takewhile(lambda item: item[1].since <= since, self._waiting.items())):
            self._give_up_on(self._stop_waiting(round_id))

    def drain(self) -> tuple[list[ClosedRound], list[Report]]:
        """The rounds closed and the outcomes orphaned since the last call."""
        drained = self._closed, self._orphans
        self._closed, self._orphans = [], []
        return drained

    def state(self) -> JoinState:
        rounds = [msgspec.structs.replace(r, reported=None) if r.reported else r for r in self.open.values()]
        reported = {
            round_id: {resource: str(units) for resource, units in current.reported.items()}
            for round_id, current in self.open.items()
            if current.reported
        }
        return JoinState(self.totals, rounds, reported, self.receipts, self._waiting, self.timing)

    def restore(self, state: JoinState) -> None:
        """The state may be from before an edit."""
        state.receipts.capacity = self.receipts.capacity
        self.totals, self.receipts, self._waiting = state.totals, state.receipts, state.waiting
        if added := self._none - (was_none := len(self.totals.turns) - 1):
            self.totals.turns[-1:-1] = [0] * added
            for choice in (current.choice for current in state.open):
                choice.probabilities = choice.probabilities[:-8] + bytes(8 * added) + choice.probabilities[-8:]
            for receipt in chain(self.receipts.newer.values(), self.receipts.older.values()):
                receipt.action += added * (receipt.action == was_none)
        self.open = {current.choice.id: current for current in state.open}
        self._oldest.clear()
        if self.timing and state.timing and state.timing.window == self._window:
            self.timing = state.timing
        elif self.timing:
            for choice in (current.choice for current in state.open):
                self.timing.note_rounds(choice.time, [choice.action])
        for round_id, amounts in state.reported.items():
            self.open[round_id].reported = {resource: int(units) for resource, units in amounts.items()}
        self._waiting_load = _load(report for waiting in self._waiting.values() for report in waiting.reports)
