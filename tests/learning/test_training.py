from itertools import pairwise

from satchel.learning import learner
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
    monkeypatch.setattr(learner, "MAX_EPOCH_ROUNDS", 300)
    monkeypatch.setattr(Learner, "_fit", lambda *_: (None, Optimum()))
    learning, ends = Learner(Problem(campaign())), [0]
    for turn in range(6000):
        learning.absorb(examples([turn]))
        if learning.due():
            learning.solve()
            ends.append(turn + 1)
    lengths = [later - earlier for earlier, later in pairwise(ends)]
    assert lengths == sorted(lengths)
    assert (lengths[0], lengths[-1]) == (learner.MIN_EPOCH_ROUNDS, 300)
    growing = [(end, length) for end, length in zip(ends, lengths, strict=False) if lengths[0] < length < 300]
    assert len(growing) > 10
    assert all(length == int(learner.EARLY_GROWTH * end) for end, length in growing)


def test_catching_up_on_a_long_history_keeps_no_more_than_the_bounded_set():
    learning = Learner(Problem(campaign()))
    for first in range(0, 200_000, 10_000):
        learning.absorb(examples(range(first, first + 10_000)))
        kept = learning.state.training
        assert len(kept.arrivals) + len(kept.by_action[0]) <= 100_000
    assert learning.due()
    assert kept.rounds == 200_000
