"""The sample of the history that a learner takes when it has fallen behind.

It reads short blocks at even steps, so every closed round has the same chance, and each stands for the rounds that were
skipped before its block. That alone would favour quick outcomes, since the slow ones of the same time are still to be
written. So the rule of `ReorderQueue` is applied to the weights: a stretch of an action's turns is released once the
sample says that nearly all of it has closed.
"""

import math
import random
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from satchel.learning.training.examples import Example
from satchel.learning.training.reorder import CLOSED_SHARE
from satchel.learning.training.training_set import MAX_CONTEXT_BYTES, MAX_EXAMPLES, TrainingSet

MAX_HELD = MAX_EXAMPLES // 2

Weighted = tuple[Example, float]  # with the number of rounds that it stands for


def blocks(start: int, end: int, count: int, weight: float, draw: random.Random) -> Iterator[tuple[int, int, float]]:
    """The first offset, the end and the weight of each block. What lies behind the last is left for the next time.

    A batch writes its rounds in the order of how they closed, so the steps are uneven, and never stop at `end`.
    """
    steps = list(accumulate(draw.uniform(0.8, 1.2) for _ in range(count)))
    scale = (end - start) / (steps[-1] + draw.random())
    edges = sorted({start, *(start + int(scale * step) for step in steps)})
    for before, edge in pairwise(edges):
        length = math.ceil((edge - before) / weight)
        yield edge - length, edge, (edge - before) / length


@dataclass
class _Turns:
    """One shard's sampled rounds of one action."""

    frontier: int  # the first turn after those that have been released
    first: int = 0  # earlier turns are ignored, as their quick rounds were dropped before the sampling began
    held: list[Weighted] = field(default_factory=list)
    passed_on: int = 0

    def closed_count(self, closed_before: float) -> int:
        """How many of the held rounds can be released. All that were decided before this time have closed."""
        count, closed = 0, 0.0
        for place, (example, weight) in enumerate(self.held, 1):
            closed += weight if example.turn >= self.frontier else 0
            if closed >= CLOSED_SHARE * (example.turn - self.frontier + 1) or example.time < closed_before:
                count = place
        return count


class HistorySample:
    """It takes the training set's waiting rounds over for good, and hands it rounds whose turns have no gaps."""

    def __init__(self, training: TrainingSet, window: float, draw: random.Random) -> None:
        self._training, self._window, self._draw = training, window, draw
        self._turns: defaultdict[int, dict[int, _Turns]] = defaultdict(dict)  # by shard and action
        self._least_weight = 1.0  # it rises while slow outcomes keep too many rounds waiting
        self._latest, self._uncounted = 0.0, 0
        self._revisions: list[Example] = []  # of rounds that are held
        for shard, queues in training.queues.items():
            for action, queue in queues.items():
                if queue.skip_from is None:
                    held = [(example, 1.0) for example in queue.held]
                    self._turns[shard][action] = _Turns(queue.frontier, queue.skipped_to, held)
                else:
                    first = max([queue.skipped_to, queue.skip_from, *(example.turn + 1 for example in queue.held)])
                    self._turns[shard][action] = _Turns(first, first)
                    self._uncounted += first - queue.frontier
        arrivals, training.arrivals, training.queues = training.arrivals, [], {}
        self.add(arrivals, 1.0)

    def add(self, examples: list[Example], weight: float) -> None:
        training = self._training
        self._revisions += [example for example in examples if not example.rounds]
        closed = [(example, weight) for example in examples if example.rounds]
        for example, own_weight in self._thinned(closed, self._least_weight):
            if (turns := self._turns[example.shard].get(example.action)) is None:
                is_whole = training.from_start and example.action != training.actions
                turns = self._turns[example.shard][example.action] = _Turns(0 if is_whole else example.turn)
            if example.turn >= turns.first:
                turns.held.append((example, own_weight))
            self._latest = max(self._latest, example.time)

    def release(self) -> list[Example]:
        """The rounds that are ready, thinned to one weight. The training set counts the others, as pacing needs."""
        ready: list[Weighted] = []
        for by_action in self._turns.values():
            ready += self._release_shard(by_action)
        examples = [example for example, _ in self._thinned(ready, max((weight for _, weight in ready), default=1))]
        for example in examples:
            turns = self._turns[example.shard][example.action]
            example.turn, turns.passed_on = turns.passed_on, turns.passed_on + 1
        self._uncounted -= len(examples)
        self._training.rounds += max(self._uncounted, 0)
        self._uncounted = min(self._uncounted, 0)
        self._bound_memory()
        return examples + self._due_revisions() if self._revisions else examples

    def _due_revisions(self) -> list[Example]:
        queues = (turns for by_action in self._turns.values() for turns in by_action.values())
        held = {(example.shard, example.number) for turns in queues for example, _ in turns.held}
        due = [each for each in self._revisions if (each.shard, each.number) not in held]
        self._revisions = [each for each in self._revisions if (each.shard, each.number) in held]
        return due

    def _release_shard(self, by_action: dict[int, _Turns]) -> list[Weighted]:
        ready: list[Weighted] = []
        for action, turns in sorted(by_action.items()):
            turns.held.sort(key=lambda each: each[0].turn)
            if action != self._training.actions:
                count = turns.closed_count(self._latest - 2 * self._window)
            else:  # none closes at once, and waits for the others of its time
                is_alone = not any(other.held for other in by_action.values() if other is not turns)
                until = math.inf if is_alone else max((example.number for example, _ in ready), default=-1)
                count = bisect_right(turns.held, until, key=lambda each: each[0].number)
            released, turns.held = turns.held[:count], turns.held[count:]
            for example, _ in released:
                example.is_straggler = example.turn < turns.frontier
            if released and (frontier := released[-1][0].turn + 1) > turns.frontier:
                self._uncounted += frontier - turns.frontier
                turns.frontier = frontier
            ready += released
        return ready

    def _bound_memory(self) -> None:
        queues = [turns for by_action in self._turns.values() for turns in by_action.values()]

        def fullness() -> float:
            sizes = [len(example.context) for turns in queues for example, _ in turns.held]
            return max(len(sizes) / MAX_HELD, 2 * sum(sizes) / MAX_CONTEXT_BYTES)

        if fullness() < 1 / 4:
            self._least_weight = max(self._least_weight / 2, 1)
        while fullness() > 1:
            self._least_weight *= 2
            for turns in queues:
                turns.held = self._thinned(turns.held, self._least_weight)

    def _thinned(self, rounds: list[Weighted], least: float) -> list[Weighted]:
        """Each keeps its expected weight."""
        draw = self._draw.random
        return [(each, max(weight, least)) for each, weight in rounds if weight >= least or draw() * least < weight]
