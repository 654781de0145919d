from itertools import compress, pairwise
from math import ceil

import pytest

from satchel.learning import dataset, fitting, schedule
from satchel.learning.learner import Learner
from satchel.learning.policies.optimum import Optimum
from satchel.learning.problem.definition import Problem
from satchel.learning.training import training_set
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet
from support.campaigns import campaign

WINDOW = 10_000


def examples(turns, action=0, reward=1.0, context=b"{}"):
    return [Example(0, action, turn, turn, 1.0, context, reward, {}) for turn in turns]


def admitted(*batches):
    found = TrainingSet(actions=2)
    for batch in batches:
        found.arrivals += batch
        found.admit(WINDOW)
    return found


def kept(*batches):
    """By action, the rounds that a fit would use."""
    found = admitted(*batches)
    found.kept = found.fresh
    chosen = list(compress(found.kept, found.to_keep({})))
    return [[example for example in chosen if example.action == action] for action in range(2)]


def test_quick_successes_wait_for_the_slow_failures_around_them():
    clicks = examples(range(5, 1000, 10))
    assert admitted(clicks).fresh == []
    silent = examples((turn for turn in range(500) if turn % 10 != 5), reward=0.0)
    rewards = [example.reward for example in admitted(clicks, silent).fresh]
    assert (len(rewards), sum(rewards)) == (503, 53)  # three clicks fit in the 5% that may still be open


def test_one_lost_outcome_does_not_stall_learning_and_joins_in_when_it_closes():
    assert len(admitted(examples(range(1, 100))).fresh) == 99
    assert len(admitted(examples(range(1, 100)), examples([0])).fresh) == 100


def test_a_slow_action_holds_back_no_other():
    assert list(map(len, kept(examples([50], action=0) + examples(range(30), action=1)))) == [0, 30]


def test_the_set_is_bounded_and_a_rare_action_keeps_its_examples(monkeypatch):
    monkeypatch.setattr(training_set, "MAX_EXAMPLES", 100)
    rare, common = kept(examples(range(10)), examples(range(500), action=1))
    assert (len(rare), [example.turn for example in common]) == (10, list(range(410, 500)))


def test_large_contexts_are_bounded_by_their_bytes(monkeypatch):
    monkeypatch.setattr(training_set, "MAX_CONTEXT_BYTES", 40_000)
    monkeypatch.setattr(dataset, "MAX_CONTEXT_BYTES", 40_000)
    learning = Learner(Problem(campaign()))
    learning.absorb(examples(range(500), context=b"{}".ljust(1000)))
    assert learning.due()
    learning.solve()
    assert (len(learning.state.training.kept), len(learning.state.training.recent)) == (40, 10)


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
    step = schedule.MIN_EPOCH_ROUNDS  # arrivals are looked at this many at a time
    assert all(length == step * ceil(int(schedule.GROWTH["barrier"] * end) / step) for end, length in growing)


def held(training):
    return [example for queues in training.queues.values() for queue in queues.values() for example in queue.held]


def examples_in_memory(learning):
    training = learning.state.training
    return sum(map(len, [training.arrivals, held(training), training.fresh, training.kept, *training.idle.values()]))


def test_catching_up_on_a_long_history_keeps_no_more_than_the_bounded_set():
    learning = Learner(Problem(campaign()))
    for first in range(0, 200_000, 10_000):
        learning.absorb(examples(range(first, first + 10_000)))
        assert examples_in_memory(learning) <= 100_000
    assert learning.due()
    assert learning.state.training.rounds == 200_000


def test_rounds_that_are_held_back_count_against_the_same_bound():
    learning = Learner(Problem(campaign()))
    for first in range(0, 400_000, 20_000):
        learning.absorb(examples(range(first, first + 20_000, 2)))  # every other round is still open
        assert examples_in_memory(learning) <= 100_000


@pytest.mark.parametrize("action", [0, 2], ids=["an action", "none"])
def test_rounds_that_are_held_back_are_bounded_by_their_bytes(monkeypatch, action):
    monkeypatch.setattr(training_set, "MAX_CONTEXT_BYTES", 100_000)
    found = admitted(*(examples(range(n, n + 40, 2), action, context=b" " * 1000) for n in range(0, 1000, 40)))
    assert 0 < len(held(found) + found.idle.get(0, [])) <= 50


def quick_and_slow(delays, lost=()):
    """Even turns succeed at once, and odd ones fail later. `delays` has one entry for every ten turns."""
    batches = [[] for _ in range(len(delays) + max(delays))]
    for turn in range(10 * len(delays)):
        if turn not in lost:
            step, is_slow = turn // 10, turn % 2
            example = Example(0, 0, turn, turn, 1.0, b"{}", 1.0 - is_slow, {}, time=step * WINDOW / 100)
            batches[step + is_slow * delays[step]].append(example)
    return admitted(*batches)


@pytest.mark.parametrize("slow_steps", [30, 600], ids=["once", "again and again"])
def test_a_queue_that_overflows_skips_quick_and_slow_rounds_alike_and_then_recovers(monkeypatch, slow_steps):
    monkeypatch.setattr(training_set, "MAX_EXAMPLES", 200)
    found = quick_and_slow([60] * slow_steps + [1] * 200)
    early = [example.reward for example in found.fresh if example.turn < 10 * slow_steps]
    assert slow_steps < len(early) < 10 * slow_steps
    assert sum(early) / len(early) == pytest.approx(0.5, abs=0.03)
    assert found.rounds == 10 * (slow_steps + 200)
    assert {example.turn for example in found.fresh} >= set(range(found.rounds - 1000, found.rounds))
    assert held(found) == []


def test_a_queue_that_overflows_does_not_wait_for_ever_for_turns_that_never_close(monkeypatch):
    monkeypatch.setattr(training_set, "MAX_EXAMPLES", 200)
    found = quick_and_slow([1] * 400, lost=range(1, 300, 2))
    assert {example.turn for example in found.fresh} >= set(range(3000, 4000))
