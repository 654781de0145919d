"""A few odd rounds set neither the columns, the sample nor the memory of the solves, and fail none."""

import itertools
import random

import numpy as np
import orjson
import pytest

from satchel.learning.features import scorer
from satchel.learning.features.counts import MAX_NAME_LENGTH
from satchel.learning.features.encoder import fit_encoder
from satchel.learning.features.vocabulary import MAX_NUMBERS, Reading
from satchel.learning.intake import OUTSIZED
from satchel.learning.learner import Learner
from satchel.learning.problem.context import ActionCosts, parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training import training_set
from satchel.learning.training.examples import Example
from support.campaigns import campaign

KEYS = {f"k{number}": 2 + number % 7 for number in range(500)}
STRAYS = {
    "keys": KEYS,
    "flags": dict.fromkeys(KEYS, 1),
    "categories": dict.fromkeys(KEYS, "a"),
    "keys inside a usual object": {"user": KEYS},
    "tags": {"tags": list(KEYS) * 3},
    "texts": {key: f"about {key} " * 30 for key in list(KEYS)[:50]},
    "a long name": {"n" * 100_000: 1.5},
    "embeddings": {key: [0.5] * 200 for key in "abc"},
    "a wider embedding": {"vector": [0.5] * 5000},
    "objects": {"cart": [{"price": 2}] * 200},
}


def usual(count):
    draw = random.Random(1)
    return [
        {"x": draw.random(), "tags": [draw.choice("ab")], "user": {"age": draw.random()}, "vector": [draw.random()] * 4}
        for _ in range(count)
    ]


def encoder_of(rows):
    return fit_encoder(rows, Reading.HASHED_WHERE_MANY)


@pytest.mark.parametrize("shape", STRAYS)
@pytest.mark.parametrize(("strays", "rounds"), [(3, 100), (10, 20), (20, 1000)])
def test_strays_bring_no_columns(shape, strays, rounds):
    rows = usual(rounds)
    expected = encoder_of(rows[strays:])
    rows[:strays] = (row | STRAYS[shape] for row in rows[:strays])
    found = encoder_of(rows)
    assert ([name for name in found.names if not name.endswith("?")], found.hashed) == (expected.names, [])
    assert not found.misses_features_of(rows[strays // 2 :][:30])


@pytest.mark.parametrize(
    ("extra", "holders", "rounds"),
    [(KEYS, 20, 20), (KEYS, 15, 100), ({"promo": 2.5}, 3, 1000), (dict(list(KEYS.items())[:60]), 70, 1000)],
)
def test_columns_are_earned_by_a_share_of_the_rounds_or_by_enough_of_them(extra, holders, rounds):
    rows = usual(rounds)
    rows[:holders] = (row | extra for row in rows[:holders])
    assert set(encoder_of(rows).names) >= {str((key,)) for key in extra}


@pytest.mark.parametrize("extra", [{"note": "sent by {}"}, {f"k{key}": "sent by {}" for key in range(10)}])
@pytest.mark.parametrize(("holders", "is_read"), [(10, False), (13, True)])
def test_a_burst_of_short_texts_does_not_start_the_scorer(extra, holders, is_read):
    rows = usual(100)
    for place in range(holders):
        rows[place] |= {key: text.format(f"user {place}") for key, text in extra.items()}
    found = encoder_of(rows)
    assert len(found.hashed) == is_read * len(extra)
    assert is_read or found.names == encoder_of(usual(100)).names


def test_the_tail_of_ordinary_lists_keeps_its_columns():
    draw = random.Random(1)
    rows = [
        {"cart": [{"price": draw.random(), "n": 2} for _ in range(int(draw.expovariate(0.2)))]} for _ in range(1000)
    ]
    third_longest = sorted(len(row["cart"]) for row in rows)[-3]
    assert len(encoder_of(rows).gain) == 2 * third_longest


def test_long_keys_are_read_under_short_names():
    long = "n" * 10_000
    rows = [{f"{long}a": {long: {"x": n, "y": n % 2}}, f"{long}b": {long: {"x": -n}}} for n in range(20)]
    encoder = encoder_of(rows)
    assert len(set(encoder.names)) == 3
    assert max(map(len, encoder.names)) <= MAX_NAME_LENGTH
    assert (encoder.encode(rows).std(axis=1) > 0.9).all()
    assert not encoder.misses_features_of(rows)


def test_the_lengths_of_texts_get_a_bounded_number_of_columns():
    rows = [{f"k{key}": f"text {row}" for key in range(MAX_NUMBERS + 50)} for row in range(4)]
    assert len(encoder_of(rows).gain) == MAX_NUMBERS


def test_features_that_cannot_be_encoded_count_as_absent_in_their_own_row_only(caplog):
    encoder = encoder_of(rows := usual(20))
    odd = [{"x": 10**400}, {"tags": object()}]
    assert np.array_equal(encoder.encode([*odd, *rows]), encoder.encode([{}, {}, *rows]))
    assert len(caplog.records) == 2


class Taught(Learner):
    def __init__(self, is_open=False):
        actions = {"open_actions": True, "actions": {}} if is_open else {"actions": {"a": {}}}
        super().__init__(Problem(campaign(budgets={}, **actions)))
        self.turns, self.choice = itertools.count(), "ad0" if is_open else None

    def teach(self, contexts):
        for context, turn in zip(contexts, self.turns, strict=False):
            body = context if isinstance(context, bytes) else orjson.dumps(context)
            self.absorb([Example(0, 0, turn, turn, 0.5, body, turn % 2, {}, choice=self.choice)])
        self.due()
        return self.solve()


def plain(count, **more):
    return [{"features": row | more} for row in usual(count)]


def offers(count, ads, **more):
    actions = [{"id": f"ad{n}", "features": {"topic": f"t{n % 9}"}} for n in range(ads)]
    return [context | {"actions": actions} for context in plain(count, **more)]


@pytest.mark.parametrize(
    "extra",
    [
        {"tags": list(KEYS) * 10},
        {f"k{n}": n for n in range(5000)},
        {"note": "word " * 90_000},
        {"notes": ["word " * 100] * 100},
        {"chat": [{"role": "user", "content": "hi"}] * 2000},
        {"vector": [0.5] * 20_000},
        {"chat": [{"role": "user", "content": "hi"}] * 400},
        {"grid": [[0.5, 0.5]] * 400},
    ],
    ids=[
        "tags",
        "keys",
        "a long value",
        "texts",
        "a long chat",
        "a long vector",
        "many messages",
        "many short vectors",
    ],
)
def test_outsized_rounds_are_counted_and_not_kept_even_among_the_first(extra):
    learner = Taught()
    learner.teach(plain(10, **extra) + plain(10))
    assert [len(each.context) < 300 for each in learner.state.training.kept] == [True] * 10
    assert learner.take_set_aside() == {OUTSIZED: 10}
    assert not learner.take_set_aside()


@pytest.mark.parametrize(
    "extra",
    [{"prompt": 'say "{[a]}", \\' * 4000}, {"embedding": [0.123456] * 4096}],
    ids=["a long prompt", "an embedding"],
)
def test_a_rare_large_round_that_is_little_work_is_learned_from(extra):
    learner = Taught()
    learner.teach(plain(2, **extra) + plain(98))
    assert len(learner.state.training.kept) == 100


def test_large_rounds_that_keep_coming_are_learned_from():
    learner = Taught()
    learner.teach(plain(500))
    for _ in range(10):
        learner.teach(plain(5, tags=["a"] * 2000) + plain(15))
    assert learner.take_set_aside() == {OUTSIZED: 25}
    assert len(learner.state.training.kept) == 675


@pytest.mark.parametrize("ads", [100, 1000])
def test_a_few_rounds_with_many_candidates_teach_but_neither_widen_nor_shrink_the_sample(ads):
    learner = Taught(is_open=True)
    learner.teach(offers(90, 4) + offers(2, ads))
    rule = learner.teach(offers(92, 4) + offers(8, ads)).rule
    assert len(rule.allowed) == 4
    assert rule.allowed.shape[1] >= 182
    assert len(learner.state.training.kept) == 192
    assert len(learner.teach(offers(30, ads)).rule.allowed) == ads  # they have become the traffic


def test_a_round_has_a_bounded_number_of_pairs_and_spoils_no_other(monkeypatch):
    learner = Taught(is_open=True)
    actions = learner._problem.actions
    inputs = learner.teach([c for n in range(300) for c in offers(1, 4, tags=[f"t{n % 150}"])]).rule.model.inputs
    contexts = parse_contexts(map(orjson.dumps, offers(1, 50, tags=[f"t{n}" for n in range(1000)]) + offers(2, 4)))
    inputs.scorer.variances[:, :, 1:] = 1e-12  # only what the candidates share is left, and that is never cut
    whole, sizes, terms = inputs.offered(actions.offers(contexts)), [], scorer.Scorer._terms
    monkeypatch.setattr(scorer, "MAX_ROUND_PAIRS", 5000)
    monkeypatch.setattr(scorer.Scorer, "_terms", lambda self, pairs: sizes.append(len(pairs[0])) or terms(self, pairs))
    bounded = inputs.offered(actions.offers(contexts))
    assert 5000 < sum(sizes) < 5000 + 1000 + 300  # each other tag once, and the two small rounds
    assert np.array_equal(bounded[:, :, 1:], whole[:, :, 1:])
    assert bounded[:, -inputs.scored, 0] == pytest.approx(whole[:, -inputs.scored, 0], abs=1e-4)


@pytest.mark.parametrize("is_imported", [False, True])
def test_a_max_cost_that_the_ledger_rounds_to_nothing_fails_no_solve(is_imported):
    learner = Learner(Problem(campaign(budgets={"usd": 100}, actions={"a": {"max_cost": {"usd": 1}}})))
    terms = [ActionCosts({}, {"usd": 1e-320 if turn < 3 else 0.5}) for turn in range(40)]
    examples = [Example(0, 0, n, n, 0.5, b"{}", n % 2, {"usd": 0.25}, declared=terms[n]) for n in range(40)]
    (learner.take_imported if is_imported else learner.absorb)(examples)
    learner.due()
    assert learner.solve().rule.model
    assert [each.declared.max_cost for each in learner.state.training.kept] == [{}] * 3 + [{"usd": 0.5}] * 37


UNREADABLE = [
    b'{"features":%s,"features":{}}' % (b"[" * 1030 + b"]" * 1030),
    b'{"features":{"x":1%s}}' % (b"0" * 400),
    b'{"features":7}',
    b'{"actions":[{"name":"a"}]}',
    b'{"features":{"x":"\\ud800"}}',
    b"{",
]


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("earlier", [0, 40])
@pytest.mark.parametrize("context", UNREADABLE, ids=range(len(UNREADABLE)))
def test_a_context_that_cannot_be_read_is_set_aside_and_the_solve_goes_on(context, earlier, is_open):
    learner, rounds = Taught(is_open), offers(40, 2) if is_open else plain(40)
    if earlier:
        learner.teach(rounds)
    assert learner.teach([*rounds[:20], context, *rounds[20:]]).rule.model
    assert len(learner.state.training.kept) == earlier + 40
    [(cause, count)] = learner.take_set_aside().items()
    assert (cause.startswith("the context cannot be read: "), count) == (True, 1)


def test_a_context_that_cannot_be_read_does_not_stop_catching_up(monkeypatch):
    monkeypatch.setattr(training_set, "MAX_EXAMPLES", 100)
    learner = Taught(is_open=True)
    assert learner.teach([b"{", *offers(90, 2)]).rule.model
    assert (len(learner.state.training.kept), learner.take_set_aside().total()) == (90, 1)
