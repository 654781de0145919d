import json
from datetime import date
from decimal import Decimal
from types import MappingProxyType

import msgspec
import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from satchel import Context, Outcome
from satchel.contract.events import MAX_DEPTH, MAX_VALUES
from satchel.core.events.parsed import BadEventError
from satchel.core.events.parser import EventParser
from support.campaigns import campaign

parser = EventParser(campaign())


@pytest.mark.parametrize(
    "event",
    [
        b'{"id": "7", "reward": 1, "cost": {"usd": 0.5}, "final": true, "source": [0, 0, "AA=="]}',
        b'\xef\xbb\xbf{"id": 7, "reward": true, "cost": {"usd": "0.5"}, "final": "TRUE"}',
        {"id": np.int64(7), "reward": np.float32(1), "cost": {"usd": Decimal("0.5")}, "final": np.True_},
        {"id": 7.0, "reward": np.True_, "cost": {"usd": 0.5, "other": None}, "final": 1, "extra": object()},
        Outcome(id="7", reward=1, cost={"usd": 0.5}, final=True),
    ],
)
def test_ordinary_spellings_of_an_outcome_mean_the_same(event):
    assert parser.outcome(event) == parser.outcome({"id": "7", "reward": 1.0, "cost": {"usd": 0.5}, "final": True})


@pytest.mark.parametrize(
    "time", [1767225600, 1767225600_000, 1767225600 * 10**9, "1767225600", "2026-01-01T01:00:00+01:00", "2026-01-01"]
)
def test_ordinary_spellings_of_a_time_mean_the_same(time):
    assert parser.context({"id": "x", "time": time}).time == 1767225600


def test_python_values_are_kept_as_their_json():
    features = {"v": np.arange(2.0), "n": np.nan, 3: Decimal("1.5"), "day": date(2026, 1, 2), "tags": {"b", "a"}}
    context = parser.context(Context(id=1, features=features))
    expected = {"v": [0, 1], "n": None, "3": 1.5, "day": "2026-01-02", "tags": ["a", "b"]}
    assert context.features == json.loads(context.body)["features"] == expected


def nested(depth):
    return 1 if depth == 0 else {"x": nested(depth - 1)}


@pytest.mark.parametrize(
    ("kind", "event", "cause"),
    [
        ("context", [], "should be a JSON object"),
        ("context", {"id": ""}, "id: "),
        ("context", {"id": True}, "id: "),
        ("context", {"id": "x", "features": [1]}, "features: should hold names"),
        ("context", {"id": "x", "features": {"f": object()}}, "features.f: JSON cannot carry"),
        ("context", {"id": "x", "actions": "a"}, "actions: "),
        ("context", {"id": "x", "action_features": {"A": {}}}, "unknown action 'A'; did you mean 'a'"),
        ("context", {"id": "x", "time": "yesterday"}, "time: is not a time"),
        ("context", {"id": "x", "time": -(10**400)}, "time: "),
        ("context", b'{"id": %s}' % (b"[" * 1010 + b"]" * 1010), "nested more than"),
        ("context", {"id": 10**5000}, "id: "),
        ("context", {"id": "x", "features": {"f": Decimal("sNaN")}}, "the event cannot be read: ValueError"),
        ("context", {"id": "x", "features": nested(MAX_DEPTH)}, "nested more than"),
        ("context", {"id": "x", "features": nested(400)}, "nested more than"),
        ("context", {"id": "x", "features": {"v": [0] * MAX_VALUES}}, "values, and the limit"),
        ("outcome", b'{"id": "x", "reward": NaN}', "reward: should be a finite number"),
        ("outcome", {"id": "x", "reward": float("nan")}, "reward: "),
        ("outcome", {"id": "x", "reward": 1.5}, "reward: 1.5 is outside"),
        ("outcome", {"id": "x", "cost": {"usd": -1}}, "cost.usd: "),
        ("outcome", {"id": "x", "cost": {"usd": float("nan")}}, "cost.usd: "),
        ("outcome", {"id": "x", "cost": {"uds": 1}}, "unknown resource 'uds'; did you mean 'usd'"),
        ("outcome", {"id": "x", "cost": 0.5}, "cost: should hold names"),
        ("outcome", {"id": "x", "final": "soon"}, "final: should be true"),
        ("outcome", {"id": "x", "outcome_id": "\ud800"}, "outcome_id: "),
    ],
)
def test_a_bad_event_is_refused_with_its_field(kind, event, cause):
    with pytest.raises(BadEventError, match=cause):
        getattr(parser, kind)(event)


def test_the_deepest_event_allowed_is_accepted():
    assert parser.context({"id": "x", "features": nested(MAX_DEPTH - 1)}).features == nested(MAX_DEPTH - 1)


def test_a_flag_that_a_table_has_made_a_float_is_still_a_flag():
    outcome = parser.outcome({"id": "x", "final": 1.0, "cancelled": 0.0})
    assert (outcome.final, outcome.cancelled) == (True, False)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"tenant": 5}, "limits: unknown limit 'tenant'; did you mean 'tenants'?"),
        ({"tenants": True}, "limits.tenants: should be a number, not true"),
        ({"tenants": {"acme": -1}}, "limits.tenants.acme: should be greater than or equal to 0, not -1"),
        ({"all": {"acme": 1}}, "limits.all: has one account for all, so give it a number and no keys"),
    ],
)
def test_a_bad_change_of_a_limit_is_refused_in_one_line(limits, cause):
    limit = {"resource": "usd", "amount": 5}
    with pytest.raises(BadEventError) as raised:
        EventParser(campaign(limits={"all": limit, "tenants": limit | {"per": "tenant"}})).control({"limits": limits})
    assert str(raised.value) == cause


words = st.sampled_from(["a", "usd", "cost", "none", "0.5", " 1 ", "1_0", "inf", "TRUE", "2026-01-01", "", "\ud800"])
numpy = st.sampled_from([np.float32(0.05), np.float64(0.5), np.int64(1), np.True_, np.str_("a"), Decimal("0.5")])
scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.floats(0, 1) | words | numpy
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(words, inner, max_size=2))
keys = st.sampled_from([*Context.model_fields, *Outcome.model_fields, "body", "source"])


@settings(max_examples=1500)
@given(st.dictionaries(keys, values, max_size=3))
def test_the_quick_check_agrees_with_the_models(fields):
    def result(check, event):
        try:
            checked = msgspec.structs.asdict(check(event))
        except BadEventError:
            return "refused"
        ignored = "body", "features", "action_features"
        return {name: value for name, value in checked.items() if name not in ignored and value not in (None, {})}

    event = {"id": "x"} | fields
    for check in (parser.context, parser.outcome):  # a mapping that is no dict goes past the quick check
        assert result(check, event) == result(check, MappingProxyType(event))


@pytest.mark.parametrize("first", [b"[" * 1010 + b"]" * 1010, b"[%s0]" % (b"0," * MAX_VALUES)])
def test_the_first_value_of_a_repeated_key_is_not_stored_if_it_passes_a_limit(first):
    record = b'{"id":"x","features":%s,"features":{"a":1}}' % first
    assert parser.context(record).body == b'{"id":"x","features":{"a":1}}'


def test_brackets_and_commas_inside_strings_count_for_nothing():
    record = orjson.dumps({"id": "x", "features": {"a\\": '"[{,' * MAX_VALUES, "b": [[]] * (MAX_VALUES - 4)}})[:-2]
    assert parser.context(record + b"}}").body == record + b"}}"
    with pytest.raises(BadEventError, match="50,001 values"):
        parser.context(record + b',"c":1}}')


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("context", {"id": 7, "time": "2026-03-01T09:30:00Z", "body": "text", "actions": [{"id": "a"}]}),
        ("context", {"time": 1767225600_000, "features": {"v": np.arange(2.0)}}),
        ("context", {"actions": [{"id": "a", "max_cost": {"usd": "0.5"}}]}),
        ("outcome", {"reward": True, "cost": {"usd": "0.5"}, "source": "web", "final": "TRUE", "cancelled": None}),
    ],
)
def test_the_usual_spellings_take_the_quick_check(kind, fields, monkeypatch):
    monkeypatch.setattr(f"satchel.core.events.parser.lenient_{kind}", None)
    events = [{"id": "x"} | fields] * 20
    records = [orjson.dumps(event, option=orjson.OPT_SERIALIZE_NUMPY) for event in events]
    assert len(getattr(parser, f"{kind}s")(events)) == len(getattr(parser, f"{kind}s")(records)) == 20


PLAIN = [{"id": str(number), "features": {"x": number / 7, "note": "a,\n,b"}} for number in range(40)]


@pytest.mark.parametrize(
    "odd",
    [
        {"id": "x"},
        {"id": 7, "features": {"v": np.arange(2.0)}},
        {"id": "x", "features": MappingProxyType({"a": 1})},
        {"id": "x", "features": {"raw": orjson.Fragment(b"[1,\n2]")}},
        {"id": "x", "features": nested(MAX_DEPTH - 1), "actions": ["a"]},
        Context(id="x"),
    ],
)
def test_a_batch_of_contexts_is_read_as_each_would_be(odd):
    events = [*PLAIN, odd, *PLAIN]
    assert parser.contexts(events) == list(map(parser.context, events))


@pytest.mark.parametrize(
    "fields",
    [
        {"id": ""},
        {"features": [1]},
        {"features": nested(MAX_DEPTH)},
        {"features": {"v": [0] * MAX_VALUES}},
        {"actions": ["A"]},
    ],
)
def test_a_bad_context_is_refused_in_a_batch(fields):
    with pytest.raises(BadEventError):
        parser.contexts([*PLAIN, {"id": "x"} | fields])
    with pytest.raises(BadEventError):
        parser.contexts(list(map(orjson.dumps, [*PLAIN, {"id": "x"} | fields])))


@pytest.mark.parametrize("odd", [b'{"id": "x"}', b'{"id": 7}', b'\xef\xbb\xbf{"id": "x", "reward": true}'])
def test_a_batch_of_records_is_read_as_each_would_be(odd):
    records = [*map(orjson.dumps, PLAIN), odd]
    assert parser.contexts(records) == list(map(parser.context, records))
    assert parser.outcomes(records) == list(map(parser.outcome, records))
