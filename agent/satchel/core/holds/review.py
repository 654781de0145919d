"""Holds under reserve = "expected": an account holds a high quantile of what its open rounds will cost.

A new round holds its whole max_cost. A review, between batches, then looks at all open rounds, and relieves each
account of the part of its holds that it is unlikely to need. What a round has still to bring follows from its age and
its action's own delays. The level is that of past bills, or of the policy's forecast for the round if that is higher.
"""

import math
from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.contract.amounts import from_units, to_units
from satchel.contract.campaign.definition import Campaign
from satchel.core.budget.accounts import Account
from satchel.core.budget.ledger import Keys, Ledger, Scope
from satchel.core.holds.bill_delays import BINS, BillDelays, age_bins
from satchel.core.rounds import OpenRound

# A review is due after one decision or bill for this many open holds, or after this fraction of a window. That keeps
# the work for each round constant, however many are open.
HOLDS_PER_EVENT = 200
CELLS_PER_EVENT = 4
REVIEWS_PER_WINDOW = 200
NEWTON_STEPS = 2


class ReviewState(msgspec.Struct):
    window: float
    first_round: int  # earlier rounds teach nothing of delays, since those still open are not a fair sample
    delays: dict[int, dict[str, BillDelays]] = {}  # by action and resource
    events_to_review: int = 0
    reviewed_at: float = 0.0


class Exposure(NamedTuple):
    """What one action's open rounds may still bring to one account."""

    largest: float  # the largest single bill to reckon with: the whole hold for clicks, and less for steady bills
    worst: float
    mean: float
    variance: float  # by chance
    error: float  # the standard error of the mean

    def plus(self, more: "Exposure") -> "Exposure":
        return Exposure(max(self[0], more[0]), *(a + b for a, b in zip(self[1:], more[1:], strict=True)))


def quantile(exposures: Iterable[Exposure], risk: float) -> float:
    """By Freedman's inequality in Bennett's form, which also bounds the chance of passing at any one of many looks.

    Its margin grows with the largest hold, so a few rounds of a far more expensive action are better held at their
    worst. Each cut between cheap and expensive actions is tried.
    """
    ordered = sorted(exposures)
    log_odds, mean, variance = -math.log(risk), 0.0, 0.0
    best = rest = sum(each.worst for each in ordered)
    for each in ordered:
        mean, variance, rest = mean + each.mean, variance + each.variance + each.error**2, rest - each.worst
        best = min(best, rest + mean + _margin(variance, each.largest, log_odds))
    return best


def _margin(variance: float, largest: float, log_odds: float) -> float:
    """Solves (1 + u)·ln(1 + u) − u = log_odds·largest²/variance, where u is the margin times largest/variance.

    Newton's method starts from Bernstein's looser bound and stays above the root, so every step is safe.
    """
    step = log_odds * largest / 3
    margin = step + math.sqrt(step * step + 2 * log_odds * variance)
    if not variance > 1e-12 * largest * largest:
        variance = 1e-12 * largest * largest
    for _ in range(NEWTON_STEPS if largest * margin > 1e-3 * variance else 0):
        slope = math.log1p(margin * largest / variance)
        margin -= ((variance / largest + margin) * slope - margin - log_odds * largest) / slope
    return margin


class ExpectedHolds:
    """Keeps a row for each hold of each open round, in the order of the decisions."""

    def __init__(self, campaign: Campaign, ledger: Ledger, state: ReviewState, rounds: Iterable[OpenRound]) -> None:
        self._ledger, self._risk, self._window = ledger, campaign.overshoot_risk, campaign.window
        self._at_expiry = float(campaign.missing_cost == "reserved")
        self.state = state
        self._relieved = [account for account in all_accounts(ledger) if account.billed_share is not None]
        self._numbers = array("q")
        self._rows = array("d")  # five to a row: its cell, time, hold (0 once closed), forecast and what is left
        self._cells: dict[tuple[int, str, Scope, Keys], int] = {}  # rounds of one action that draw on the same accounts
        for current in rounds:
            if not current.cost_closed:
                self.note_round(current, is_new=False)

    def note_round(self, current: OpenRound, is_new: bool = True) -> None:
        decision = current.decision
        for resource, units in decision.terms.held.items():
            hold = from_units(units)
            cell = self._cells.setdefault((decision.action, resource, current.scope, decision.keys), len(self._cells))
            forecast = min((decision.forecast or {}).get(resource, hold), hold)
            self._numbers.append(decision.number)
            self._rows.extend((cell, current.opened_at, hold, forecast, self._rest(current, resource)))
            if is_new:
                delays = self.state.delays.setdefault(decision.action, {}).setdefault(resource, BillDelays())
                delays.note_round(decision.number, current.opened_at, hold, self._window)

    @staticmethod
    def _rest(current: OpenRound, resource: str) -> float:
        terms, reported = current.decision.terms, (current.reported or {}).get(resource)
        return from_units(min(terms.position(resource, reported, False, False)[1], terms.held[resource]))

    def note_bill(self, current: OpenRound, resource: str, spent: int, now: float, rounds: int) -> None:
        """Call it after the round has been changed. `spent` is what that added to the resource's spending."""
        decision, held = current.decision, current.decision.terms.held
        if resource not in held:
            return
        self.state.events_to_review -= 1
        row = 5 * (bisect_left(self._numbers, decision.number) + list(held).index(resource))
        hold, rest = self._rows[row + 2], self._rows[row + 4]
        billed, closed = min(from_units(max(spent, 0)), rest), hold * current.cost_closed
        self._rows[row + 2], self._rows[row + 4] = hold - closed, self._rest(current, resource)
        if decision.number >= self.state.first_round:
            age = int(age_bins((now - current.opened_at) / self._window, rounds - decision.number))
            delays = self.state.delays[decision.action][resource]
            delays.note_change(decision.number, age, billed, closed, hold - rest + billed)

    def review_if_due(self, watermark: float, rounds: int) -> None:
        """Ages are measured by the watermark, so that consumer lag makes no round look older than it is."""
        state = self.state
        if state.events_to_review > 0 and abs(watermark - state.reviewed_at) < self._window / REVIEWS_PER_WINDOW:
            return
        self._drop_closed_rows()
        for account in self._relieved:
            account.relief, account.billed_share = 0, None
        exposures = self._exposures(watermark, rounds) if self._numbers else {}
        for account, by_action in exposures.items():
            worst = sum(each.worst for each in by_action.values())
            hold = quantile(by_action.values(), self._risk)
            account.relief = min(to_units(max(worst - hold, 0)), account.reserved)
            account.billed_share = min(sum(each.mean for each in by_action.values()) / hold, 1) if hold > 0 else 1.0
        self._relieved = list(exposures)
        state.events_to_review = len(self._numbers) // HOLDS_PER_EVENT + len(self._cells) // CELLS_PER_EVENT
        state.reviewed_at = watermark

    def _drop_closed_rows(self) -> None:
        """The cells are numbered afresh in the order of their first rows, as they would be after a restart."""
        rows = np.array(self._rows).reshape(-1, 5)
        is_held = rows[:, 2] > 0
        rows = rows[is_held]
        used, firsts, cells = np.unique(rows[:, 0].astype(int), return_index=True, return_inverse=True)
        order, names = np.argsort(firsts), list(self._cells)
        rows[:, 0] = np.argsort(order)[cells]
        self._cells = {names[old]: new for new, old in enumerate(used[order].tolist())}
        self._rows = array("d", rows.tobytes())
        self._numbers = array("q", np.array(self._numbers)[is_held].tobytes())

    def _exposures(self, watermark: float, rounds: int) -> dict[Account, dict[int, Exposure]]:
        numbered, times, holds, forecasts, rests = np.array(self._rows).reshape(-1, 5).T
        cells, numbers = numbered.astype(int), np.array(self._numbers)
        ages = age_bins((watermark - times) / self._window, rounds - numbers)
        pairs: dict[tuple[int, str], int] = {}
        pair = np.array([pairs.setdefault(name[:2], len(pairs)) for name in self._cells])[cells]
        teaching = holds * (numbers >= self.state.first_round)
        by_age = np.bincount(pair * (BINS + 1) + ages, teaching, len(pairs) * (BINS + 1)).astype(float)
        delays = [self.state.delays.get(action, {}).get(resource, BillDelays()) for action, resource in pairs]
        estimates = [
            own.to_come(open_holds, self._at_expiry)
            for own, open_holds in zip(delays, by_age.reshape(len(pairs), -1), strict=True)
        ]
        shares, variances = np.array(estimates).transpose(1, 0, 2)  # each (pairs, bins)
        share = shares[pair, ages]
        by_bills = np.bincount(cells, np.minimum(share * holds, rests))
        by_forecasts = np.bincount(cells, np.minimum(share / shares[pair, 0] * forecasts, rests))
        worst, largest = np.bincount(cells, rests), np.zeros(len(self._cells))
        mean = np.maximum(by_bills, by_forecasts)
        # A bill between 0 and M with the mean m has a variance of at most m·(M − m), and steadier bills have less.
        means = np.minimum(share * holds * (mean / np.maximum(by_bills, 1e-300))[cells], rests)
        lumpiness = np.array([own.lumpiness() for own in delays])[pair]
        np.maximum.at(largest, cells, rests * np.sqrt(np.minimum(lumpiness, 1)))
        variance = np.bincount(cells, means * np.minimum(rests - means, lumpiness * holds))
        error = np.bincount(cells, rests * np.sqrt(variances[pair, ages]))

        exposures: defaultdict[Account, dict[int, Exposure]] = defaultdict(dict)
        sums = map(Exposure._make, np.column_stack([largest, worst, mean, variance, error]).tolist())
        for (action, resource, scope, keys), exposure in zip(self._cells, sums, strict=True):
            for account in self._ledger.accounts(scope, keys, resource):
                known = exposures[account]
                known[action] = known[action].plus(exposure) if action in known else exposure
        return exposures


def all_accounts(ledger: Ledger) -> list[Account]:
    return [
        account for book in ledger.books.values() for page in book.state.pages for account in page.accounts.values()
    ]
