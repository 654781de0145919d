"""The bounded set of closed rounds that models are fitted on."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter

import msgspec

from satchel.learning.training.examples import IMPORTED, Example

MAX_EXAMPLES = 60_000
MAX_CONTEXT_BYTES = 96 << 20
RECENT_CONTEXTS = 4000
# A stretch of one action's rounds is learned from once this share of it has closed. Sooner, quick
# successes would arrive ahead of slow failures; waiting for all, one lost outcome would stall learning.
CLOSED_SHARE = 0.95
MAX_UNSEEN = 12_000
MAX_HELD_BACK = 200_000


class ReorderQueue(msgspec.Struct):
    """One shard's closed rounds of one action, held back until their neighbours have closed too."""

    frontier: int  # the turns before it have been let through
    held: list[Example] = []

    def release(self, force: bool) -> list[Example]:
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
    """The latest examples of each action. A rare action keeps its old ones while a common one's turn over."""

    by_action: list[list[Example]]
    most_in_order: int = 0
    in_order: list[Example] = []  # the latest of any action, none too, for estimates by inverse propensities
    from_start: bool = True  # whether the history is read from its first round
    queues: dict[int, dict[int, ReorderQueue]] = {}  # by shard and action
    arrivals: list[Example] = []
    recent: list[bytes] = []  # contexts, whatever their action: a fair sample of the traffic
    rounds: int = 0  # ever let through, none's among them
    acted: int = 0  # those of them whose action was not none
    imported: int = 0  # those of them that came from a log, before the campaign began
    unseen: list[Example] = []  # the latest let through, which no policy has learned from
    first_rounds: dict[int, int] = {}  # by shard: its first round after the world last changed
    changed_at: int = 0  # the rounds before that

    @property
    def played(self) -> int:
        return self.rounds - self.imported

    @property
    def age(self) -> int:
        """The rounds known of the world as it is."""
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
        self._note_contexts(examples)
        self._take(examples)
        self.unseen = []

    def forget_all_but(self, examples: Sequence[Example]) -> None:
        """They are the latest of every shard, and came after a change."""
        self.changed_at = self.rounds - len(examples)
        firsts = {example.shard: example.number for example in sorted(examples, key=lambda example: -example.number)}
        self.forget_before(self.first_rounds | firsts)

    def forget_before(self, since: dict[int, int]) -> None:
        self.first_rounds = since
        self.by_action, self.in_order = list(map(self._current, self.by_action)), self._current(self.in_order)

    def _current(self, examples: Sequence[Example]) -> list[Example]:
        if not (since := self.first_rounds):
            return list(examples)
        return [e for e in examples if e.shard != IMPORTED and e.number >= since.get(e.shard, 0)]

    def _note_contexts(self, examples: Sequence[Example]) -> None:
        self.recent += [example.context for example in examples[-RECENT_CONTEXTS:]]
        self.recent = self.recent[-_fitting(self.recent, RECENT_CONTEXTS, MAX_CONTEXT_BYTES // 4) :]

    def admit(self) -> None:
        """Let through the arrivals that are ready."""
        for example in self.arrivals:
            queues = self.queues.setdefault(example.shard, {})
            if example.action not in queues:
                queues[example.action] = ReorderQueue(0 if self.from_start else example.turn)
            queues[example.action].held.append(example)
        self._note_contexts(self.arrivals)
        self.arrivals = []
        every_queue = [queue for queues in self.queues.values() for queue in queues.values()]
        force = sum(len(queue.held) for queue in every_queue) > MAX_HELD_BACK
        let_through = [example for queue in every_queue for example in queue.release(force)]
        self._take(sorted(let_through, key=attrgetter("time", "number")))

    def _take(self, examples: Sequence[Example]) -> None:
        self.rounds += len(examples)
        if not (examples := self._current(examples)):
            return
        by_action = self.by_action
        for example in examples:
            if example.action < len(by_action):
                by_action[example.action].append(example)
                self.acted += 1
        self._forget()
        contexts = [example.context for example in examples[-100:]]
        self.unseen = [*self.unseen, *examples][-_fitting(contexts, MAX_UNSEEN, MAX_CONTEXT_BYTES // 4) :]
        if self.most_in_order:
            self.in_order += examples
            contexts = [example.context for example in self.in_order[-100:]]
            del self.in_order[: -_fitting(contexts, self.most_in_order, MAX_CONTEXT_BYTES)]

    def _forget(self) -> None:
        sample = [example.context for examples in self.by_action for example in examples[-20:]]
        mean_bytes = sum(map(len, sample)) / len(sample) if sample else 1
        room = min(MAX_EXAMPLES, int(MAX_CONTEXT_BYTES / mean_bytes))
        # Smallest first, so that what a rare action leaves unused goes to the others.
        for place, examples in enumerate(sorted(self.by_action, key=len)):
            del examples[: -max(room // (len(self.by_action) - place), 1)]
            room -= len(examples)


def _fitting(contexts: Sequence[bytes], most: int, most_bytes: int) -> int:
    """About how many of these contexts the two limits allow."""
    return max(min(most, most_bytes * len(contexts) // max(sum(map(len, contexts)), 1)), 1)
