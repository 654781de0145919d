"""Splits the campaign-wide amounts between a rollout's groups.

A change of the share divides only the rest of each period anew. Otherwise a higher share would find the baseline
already past its new part, and refuse it until the period ends.
"""

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.rollout import SATCHEL
from satchel.core.budget.accounts import Book
from satchel.core.budget.control import ParsedControl, Parts
from satchel.core.budget.ledger import Ledger


class SplitState(msgspec.Struct):
    share: float | None = None  # None without a rollout
    parts: dict[str, Parts] = {}  # by period, with "" for the horizon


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

    def change(self, control: ParsedControl, now: float, rounds: int) -> None:
        state, share = self._state, control.share if self._rollout or control.parts is not None else None
        if control.parts is not None:
            state.parts = dict(control.parts)
        elif share != state.share and (share is not None or self._rollout is None):
            (ours, theirs), (our_last, their_last) = _rates(share), _rates(state.share)
            for period, book in {book.cap.period or "": book for book in self._ledger.whole}.items():
                rest, last = self.rest(book, now, rounds), self._parts(book, _rates(state.share))
                parts = last.satchel + (ours - our_last) * rest, last.baseline + (theirs - their_last) * rest
                state.parts[period] = Parts(book.page.start, *(round(max(part, 0), 12) for part in parts))
        else:
            return
        state.share = share
        self.apply()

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
        parts = self._state.parts.get(book.cap.period or "")
        return parts if parts and parts.start == book.page.start else Parts(book.page.start, *usual)

    def rest(self, book: Book, now: float, rounds: int) -> float:
        """The share of the book's period that is still to come."""
        page = book.page
        if book.cap.period is None:
            return max(1 - rounds / self._own_horizon, 0) if self._own_horizon else 1.0
        return min(max((page.end - now) / (page.end - page.start), 0), 1) if page.start < page.end else 1.0


def _rates(share: float | None) -> tuple[float, float]:
    return (0.0, 0.0) if share is None else (share, round(1 - share, 12))
