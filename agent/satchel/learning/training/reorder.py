"""Holds closed rounds back until their neighbours have closed too, as quick successes arrive before slow failures."""

from operator import attrgetter

import msgspec

from satchel.learning.training.examples import Example

# A stretch of one action's rounds is released once this share of it has closed. With a share of 1, one lost outcome
# would stall learning for a whole window.
CLOSED_SHARE = 0.95


class ReorderQueue(msgspec.Struct):
    """One shard's closed rounds of one action.

    When memory runs short it skips a whole range of turns, whenever they close. Letting the held rounds through instead
    would favour the quick ones.
    """

    frontier: int  # the first turn after those that have been released
    held: list[Example] = []
    skip_from: int | None = None  # later turns are dropped, until the frontier gets here
    skipped_to: int = 0  # the first turn after the latest one that was dropped

    def release(self, window: float) -> tuple[list[Example], int]:
        """Remove the rounds that are ready. Returns them, and the number of rounds that were dropped."""
        count = len(self.held)
        self.held.sort(key=attrgetter("turn"))
        if self.held and (self.skip_from is not None or self.held[0].turn < self.skipped_to):
            self._drop_skipped(window)
        stragglers = 0
        while stragglers < len(self.held) and self.held[stragglers].turn < self.frontier:
            self.held[stragglers].is_straggler = True
            stragglers += 1
        ready = len(self.held)
        while ready > stragglers and ready - stragglers < CLOSED_SHARE * (
            self.held[ready - 1].turn - self.frontier + 1
        ):
            ready -= 1
        released, self.held = self.held[:ready], self.held[ready:]
        if ready > stragglers:
            self.frontier = released[-1].turn + 1
        if self.skip_from is not None and self.frontier >= self.skip_from:
            self.frontier, self.skip_from = max(self.frontier, self.skipped_to), None
        return released, count - len(released) - len(self.held)

    def _drop_skipped(self, window: float) -> None:
        if (skip_from := self.skip_from) is None:
            self.held = [example for example in self.held if example.turn >= self.skipped_to]
            return
        latest, self.skipped_to = self.held[-1], max(self.skipped_to, self.held[-1].turn + 1)
        # A turn behind the frontier may be a slow one of an earlier range, whose quick ones were dropped.
        self.held = [example for example in self.held if self.frontier <= example.turn < skip_from]
        if not self.held or latest.time > self.held[-1].time + 2 * window:  # the missing turns will never come
            self.frontier = max(self.frontier, skip_from)

    def halve(self) -> None:
        self.skip_from = self.held[len(self.held) // 2].turn
