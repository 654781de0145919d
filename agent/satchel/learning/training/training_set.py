"""The bounded set of closed rounds that models are fitted on.

A round starts in `arrivals`, waits in a reorder queue, and is then `fresh` until a solve has looked at it. If it took
an action, it is then `kept`.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, chain, groupby
from operator import attrgetter

import msgspec
import numpy as np

from satchel.learning.arrays import Bools
from satchel.learning.training.examples import FORGOTTEN, Example
from satchel.learning.training.reorder import ReorderQueue

MAX_EXAMPLES = 40_000  # bounds the time of a fresh fit, and lets a slow drift be followed
MAX_CONTEXT_BYTES = 48 << 20  # for the kept rounds; the fresh ones and the held ones each get half as much again


def _bytes(examples: Sequence[Example]) -> int:
    return sum(map(len, map(attrgetter("context"), examples)))


def latest_that_fit(examples: list[Example], count: int, size: int) -> list[Example]:
    """At least one."""
    if len(examples) <= count and _bytes(examples) <= size:
        return examples
    sizes = list(accumulate(len(example.context) for example in reversed(examples[-count:])))
    return examples[-max(bisect_right(sizes, size), 1) :]


class TrainingSet(msgspec.Struct):
    actions: int  # none has this index
    max_in_order: int = 0
    in_order: list[Example] = []  # the latest rounds, including none's, for estimates by inverse propensity
    from_start: bool = True  # whether the history is read from its first round
    arrivals: list[Example] = []
    queues: dict[int, dict[int, ReorderQueue]] = {}  # by shard and action
    idle: dict[int, list[Example]] = {}  # by shard: rounds that took none, which wait for the others of their time
    fresh: list[Example] = []
    kept: list[Example] = []
    recent: list[Example] = []  # a fair sample of the latest traffic, whatever its actions
    rounds: int = 0  # all rounds ever admitted, including none's
    acted: int = 0  # those of them whose action was not none
    imported: int = 0  # those of them that came from a log, before the campaign began
    revisions: list[Example] = []  # which the next solve applies
    put_by: list[list[Example]] = []  # for each of the latest changes: some of the rounds that it dropped

    def widen(self, actions: int) -> None:
        """An edit adds actions at the end, so none's index moves up."""
        old_none, self.actions = self.actions, actions
        if old_none != actions:
            for example in chain(self.arrivals, self.fresh, self.in_order, self.recent, *self.idle.values()):
                if example.action == old_none:
                    example.action = actions

    def take_imported(self, examples: list[Example]) -> None:
        self.imported += len(examples)
        self._add(examples)

    def admit(self, window: float) -> list[Example]:
        """Queue the arrivals, and return the queued rounds that have become fresh."""
        self.arrivals.sort(key=attrgetter("action"))
        for action, same in groupby(self.arrivals, attrgetter("action")):
            for shard, group in groupby(same, attrgetter("shard")):
                self._waiting(shard, action, examples := list(group)).extend(examples)
        self.arrivals = []
        released = self._release(window)
        while self._holds_too_much():
            released += self._release(window)
        for field in ("number", "time"):  # two sorts of plain numbers are quicker than one of pairs
            released.sort(key=attrgetter(field))
        return self._add([example for example in released if not example.is_void or example.context == FORGOTTEN])

    def _waiting(self, shard: int, action: int, arrivals: list[Example]) -> list[Example]:
        if action == self.actions:
            return self.idle.setdefault(shard, [])
        first = 0 if self.from_start else arrivals[0].turn
        return self.queues.setdefault(shard, {}).setdefault(action, ReorderQueue(first)).held

    def _release(self, window: float) -> list[Example]:
        released = []
        for shard, queues in self.queues.items():
            own = []
            for queue in queues.values():
                ready, dropped = queue.release(window)
                own += ready
                self.rounds += dropped
            # None closes at once. Released ahead of its neighbours, it would fill the sample of the traffic.
            if own and (idle := self.idle.get(shard)):
                count = bisect_right(idle, max(map(attrgetter("number"), own)), key=attrgetter("number"))
                own += idle[:count]
                del idle[:count]
            released += own
        return released

    def _holds_too_much(self) -> bool:
        """If so, the longest of the waiting lists is halved."""
        queues = [queue for own in self.queues.values() for queue in own.values()]
        lists = [*(queue.held for queue in queues), *self.idle.values()]
        if sum(map(len, lists)) <= MAX_EXAMPLES // 2 and sum(map(_bytes, lists)) <= MAX_CONTEXT_BYTES // 2:
            return False
        longest = max(range(len(lists)), key=lambda index: len(lists[index]))
        if longest < len(queues):
            queues[longest].halve()
        else:
            self.rounds += (dropped := (len(lists[longest]) + 1) // 2)
            del lists[longest][:dropped]
        return True

    def _add(self, examples: list[Example]) -> list[Example]:
        for position, example in enumerate(examples, self.rounds):
            example.position = position
        self.rounds += len(examples)
        self.acted += len(examples) - list(map(attrgetter("action"), examples)).count(self.actions)
        self.fresh += (examples := [example for example in examples if not example.is_void])
        if self.max_in_order:
            self.in_order = latest_that_fit(self.in_order + examples, self.max_in_order, 2 * MAX_CONTEXT_BYTES)
        return examples

    @property
    def turns(self) -> float:
        """The mean rounds of the latest examples."""
        latest = [*self.recent, *self.fresh]
        return sum(map(attrgetter("rounds"), latest)) / len(latest) if latest else 1.0

    @property
    def is_filling_up(self) -> bool:
        """Whether large contexts would overflow before their epoch ends."""
        return _bytes(some := self.fresh[-20:]) * len(self.fresh) > len(some) * MAX_CONTEXT_BYTES // 4

    def overflow(self) -> list[Example]:
        """Remove and return the older fresh rounds, if there are too many for one solve to look at."""
        some = self.fresh[:: len(self.fresh) // 100 + 1]  # measuring all of them at each arrival would take too long
        if (
            len(self.fresh) <= MAX_EXAMPLES // 2
            and _bytes(some) * len(self.fresh) <= len(some) * MAX_CONTEXT_BYTES // 4
        ):
            return []
        count = len(latest_that_fit(self.fresh, MAX_EXAMPLES // 2, MAX_CONTEXT_BYTES // 2))
        older, self.fresh = self.fresh[: len(self.fresh) - count], self.fresh[len(self.fresh) - count :]
        return older

    def to_keep(self, first_positions: dict[int, int]) -> Bools:
        """Which of `kept` to go on with. A rare action keeps its old rounds, and so do rated ones among many unrated.

        `first_positions` gives, by action, where its rounds begin to count.
        """
        action = np.array([example.action for example in self.kept], int)
        position = np.array([example.position for example in self.kept], int)
        keep = position >= np.array([first_positions.get(each, 0) for each in range(self.actions)])[action]
        capacity = min(MAX_EXAMPLES, MAX_CONTEXT_BYTES * len(action) // max(_bytes(self.kept), 1))
        if keep.sum() > capacity:
            kind = action + self.actions * np.isnan([example.reward for example in self.kept])
            counts = np.bincount(kind[keep], minlength=2 * self.actions)
            # Start with the rarest kind, so that the capacity which it leaves unused goes to the others.
            for rank, rarest in enumerate(np.argsort(counts, kind="stable").tolist()):
                share = min(max(capacity // (len(counts) - rank), 1), counts[rarest])
                keep[np.flatnonzero(keep & (kind == rarest))[: counts[rarest] - share]] = False
                capacity -= share
        return np.asarray(keep)
