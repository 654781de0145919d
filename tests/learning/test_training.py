from itertools import pairwise

import pytest

from satchel.learning import fitting, schedule
from satchel.learning.learner import Learner
from satchel.learning.policies.optimum import Optimum
from satchel.learning.problem.definition import Problem
from satchel.learning.training import training_set
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet
from support.campaigns import campaign


def examples(turns, action=0, reward=1.0, context=b"{}"):
    return [Example(0, action, turn, turn, 1.0, context, reward, {}) for turn in turns]


def admitted(*batches):
    found = TrainingSet([[], []])
    for batch in batches:
        found.arrivals += batch
        found.admit()
    return found


def test_quick_successes_wait_for_the_slow_failures_around_them():
    clicks = examples(range(5, 1000, 10))
    assert admitted(clicks).by_action[0] == []
    silent = examples((turn for turn in range(500) if turn % 10 != 5), reward=0.0)
    rewards = [example.reward for example in admitted(clicks, silent).by_action[0]]
    assert (len(rewards), sum(rewards)) == (503, 53)  # three clicks fit in the 5% that may still be open


def test_one_lost_outcome_does_not_stall_learning_and_joins_in_when_it_closes():
    assert len(admitted(examples(range(1, 100))).by_action[0]) == 99
    assert len(admitted(examples(range(1, 100)), examples([0])).by_action[0]) == 100


def test_a_slow_action_holds_back_no_other():
    found = admitted(examples([50], action=0) + examples(range(30), action=1))
    assert [len(kept) for kept in found.by_action] == [0, 30]


def test_the_set_is_bounded_and_a_rare_action_keeps_its_examples(monkeypatch):
    monkeypatch.setattr(training_set, "MAX_EXAMPLES", 100)
    rare, common = admitted(examples(range(10)), examples(range(500), action=1)).by_action
    assert (len(rare), [example.turn for example in common]) == (10, list(range(410, 500)))


def test_large_contexts_are_bounded_by_their_bytes(monkeypatch):
    monkeypatch.setattr(training_set, "MAX_CONTEXT_BYTES", 40_000)
    found = admitted(examples(range(500), context=b" " * 1000))
    assert (len(found.by_action[0]), len(found.recent)) == (40, 10)


def test_epochs_grow_geometrically_up_to_the_cap(monkeypatch):
    monkeypatch.setattr(schedule, "MAX_EPOCH_ROUNDS", 300)
    monkeypatch.setattr(fitting, "_fit_rule", lambda *_: (None, Optimum()))
    learning, ends = Learner(Problem(campaign())), [0]
    for turn in range(6000):
        learning.absorb(examples([turn]))
        if learning.due():
            learning.solve()
            ends.append(turn + 1)
    lengths = [later - earlier for earlier, later in pairwise(ends)]
    assert lengths == sorted(lengths)
    assert (lengths[0], lengths[-1]) == (schedule.MIN_EPOCH_ROUNDS, 300)
    growing = [(end, length) for end, length in zip(ends, lengths, strict=False) if lengths[0] < length < 300]
    assert len(growing) > 10
    assert all(length == int(schedule.EARLY_GROWTH * end) for end, length in growing)


def examples_in_memory(learning):
    kept = learning.state.training
    queued = sum(len(queue.held) for queues in kept.queues.values() for queue in queues.values())
    return len(kept.arrivals) + queued + len(kept.by_action[0])


def test_catching_up_on_a_long_history_keeps_no_more_than_the_bounded_set():
    learning = Learner(Problem(campaign()))
    for first in range(0, 200_000, 10_000):
        learning.absorb(examples(range(first, first + 10_000)))
        assert examples_in_memory(learning) <= 100_000
    assert learning.due()
    assert learning.state.training.rounds == 200_000


@pytest.mark.xfail(strict=True, reason="rounds that wait for a slow neighbour are not counted against the cap")
def test_rounds_that_are_held_back_count_against_the_same_bound():
    learning = Learner(Problem(campaign()))
    for first in range(0, 400_000, 20_000):
        learning.absorb(examples(range(first, first + 20_000, 2)))  # every other round is still open
        assert examples_in_memory(learning) <= 100_000
