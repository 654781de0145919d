"""What must hold of the pacing on any campaign. The campaigns are those of `make bench-keyed`, only smaller."""

import random

import numpy as np
import pytest

from benchmarks.ledger.keyed import DAY, START, World
from satchel import Agent
from support.campaigns import campaign
from support.lengths import seeds

pytestmark = pytest.mark.filterwarnings("ignore:learning is stuck", "ignore::UserWarning")


def drawn(seed):
    """A world, and its campaign with a budget. Some have a horizon in place of the period, and some have no keys."""
    world, draw = World(seed, days=2, daily=400), random.Random(seed)
    fields = world.campaign() | {"budgets": {"usd": round(world.best()[0] / 2 * draw.uniform(0.5, 1.2))}}
    if draw.random() < 0.4:
        fields["limits"] = {}
    if draw.random() < 0.4:
        fields |= {"period": None, "horizon": len(world.time), "budgets": {"usd": 2 * fields["budgets"]["usd"]}}
    return world, fields, draw


def earned(world, fields):
    """By the rounds' true means, so that luck has no say."""
    return world.mean_reward @ world.play(fields).served


@pytest.mark.parametrize("seed", seeds(quick=1, long=24))
def test_limits_that_cannot_bind_cost_no_reward(seed):
    world, fields, draw = drawn(seed)
    budget, days = fields["budgets"]["usd"], 1 if fields.get("horizon") else 31
    slack = {
        "hourly": {"amount": budget, "period": "1h"},
        "daily": {"amount": 1.5 * budget, "period": "1d"},
        "monthly": {"amount": days * budget, "period": "1mo"},
        "rolling": {"amount": 2 * budget, "rolling": "6h"},
        "by_key": {"amount": budget, "per": "key"},
    }
    added = {name: slack[name] | {"resource": "usd"} for name in draw.sample(sorted(slack), 3)}
    assert earned(world, fields | {"limits": fields["limits"] | added}) == pytest.approx(
        earned(world, fields), rel=0.01
    )


@pytest.mark.parametrize("seed", seeds(quick=1, long=24))
def test_a_higher_amount_costs_no_reward(seed):
    world, fields, draw = drawn(1000 + seed)
    factor, limit = draw.choice([1.2, 2, 100]), fields["limits"].get("keys")
    raised = fields | {"budgets": {"usd": factor * fields["budgets"]["usd"]}}
    if limit and draw.random() < 0.6:
        amounts = {key: amount * draw.choice([1, factor, factor]) for key, amount in limit["amounts"].items()}
        raised = fields | {"limits": {"keys": limit | {"amounts": amounts}}}
    assert earned(world, raised) >= 0.97 * earned(world, fields)


def steady(agent, ticks, seconds, outcome, count=2):
    """One key's requests. Returns the actions."""
    actions = []
    for now in (START + tick * seconds for tick in ticks):
        decisions = agent.decide([{"id": f"{now}-{n}", "features": {"key": "ana"}} for n in range(count)], now)
        agent.observe([{"id": d.id, "final": True} | outcome(d.action) for d in decisions if d.action != "none"], now)
        actions += [decision.action for decision in decisions]
    return actions


@pytest.mark.parametrize("seed", seeds(quick=4, long=24))
def test_a_raised_amount_is_in_use_within_a_minute(seed):
    draw = random.Random(seed)
    limit = [{"per": "key"}, {}, {"per": "key", "rolling": "1h"}, None][seed % 4]
    amount, minutes = draw.uniform(10, 100), draw.randint(10, 50)
    caps = {"budgets": {"usd": amount}}
    if limit is not None:
        caps = {"budgets": {}, "limits": {"own": {"resource": "usd", "amount": amount} | limit}}
    agent = Agent(campaign(horizon=None, period="1h", **caps), seed)

    def outcome(_):
        return {"reward": draw.random(), "cost": {"usd": 1}}

    assert steady(agent, range(4 * minutes), 15, outcome)[-40:].count("a") < 20
    agent.control({"budgets": {"usd": 2000}} if limit is None else {"limits": {"own": 2000}})
    assert steady(agent, range(4 * minutes, 4 * minutes + 4), 15, outcome).count("a") >= 7


def keyed(amount, **fields):
    limit = {"resource": "usd", "per": "key", "amount": amount}
    return Agent(campaign(horizon=None, period="1d", budgets={}, limits={"keys": limit}, **fields), 1)


def test_a_lone_key_with_steady_traffic_never_goes_dark():
    draw = random.Random(1)
    actions = steady(keyed(50), range(3 * 144), 600, lambda _: {"reward": draw.random() < 0.9, "cost": {"usd": 1}})
    served = np.flatnonzero(np.array(actions) == "a")
    assert len(served) >= 148
    assert np.diff(served).max() <= 4 * 12  # four hours, where the even gap is half an hour


@pytest.mark.parametrize("amount", [40, 150])
def test_must_act_keeps_enough_of_an_account_by_key_for_the_cheapest_action(amount):
    costs, rewards = {"small": 0.1, "large": 2}, {"small": 0.3, "large": 0.9}
    agent = keyed(amount, must_act=True, actions={name: {"cost": {"usd": cost}} for name, cost in costs.items()})
    actions = steady(agent, range(2 * DAY // 600), 600, lambda action: {"reward": rewards[action]})
    assert "none" not in actions
    assert sum(map(costs.get, actions)) >= 0.9 * 2 * amount


@pytest.mark.parametrize("seed", [7, 16])
def test_keyed_campaigns_spend_what_hindsight_does_and_pass_no_cap(seed):
    world = World(seed, days=2, daily=600)
    served = world.play(world.campaign()).served
    assert world.cost @ served >= 0.9 * world.best()[0]
    assert world.fullness(served).max() <= 1 + 1e-9


@pytest.mark.parametrize("must_act", [False, True])
def test_one_wrong_bill_does_not_price_the_other_keys_out(must_act):
    agent = keyed(10, must_act=must_act, actions={"a": {"max_cost": {"usd": 0.02}}})
    served = []
    for hour in range(72):
        events = [{"id": f"{hour}-{key}", "features": {"key": key}} for key in range(5)]
        ids = [each.id for each in agent.decide(events, START + 3600 * hour) if each.action == "a"]
        bills = [{"id": id, "reward": 1, "cost": {"usd": 400 if id == "12-0" else 0.01}, "final": True} for id in ids]
        agent.observe(bills, START + 3600 * hour)
        served += [id for id in ids if not id.endswith("-0")]
    assert len(served) >= 0.98 * 4 * 72
