"""Splits the campaign-wide amounts between a rollout's groups.

A change of the share divides only the rest of each period anew. Otherwise a higher share would find the baseline
already past its new part, and refuse it until the period ends. A group can give up only what it has not used.
"""

import math

import msgspec

from satchel.contract.amounts import from_units
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.rollout import BASELINE, SATCHEL
from satchel.core.budget.accounts import Book
from satchel.core.budget.control import ParsedControl, Parts
from satchel.core.budget.grant import Pace
from satchel.core.budget.ledger import Ledger

DIGITS = 12  # of a part


class SplitState(msgspec.Struct):
    share: float | None = None  # None without a rollout
    parts: dict[str, Parts] = {}  # by the cap's name


class Split:
    def __init__(self, campaign: Campaign, ledger: Ledger, state: SplitState, shards: int) -> None:
        self._ledger, self._state, self._own_horizon = ledger, state, (campaign.horizon or 0) / shards
        self._rollout = campaign.rollout
        self.apply()

    @property
    def share(self) -> float:
        if self._rollout is None:
            return 1.0
        return self._rollout.share if self._state.share is None else self._state.share

    def change(self, control: ParsedControl, now: float, rounds: int, pace: Pace | None) -> None:
        state, share = self._state, control.share if self._rollout or control.parts is not None else None
        if control.parts is not None:
            state.parts = dict(control.parts)
        elif share != state.share and (share is not None or self._rollout is None):
            for book in self._ledger.whole:
                state.parts[book.cap.name] = self._divided(book, share, self.rest(book, now, rounds), pace)
        else:
            return
        state.share = share
        self.apply()

    def _divided(self, book: Book, share: float | None, rest: float, pace: Pace | None) -> Parts:
        before, after = _rates(self._state.share), _rates(share)
        last = self._parts(book, before)
        moved, kept = [], []  # by group: its part by the rates alone, and what it cannot give up
        for place, (group, part) in enumerate(((SATCHEL, last.satchel), (BASELINE, last.baseline))):
            moved.append(part + (after[place] - before[place]) * rest)
            kept.append(max(min(self._used(book, group, pace), part) - moved[-1], 0))
        withheld = kept[::-1] if self._ledger.caps_baseline else [0, 0]
        parts = (max(own + more - less, 0) for own, more, less in zip(moved, kept, withheld, strict=True))
        return Parts(book.page.start, *(round(part, DIGITS) for part in parts))

    def _used(self, whole: Book, group: str, pace: Pace | None) -> float:
        """The share of the amount that the group has spent or holds on all shards, rounded up."""
        cap = msgspec.structs.replace(whole.cap, group=group)
        if (book := self._ledger.books.get(cap)) is None or not whole.amounts.default:
            return 0.0
        used = from_units(book.account().spent + book.account().hold)
        if pace and pace.starts.get(cap.period or "", book.page.start) == book.page.start:
            used += dict(pace.used_elsewhere).get(cap, 0)
        return float(math.ceil(min(used / whole.amounts.default, 1) * 10**DIGITS) / 10**DIGITS)

    def in_force(self) -> dict[str, Parts]:
        return dict(self._state.parts)

    def apply(self) -> None:
        """Give the groups' books their parts, after any change of the amounts or of the period."""
        for group, books in self._ledger.parts.items():
            for book in books:
                parts = self._parts(book, _rates(self.share))
                book.part = (
                    parts.satchel if group == SATCHEL else parts.baseline if self._ledger.caps_baseline else None
                )
                book.refresh()

    def _parts(self, book: Book, usual: tuple[float, float]) -> Parts:
        parts = self._state.parts.get(book.cap.name)
        return parts if parts and parts.start == book.page.start else Parts(book.page.start, *usual)

    def rest(self, book: Book, now: float, rounds: int) -> float:
        """The share of the book's period that is still to come."""
        page = book.page
        if book.length:
            return 1.0
        if book.cap.period is None:
            return max(1 - rounds / self._own_horizon, 0) if self._own_horizon else 1.0
        return min(max((page.end - now) / (page.end - page.start), 0), 1) if page.start < page.end else 1.0


def _rates(share: float | None) -> tuple[float, float]:
    return (0.0, 0.0) if share is None else (share, round(1 - share, DIGITS))
