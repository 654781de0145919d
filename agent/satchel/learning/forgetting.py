"""Takes forgotten rounds out of a learner's state, and undoes what they made it believe.

A stretch of bad rewards looks like a change in the world, for which the learner drops the good rounds before it. So the
latest rounds that each change has dropped are put by, and they return if the stretch is forgotten.
"""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter

import msgspec

from satchel.contract.forgetting import Forgotten
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.monitoring.change import Change, Changes, FoundChange
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import FORGOTTEN, Example
from satchel.learning.training.training_set import MAX_CONTEXT_BYTES, MAX_EXAMPLES, TrainingSet, latest_that_fit

UNDOABLE_CHANGES = 4  # the latest; this bounds the rounds that are put by for them
PUT_BY_SHARE = 16  # each of those keeps up to one part in so many of a training set
FEW_LEFT_SHARE = 0.1  # with less of its rounds left, the learner explores and solves as often as a young one


def outdates(forgotten: Forgotten, policy: LearnedPolicy) -> bool:
    """Whether the policy may have been fitted on a forgotten round."""
    return policy.erasures < forgotten.count or forgotten.is_expired(policy.oldest)


def blank(example: Example) -> Example:
    """It still takes its turn and its position, so that those of later rounds are the same after a restart."""
    return msgspec.structs.replace(example, context=FORGOTTEN, is_void=True)


def forget(state: LearnerState, forgotten: Forgotten) -> bool:
    """Returns whether the models must be fitted again."""
    training = state.training

    def is_gone(example: Example) -> bool:
        return bool(example.rounds) and forgotten.covers(example.time, None, example.context)

    queued = (queue.held for queues in training.queues.values() for queue in queues.values())
    for waiting in (training.arrivals, *training.idle.values(), *queued):
        waiting[:] = [blank(example) if is_gone(example) else example for example in waiting]
    kept, recent = len(training.kept), len(training.recent)
    for examples in (training.fresh, training.kept, training.recent, training.in_order, *training.put_by):
        examples[:] = [example for example in examples if not is_gone(example)]
    has_lost = (kept, recent) != (len(training.kept), len(training.recent))
    _undo_changes(state, forgotten.stretches)
    if 2 * len(training.recent) < recent:  # prices are set on a sample of the traffic
        own = {example.position for example in training.recent}
        training.recent[:0] = [each for each in training.kept[-recent // 2 :] if each.position not in own]
    is_new, state.erasures = state.erasures < forgotten.count, forgotten.count
    return has_lost or is_new or bool(state.last_policy and outdates(forgotten, state.last_policy))


def note_change(state: LearnerState, before: Changes, kept: Sequence[Example]) -> None:
    """A solve has found a change. `before` and `kept` are as it began with them."""
    training, firsts = state.training, state.changes.first_positions
    actions = [action for action, first in firsts.items() if first != before.first_positions.get(action)]
    if not (actions and training.kept):
        return
    position, found_at = firsts[actions[0]], max(example.time for example in training.kept)
    came_at = next((example.time for example in training.kept if example.position >= position), found_at)
    # Its place is about as uncertain as it took long to find.
    found = FoundChange(position, actions, 2 * came_at - found_at, found_at, before.position, before.first_positions)
    state.changes = msgspec.structs.replace(state.changes, found=[*before.found, found][-UNDOABLE_CHANGES:])
    dropped = [example for example in kept if example.position < firsts.get(example.action, 0)]
    latest = latest_that_fit(dropped, MAX_EXAMPLES // PUT_BY_SHARE, MAX_CONTEXT_BYTES // PUT_BY_SHARE)
    training.put_by = [*training.put_by, latest][-UNDOABLE_CHANGES:]


def _undo_changes(state: LearnerState, stretches: Sequence[tuple[float, float]]) -> None:
    found = state.changes.found
    is_undone = [any(since <= each.until and each.since < until for since, until in stretches) for each in found]
    if not any(is_undone):
        return
    first = is_undone.index(True)
    count = max(state.changes.count - len(found) + first, 0)
    changes = Changes(count, found[first].position_before, found[first].firsts_before, found[:first])
    for each in (each for each, undone in zip(found[first:], is_undone[first:], strict=True) if not undone):
        again = msgspec.structs.replace(each, position_before=changes.position, firsts_before=changes.first_positions)
        after = changes.after(Change(0.0, each.position, each.actions))
        changes = msgspec.structs.replace(after, found=[*changes.found, again])
    state.changes, training = changes, state.training

    def counts(example: Example) -> bool:
        return example.position >= changes.first_positions.get(example.action, 0)

    training.kept = sorted([*filter(counts, chain(*training.put_by)), *training.kept], key=attrgetter("position"))
    training.put_by = [left for some in training.put_by if (left := [each for each in some if not counts(each)])]


def with_few_left(changes: Changes, training: TrainingSet) -> Changes:
    """Once nearly all is forgotten, the learner's age is that of what it still knows."""
    known = len(training.kept) + len(training.fresh)
    acted = (training.rounds - changes.position) * training.acted / max(training.rounds, 1)
    if known >= FEW_LEFT_SHARE * min(acted, MAX_EXAMPLES):
        return changes
    return msgspec.structs.replace(changes, position=training.rounds - known)
