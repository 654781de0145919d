"""Entries of a context's `actions` that carry their own features and costs."""

import json
import re
from decimal import Decimal
from types import MappingProxyType

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from satchel import Agent, Campaign, Context
from satchel.core.events.parsed import BadEventError
from satchel.core.events.parser import EventParser
from satchel.core.pacing.headroom import Headroom
from satchel.learning.problem.context import NO_COSTS, ActionCosts, parse_contexts
from support.campaigns import books, campaign, contexts

SHOP = campaign(budgets={"usd": 1000, "gpu": 1000}, actions={"a": {"max_cost": {"usd": 1}}, "b": {"cost": {"gpu": 1}}})
parser = EventParser(SHOP)


def meaning(context):
    features = {name: own for name, own in context.features_by_action().items() if own}
    costs = {each.id: each.costs for each in context.candidates or () if each.costs is not NO_COSTS}
    return context.candidates and [each.id for each in context.candidates], costs, features


amounts = st.dictionaries(
    st.sampled_from(["usd", "usd", "gpu", "eur"]), st.sampled_from([0, 0.31, 2, 2, None, -1, "0.5", 1e30]), max_size=2
)
features = st.none() | st.dictionaries(st.sampled_from("xy"), st.sampled_from([1, "q", None, [0.5], 2**63 + 1]))
names = st.sampled_from(["a", "a", "b", "b", "none", "c"])
objects = st.fixed_dictionaries({"id": names}, optional={"features": features, "cost": amounts, "max_cost": amounts})


@settings(max_examples=300)
@given(st.lists(names | objects, max_size=2), st.dictionaries(st.sampled_from("ab"), features))
def test_every_way_of_reading_an_object_agrees(actions, action_features):
    def result(read):
        try:
            context = read()
        except BadEventError as error:
            return str(error)
        assert meaning(parse_contexts([context.body])[0]) == meaning(context), "the learner reads the stored JSON"
        return meaning(context)

    event = {"id": "r", "actions": actions, "action_features": action_features}
    record = json.dumps(event).encode()
    lenient = result(lambda: parser.context(MappingProxyType(event)))
    for each in (event, record):
        assert result(lambda each=each: parser.context(each)) == lenient
        assert result(lambda each=each: parser.contexts([each] * 16)[-1]) == lenient


@pytest.mark.parametrize(
    "actions",
    [
        ["b", {"id": "a", "max_cost": {"usd": np.float32(0.31)}, "features": {"n": np.int64(2)}}],
        ["b", {"id": "a", "max_cost": {"usd": np.float64(0.31)}, "features": {"n": np.array(2)}}],
        (np.str_("b"), {"id": np.str_("a"), "max_cost": {"usd": Decimal("0.31")}, "features": {"n": 2}}),
        np.array(["b", {"id": "a", "max_cost": {"usd": "0.31"}, "cost": None, "features": {"n": 2}}]),
    ],
)
@pytest.mark.parametrize("wrap", [dict, Context])
def test_ordinary_python_values_mean_the_same(actions, wrap):
    expected = ["b", "a"], {"a": ActionCosts({}, {"usd": 0.31})}, {"a": {"n": 2}}
    assert meaning(parser.context(wrap(id="r", actions=actions))) == expected


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        (["b", {"id": "a", "max_cots": {"usd": 1}}], "actions.1: unknown field 'max_cots'; did you mean 'max_cost'?"),
        ([{"name": "a"}], "actions.0: unknown field 'name'; the fields are id, features, cost, max_cost"),
        ([{"cost": {"usd": 1}}], "actions.0.id: is missing"),
        ([{"id": "A"}], "actions: unknown action 'A'; did you mean 'a'?"),
        ([{"id": "a", "cost": {"uds": 1}}], "actions: 'a': unknown resource 'uds'; did you mean 'usd'?"),
        ([{"id": "a", "cost": {"usd": 1}, "max_cost": {"usd": 2}}], "has both a cost and a max_cost in usd; keep one"),
        ([{"id": "a", "max_cost": 0.31}], "actions.0.max_cost: should hold names and their values, not 0.31; put it"),
        ([{"id": "a", "max_cost": {"usd": None}}], "actions.0.max_cost.usd: "),
        ([{"id": "a", "bid": 1}], "the fields are features, cost, max_cost"),
        ([{"id": "a", "cost": {"usd": -1}}], "actions.0.cost.usd: should be greater than or equal to 0"),
        ([{"id": "a", "max_cost": {"usd": np.nan}}], "actions.0.max_cost.usd: should be a finite number"),
        (["a", {"id": "a"}], "actions: 'a' is listed twice; keep one"),
        ([{"id": "a"}, {"id": "a"}], "actions: 'a' is listed twice; keep one"),
        ([{"id": "none", "cost": {"usd": 1}}], "none always costs nothing"),
    ],
)
def test_a_bad_object_is_named_and_its_batch_is_not_booked(actions, cause):
    agent = Agent(SHOP)
    with pytest.raises(ValueError, match=rf"context 1 \(id 'bad'\): .*{re.escape(cause)}"):
        agent.decide([{"id": "good"}, {"id": "bad", "actions": actions}], now=0)
    assert agent.status().rounds == 0


def test_an_objects_features_are_merged_over_its_action_features():
    described = {"a": {"size": 1, "queue": 1}, "b": {"size": 3}}
    event = {"id": "r", "actions": ["b", {"id": "a", "features": {"queue": 2}}], "action_features": described}
    assert parser.context(event).features_by_action() == {"a": {"size": 1, "queue": 2}, "b": {"size": 3}}
    assert described["a"] == {"size": 1, "queue": 1}


@pytest.mark.parametrize(
    ("own", "usd", "gpu"),
    [
        ({"max_cost": {"usd": 2}}, (0, 2), (0, 0)),
        ({"max_cost": {"usd": 0}}, (0, 0), (0, 0)),
        ({"cost": {"usd": 0.25}}, (0.25, 0), (0, 0)),
        ({"cost": {"gpu": 2}}, (0, 1), (2, 0)),
    ],
)
def test_a_rounds_own_costs_replace_the_campaigns_by_resource(own, usd, gpu):
    agent = Agent(SHOP, seed=1)
    assert agent.decide([{"id": "r", "actions": [{"id": "a", **own}]}], now=0)[0].action == "a"
    assert (books(agent), books(agent, "gpu")) == (usd, gpu)


def test_a_bound_that_does_not_fit_masks_its_action_in_that_round_alone():
    huge = {"id": "a", "max_cost": {"usd": 1000.01}}
    offers = [[huge, "b"], ["a", "b"], [huge], ["a"]]
    decisions = Agent(SHOP).decide([{"id": n, "actions": actions} for n, actions in enumerate(offers)], now=0)
    assert [each.probabilities["a"] > 0 for each in decisions] == [False, True, False, True]
    assert [each.reason for each in decisions] == ["policy", "policy", "budget_exhausted", "policy"]


def decisions_beside_a_cheap_action(cheap, neighbour):
    """The large action's decisions, in a batch that ends with `neighbour`. Prices are 0, and headroom is 30 rounds."""
    actions = {"large": {"max_cost": {"usd": 2}}} | cheap
    agent = Agent(campaign(horizon=10**4, budgets={"usd": 20}, actions=actions), seed=1)
    shard = agent._shard
    duals = replace(shard.pacer.duals, quantity_weights=[1.0, 0.0])
    shard.pacer = replace(shard.pacer, duals=duals, due_at=100, headroom=Headroom(rounds=30))
    return agent.decide([*contexts(39, actions=["large"]), {"id": "last", "actions": [neighbour]}], now=0)[:-1]


def test_a_round_is_decided_alike_whether_or_not_its_batch_has_costs_by_the_request():
    cheap = {"small": {"max_cost": {"usd": 0.1}}}
    plain = decisions_beside_a_cheap_action(cheap, "large")
    assert plain == decisions_beside_a_cheap_action(cheap, {"id": "large", "max_cost": {"usd": 1}})
    assert sum(each.action == "large" for each in plain) == 8, "headroom is left for the small action"


def test_no_headroom_is_left_for_a_retired_action():
    retired = decisions_beside_a_cheap_action({"small": {"max_cost": {"usd": 0.1}, "retired": True}}, "large")
    assert sum(each.action == "large" for each in retired) == 10


def test_equal_action_features_that_name_different_accounts_stay_apart():
    limits = {"teams": {"resource": "usd", "per": "team", "amount": 1}}
    settings = {"budgets": {"usd": 9}, "horizon": 9, "must_act": True, "actions": {"a": {"cost": {"usd": 1}}}}
    agent = Agent(Campaign.model_validate({"name": "teams", "limits": limits} | settings))
    teams = [1, 1, True, True]

    decisions = agent.decide([{"id": n, "action_features": {"a": {"team": team}}} for n, team in enumerate(teams)])

    assert [each.action for each in decisions] == ["a", "none", "a", "none"]
