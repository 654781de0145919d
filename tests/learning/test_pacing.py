"""Spend what is worth spending: evenly, to the end, and never past the budget."""

from collections import deque

import numpy as np
import pytest

from satchel import Agent
from support.campaigns import campaign

ROUNDS, BATCH = 4000, 20


def run(actions, budgets, outcome, delay=60):
    """`outcome(action, x, random)` gives the reward and the costs. Returns the status after each batch."""
    agent = Agent(campaign(horizon=ROUNDS, actions=actions, budgets=budgets), seed=1)
    random, waiting, statuses = np.random.default_rng(1), deque(), []
    for first in range(0, ROUNDS, BATCH):
        xs = random.random(BATCH).tolist()
        decisions = agent.decide([{"id": first + i, "features": {"x": x}} for i, x in enumerate(xs)], now=0)
        results = [
            (d.id, *outcome(d.action, x, random)) for d, x in zip(decisions, xs, strict=True) if d.action != "none"
        ]
        waiting.append([{"id": i, "reward": reward, "cost": cost, "final": True} for i, reward, cost in results])
        while waiting and (len(waiting) * BATCH > delay or first + BATCH == ROUNDS):
            agent.observe(waiting.popleft(), now=0)
        statuses.append(status := agent.status())
        assert all(status.spent[name] + status.reserved[name] <= budget + 1e-9 for name, budget in budgets.items())
    return statuses


def test_binding_budgets_are_spent_evenly_and_to_the_end():
    def outcome(action, x, random):
        reward = float(random.random() < (x if action == "a" else 1 - x))
        cost = {"usd": random.uniform(0, 2)} if action == "a" else {}
        return reward, cost

    budgets = {"usd": 900, "seats": 600}
    statuses = run({"a": {"max_cost": {"usd": 2}}, "b": {"cost": {"seats": 1}}}, budgets, outcome)
    for name, budget in budgets.items():
        shares = np.array([status.spent[name] / budget for status in statuses])
        assert np.abs(shares - np.linspace(0, 1, len(shares))).max() < 0.1
        assert shares[-1] >= 0.97
    best = 900 * (1 - 900 / ROUNDS / 2) + 600 * (1 - 600 / ROUNDS / 2)
    assert statuses[-1].reward > 0.9 * best


@pytest.mark.parametrize("paid_chance", [0.0, 0.5], ids=["nothing", "less than a free action"])
def test_spending_that_earns_nothing_is_left_unspent(paid_chance):
    def outcome(action, x, random):
        return float(random.random() < (0.7 if action == "free" else paid_chance)), {}

    with pytest.warns(RuntimeWarning, match="cheapest_only"):
        statuses = run({"free": {}, "paid": {"cost": {"usd": 1}}}, {"usd": 2000}, outcome)
    assert statuses[-1].spent["usd"] < 0.15 * 2000


@pytest.mark.filterwarnings("ignore:learning is stuck .cheapest_only")
def test_a_tie_with_a_free_action_leaves_most_of_the_budget():
    statuses = run(
        {"free": {}, "paid": {"cost": {"usd": 1}}},
        {"usd": 2000},
        lambda a, x, random: (float(random.random() < 0.7), {}),
    )
    assert statuses[-1].spent["usd"] < 0.5 * 2000  # it takes some spending to learn that they tie


def test_a_budget_that_could_never_be_spent_has_next_to_no_price():
    def outcome(action, x, random):
        return float(random.random() < (0.53 if action == "paid" else 0.5)), {}

    statuses = run({"free": {}, "paid": {"cost": {"usd": 1}}}, {"usd": 1e6}, outcome)
    assert statuses[-1].prices["usd"] < 0.001


def test_an_only_action_that_never_earns_is_given_up():
    """Rewards may be rare or late, so it is tried for as long as the budget might plausibly buy a few."""
    with pytest.warns(RuntimeWarning, match="nothing_worth_buying|no_rewards"):
        statuses = run({"paid": {"cost": {"usd": 1}}}, {"usd": 2000}, lambda *_: (0.0, {}))
    assert statuses[-1].spent["usd"] < 0.45 * 2000
    assert statuses[-1].spent["usd"] - statuses[len(statuses) // 2].spent["usd"] < 0.05 * 2000


def test_an_expensive_action_does_not_burn_the_budget_before_the_first_outcome():
    actions = {"cheap": {"max_cost": {"usd": 0.01}}, "expensive": {"max_cost": {"usd": 5}}}
    statuses = run(
        actions, {"usd": 100}, lambda action, *_: (0.5, {"usd": 0.005 if action == "cheap" else 2.5}), delay=400
    )
    assert statuses[19].policy == 0
    assert statuses[19].spent["usd"] + statuses[19].reserved["usd"] < 30


def test_large_holds_do_not_starve_the_cheap_action():
    def outcome(action, x, random):
        return (0.7, {"usd": 0.001}) if action == "cheap" else (0.7 + 0.3 * x, {"usd": 0.02})

    actions = {"cheap": {"max_cost": {"usd": 0.01}}, "expensive": {"max_cost": {"usd": 0.3}}}
    statuses = run(actions, {"usd": 30}, outcome, delay=100)
    assert statuses[-1].decisions["none"] < 0.015 * ROUNDS
    assert statuses[-1].decisions["expensive"] > 800


def test_several_actions_that_are_often_right_at_once_are_not_modelled_as_exclusive():
    chances = {"a": 0.3, "b": 0.45, "c": 0.5, "d": 0.7, "e": 0.35}
    statuses = run(
        {name: {} for name in chances}, {}, lambda action, x, random: (float(random.random() < chances[action]), {})
    )
    assert statuses[-1].decisions["d"] > 0.85 * ROUNDS


def test_rare_rewards_are_not_taken_for_none_at_all():
    def outcome(action, x, random):
        return float(random.random() < 0.005), {}

    statuses = run({"paid": {"cost": {"usd": 1}}}, {"usd": 3000}, outcome)
    assert statuses[-1].spent["usd"] > 0.9 * 3000


def test_an_action_that_ties_with_none_is_not_tried_where_it_always_fails():
    """At the right price, certain rewards of equal cost all tie with none. An action is then taken without winning."""
    actions, random = {name: {"max_cost": {"usd": 1.2}} for name in "ab"}, np.random.default_rng(0)
    agent, mistakes = Agent(campaign(horizon=20_000, actions=actions, budgets={"usd": 10_000}), seed=0), []
    for first in range(0, 6000, 200):
        sides = {str(number): str(random.choice(["a", "b"])) for number in range(first, first + 200)}
        contexts = [{"id": key, "features": {"side": side, "noise": random.random()}} for key, side in sides.items()]
        hits = {d.id: d.action == sides[d.id] for d in agent.decide(contexts, now=0) if d.action != "none"}
        mistakes += [not hit for hit in hits.values()]
        costs = {key: {"usd": random.uniform(0.8, 1.2)} for key in hits}
        agent.observe([{"id": key, "reward": hits[key], "cost": costs[key], "final": True} for key in hits], now=0)
    assert np.mean(mistakes[500:]) < 0.005
