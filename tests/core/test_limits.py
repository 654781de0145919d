"""Limits: their keys, their stated bounds, and what status shows of them."""

import json
import random
from types import MappingProxyType

import numpy as np
import pytest

from satchel import Agent
from satchel.core import limit_status
from satchel.core.step import Step
from support.campaigns import books, campaign

TENANTS = {"resource": "usd", "per": "tenant", "amount": 10}


def limited(**fields):
    return campaign(**{"limits": {"tenants": TENANTS}, "actions": {"a": {"cost": {"usd": 1}}, "free": {}}} | fields)


def ask(agent, tenants, now=0, actions=("a",)):
    events = enumerate(tenants, agent.status().rounds)
    return agent.decide([{"id": n, "features": {"tenant": each}, "actions": list(actions)} for n, each in events], now)


def spent(agent):
    return {line.key: line.spent for line in agent.status().limits}


def test_spellings_of_one_key_share_an_account():
    agent = Agent(limited(), seed=1)
    ask(agent, [7, 7.0, "7", np.int8(7), None, float("nan"), "", 2**63 + 1, np.uint64(2**63 + 1), 2**63 + 2])
    assert spent(agent) == {"7": 4, "": 3, str(2**63 + 1): 2, str(2**63 + 2): 1}


def test_a_bill_for_a_round_that_got_none_reaches_the_accounts_of_its_context():
    agent = Agent(limited(max_accounts=2), seed=1)
    offer = {"id": "a", "features": {"tenant": "other"}, "cost": {"usd": 11}}
    refused = [*ask(agent, ["acme"], actions=[offer]), *ask(agent, ["bolt"], actions=())]
    agent.observe([{"id": each.id, "cost": {"usd": 10}} for each in refused], now=1)
    crowded = ask(agent, ["acme", "third"], now=1)
    assert [each.reason for each in crowded] == ["budget_exhausted", "too_many_accounts"]
    agent.observe([{"id": crowded[1].id, "cost": {"usd": 1}}], now=2)
    assert {key: usd for key, usd in spent(agent).items() if usd} == {"acme": 10, "bolt": 10}


def test_long_keys_stay_apart_in_accounts_of_a_bounded_size():
    agent = Agent(limited(), seed=1)
    ask(agent, ["é" * 5000 + end for end in "aab"])
    assert list(spent(agent).values()) == [2, 1]
    assert all(len(key.encode()) <= 200 for key in spent(agent))


@pytest.mark.parametrize(("own", "key"), [("bolt", "bolt"), (None, "acme"), (float("nan"), "acme")])
@pytest.mark.parametrize("wrap", [dict, MappingProxyType])
def test_the_actions_key_comes_before_the_contexts_unless_it_is_absent(own, key, wrap):
    agent = Agent(limited(), seed=1)
    event = {"id": "r", "features": {"tenant": "acme"}, "actions": [{"id": "a", "features": {"tenant": own}}]}
    agent.decide([wrap(event)], now=0)
    assert spent(agent) == {key: 1}


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    """A saved agent that has learned, so that its accounts have prices, and the contexts to go on with."""
    rng = random.Random(0)
    actions = {"a": {"cost": {"usd": 1}}, "b": {"max_cost": {"usd": 2}}}
    limits = {"tenants": TENANTS | {"amount": 90}, "sellers": TENANTS | {"per": "seller", "amount": 120}}
    agent = Agent(campaign(horizon=700, actions=actions, limits=limits, max_accounts=14), seed=3)
    events = [
        {
            "id": n,
            "features": {"tenant": rng.choice([0, 0, 0, 1, 1, rng.randrange(2 + n // 40)]), "x": rng.random()},
            "actions": ["a", {"id": "b", "max_cost": {"usd": 1 + n % 3}, "features": {"seller": rng.randrange(3)}}],
        }
        for n in range(700)
    ]
    for first in range(0, 300, 50):
        batch = events[first : first + 50]
        pairs = zip(batch, agent.decide(batch, now=0), strict=True)
        outcomes = [
            {"id": e["id"], "reward": e["features"]["x"], "final": True} for e, d in pairs if d.action != "none"
        ]
        agent.observe([each | {"cost": {"usd": 1}} for each in outcomes], now=0)
    agent.save(path := tmp_path_factory.mktemp("taught"))
    return path, events[300:]


@pytest.mark.parametrize("size", [1, 7, 64])
def test_decisions_with_limits_by_key_do_not_depend_on_batch_boundaries(taught, size, monkeypatch):
    def run(size):
        agent = Agent.load(path)
        monkeypatch.setattr(agent._learner, "due", lambda: False)  # solves come between calls
        return agent, [d for first in range(0, 400, size) for d in agent.decide(events[first : first + size], now=0)]

    path, events = taught
    (one, whole), (other, pieces) = run(400), run(size)
    assert [(d.action, d.reason) for d in pieces] == [(d.action, d.reason) for d in whole]
    # Forecasts are in single precision, whose rounding differs with the batch's size and feeds into the prices.
    assert [d.propensity for d in pieces] == pytest.approx([d.propensity for d in whole], abs=1e-3)
    assert (other.status().limits, other.status().limit_totals) == (one.status().limits, one.status().limit_totals)
    assert {d.reason for d in whole} == {"policy", "budget_exhausted", "too_many_accounts"}
    assert any(account.price.level for account in one._shard.ledger.keyed[0].page.accounts.values())


def test_past_max_accounts_only_actions_that_need_a_new_one_are_masked(tmp_path):
    agent = Agent(limited(max_accounts=2), seed=1)
    reasons = [each.reason for each in ask(agent, ["acme", "bolt", "cog", "acme"])]
    assert reasons == ["policy", "policy", "too_many_accounts", "policy"]
    [decision] = ask(agent, ["cog"], actions=["a", "free"])
    assert (decision.action, decision.probabilities["a"]) == ("free", 0)
    assert (spent(agent), agent.status().too_many_accounts) == ({"acme": 2, "bolt": 1}, 2)
    agent.save(tmp_path)
    agent = Agent.load(tmp_path, limited(max_accounts=3))
    ask(agent, ["cog"])
    assert spent(agent) == {"acme": 2, "bolt": 1, "cog": 1}


def test_a_bill_is_booked_even_where_its_account_is_one_too_many():
    agent = Agent(limited(max_accounts=1), seed=1)
    ask(agent, ["acme"])
    [decision] = ask(agent, ["bolt"], actions=["free"])
    agent.observe([{"id": decision.id, "cost": {"usd": 3}}], now=0)
    assert (spent(agent), books(agent)) == ({"bolt": 3, "acme": 1}, (4, 0))


def test_a_new_period_makes_room_for_new_accounts():
    agent = Agent(limited(max_accounts=1, limits={"tenants": TENANTS | {"period": "1h"}}), seed=1)
    assert [each.action for now in (0, 3600) for each in ask(agent, [now, now + 1], now)] == ["a", "none"] * 2


def test_a_hundred_limits_all_hold_and_one_more_is_refused():
    def with_limits(count):
        return limited(limits={f"cap{n}": TENANTS | {"amount": 102 - n} for n in range(count)})

    agent = Agent(with_limits(100), seed=1)
    ask(agent, ["acme"] * 30)
    assert [line.spent for line in agent.status().limits] == [3] * 100
    with pytest.raises(ValueError, match="there are 101, and the most is 100; one limit with per"):
        with_limits(101)


def test_status_shows_the_fullest_accounts_first_and_totals_them_all(monkeypatch):
    limits = {"tenants": TENANTS | {"amounts": {"big": 1000, "small": 1}}, "all": {"resource": "usd", "amount": 500}}
    agent = Agent(limited(horizon=20, limits=limits, actions={"a": {"max_cost": {"usd": 1}}}), seed=1)
    ask(agent, ["big"] * 5 + ["bolt", "acme", "bolt", "cog", "cog", "small", "small"])
    agent.observe([{"id": 5, "cost": {"usd": 0.5}}], now=0)
    order = [("small", 0, 1), ("bolt", 0.5, 1.5), ("cog", 0, 2), ("acme", 0, 1), (None, 0.5, 10.5), ("big", 0, 5)]
    assert [(line.key, line.spent, line.reserved) for line in agent.status().limits] == order
    monkeypatch.setattr(limit_status, "MAX_SHOWN", 2)
    status = agent.status()
    assert [line.key for line in status.limits] == ["small", "bolt"]
    totals = status.limit_totals["tenants"]
    assert (totals.accounts, totals.full_accounts, totals.amount, totals.reserved, totals.masked) == (
        5,
        1,
        1031,
        10.5,
        1,
    )


def test_status_does_not_walk_the_accounts():
    class Unwalkable(dict):
        __iter__ = keys = values = items = None

    agent = Agent(limited(), seed=1)
    ask(agent, ["acme", "bolt", "acme"])
    page = agent._shard.ledger.keyed[0].page
    page.accounts = Unwalkable(page.accounts)
    assert spent(agent) == {"acme": 2, "bolt": 1}


@pytest.mark.parametrize(("value", "key"), [(2**70, str(2**70)), ([-(2**70)], f"[{-(2**70)}]")])
def test_a_candidates_key_may_be_an_integer_of_any_size(value, key):
    limits = {"owners": {"resource": "usd", "per": "owner", "amount": 5}}
    agent = Agent(campaign(limits=limits, must_act=True), seed=1)
    context = {"id": "r0", "actions": [{"id": "a", "features": {"owner": value}}]}
    agent._shard.apply(Step(contexts=agent._parser.contexts([json.dumps(context).encode()])))
    assert [each.key for each in agent.status().limits] == [key]
