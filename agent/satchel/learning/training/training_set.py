"""The bounded set of closed rounds that models are fitted on."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter

import msgspec

from satchel.learning.training.examples import IMPORTED, Example

MAX_EXAMPLES = 60_000
MAX_CONTEXT_BYTES = 96 << 20
RECENT_CONTEXTS = 4000
# A stretch of one action's rounds is admitted once this share of it has closed. With a lower share, quick successes
# would arrive ahead of slow failures. With a share of 1, one lost outcome would stall learning.
CLOSED_SHARE = 0.95
MAX_UNSEEN = 12_000
MAX_HELD_BACK = 200_000


class ReorderQueue(msgspec.Struct):
    """One shard's closed rounds of one action, held back until their neighbours have closed too."""

    frontier: int  # the first turn after those that have been released
    held: list[Example] = []

    def release(self, force: bool) -> list[Example]:
        """Remove and return the rounds that are ready, or all of them if `force` is set."""
        self.held.sort(key=lambda example: example.turn)
        stragglers = sum(example.turn < self.frontier for example in self.held)
        ready = stragglers
        for closed, example in enumerate(self.held[stragglers:], 1):
            if force or closed >= CLOSED_SHARE * (example.turn - self.frontier + 1):
                ready = stragglers + closed
        released, self.held = self.held[:ready], self.held[ready:]
        if ready > stragglers:
            self.frontier = released[-1].turn + 1
        return released


class TrainingSet(msgspec.Struct):
    """The latest examples of each action. A rare action keeps its old examples while a common one's are replaced.

    A closed round starts in `arrivals`. `admit` passes it through a reorder queue and then into `by_action`.
    """

    by_action: list[list[Example]]
    max_in_order: int = 0
    in_order: list[Example] = []  # the latest rounds, including none's, for estimates by inverse propensity
    from_start: bool = True  # whether the history is read from its first round
    queues: dict[int, dict[int, ReorderQueue]] = {}  # by shard and action
    arrivals: list[Example] = []
    recent: list[bytes] = []  # the latest contexts, whatever their action, as a fair sample of the traffic
    rounds: int = 0  # all rounds ever admitted, including none's
    acted: int = 0  # those of them whose action was not none
    imported: int = 0  # those of them that came from a log, before the campaign began
    unseen: list[Example] = []  # the latest admitted rounds, which no policy has learned from
    first_rounds: dict[int, int] = {}  # by shard: the number of its first round after the world last changed
    changed_at: int = 0  # the number of rounds before that change

    @property
    def played(self) -> int:
        return self.rounds - self.imported

    @property
    def age(self) -> int:
        """The number of rounds since the world last changed, and at least 1."""
        return max(self.rounds - self.changed_at, 1)

    def unseen_after(self, rounds: int) -> list[Example]:
        """The unseen examples that were admitted after the first `rounds`."""
        return self.unseen[max(len(self.unseen) - (self.rounds - rounds), 0) :]

    def widen(self, actions: int) -> None:
        """An edit adds actions at the end, so none's index moves up."""
        old_none = len(self.by_action)
        if old_none == actions:
            return
        self.by_action += [[] for _ in range(actions - old_none)]
        held = [queue.held for queues in self.queues.values() for queue in queues.values()]
        for example in chain(self.arrivals, self.unseen, self.in_order, *held):
            if example.action == old_none:
                example.action = actions
        for queues in self.queues.values():
            if old_none in queues:
                queues[actions] = queues.pop(old_none)

    def take_imported(self, examples: Sequence[Example]) -> None:
        self.imported += len(examples)
        self._add_recent_contexts(examples)
        self._add(examples)
        self.unseen = []

    def forget_all_but(self, examples: Sequence[Example]) -> None:
        """Forget the rounds before a change. `examples` are all the rounds after it, over all shards."""
        self.changed_at = self.rounds - len(examples)
        firsts = {example.shard: example.number for example in sorted(examples, key=lambda example: -example.number)}
        self.forget_before(self.first_rounds | firsts)

    def forget_before(self, first_rounds: dict[int, int]) -> None:
        self.first_rounds = first_rounds
        self.by_action = [self._after_change(examples) for examples in self.by_action]
        self.in_order = self._after_change(self.in_order)

    def _after_change(self, examples: Sequence[Example]) -> list[Example]:
        if not (first_rounds := self.first_rounds):
            return list(examples)
        return [e for e in examples if e.shard != IMPORTED and e.number >= first_rounds.get(e.shard, 0)]

    def _add_recent_contexts(self, examples: Sequence[Example]) -> None:
        self.recent += [example.context for example in examples[-RECENT_CONTEXTS:]]
        self.recent = self.recent[-_capacity(self.recent, RECENT_CONTEXTS, MAX_CONTEXT_BYTES // 4) :]

    def admit(self) -> None:
        """Queue the arrivals, and add the queued rounds that are ready."""
        for example in self.arrivals:
            queues = self.queues.setdefault(example.shard, {})
            if example.action not in queues:
                queues[example.action] = ReorderQueue(0 if self.from_start else example.turn)
            queues[example.action].held.append(example)
        self._add_recent_contexts(self.arrivals)
        self.arrivals = []
        every_queue = [queue for queues in self.queues.values() for queue in queues.values()]
        force = sum(len(queue.held) for queue in every_queue) > MAX_HELD_BACK
        released = [example for queue in every_queue for example in queue.release(force)]
        self._add(sorted(released, key=attrgetter("time", "number")))

    def _add(self, examples: Sequence[Example]) -> None:
        examples = [example for example in examples if not example.is_cancelled]
        self.rounds += len(examples)
        if not (examples := self._after_change(examples)):
            return
        by_action = self.by_action
        for example in examples:
            if example.action < len(by_action):
                by_action[example.action].append(example)
                self.acted += 1
        self._trim()
        contexts = [example.context for example in examples[-100:]]
        self.unseen = [*self.unseen, *examples][-_capacity(contexts, MAX_UNSEEN, MAX_CONTEXT_BYTES // 4) :]
        if self.max_in_order:
            self.in_order += examples
            contexts = [example.context for example in self.in_order[-100:]]
            del self.in_order[: -_capacity(contexts, self.max_in_order, MAX_CONTEXT_BYTES)]

    def _trim(self) -> None:
        """Drop each action's oldest examples until the set is within its limits."""
        sample = [example.context for examples in self.by_action for example in examples[-20:]]
        mean_bytes = sum(map(len, sample)) / len(sample) if sample else 1
        capacity = min(MAX_EXAMPLES, int(MAX_CONTEXT_BYTES / mean_bytes))
        # Start with the rarest action, so that the capacity which it leaves unused goes to the others.
        for rank, examples in enumerate(sorted(self.by_action, key=len)):
            del examples[: -max(capacity // (len(self.by_action) - rank), 1)]
            capacity -= len(examples)


def _capacity(contexts: Sequence[bytes], max_count: int, max_bytes: int) -> int:
    """Roughly how many contexts like these fit within both limits. At least 1."""
    return max(min(max_count, max_bytes * len(contexts) // max(sum(map(len, contexts)), 1)), 1)
