import numpy as np
import pytest
from scipy.special import expit

from benchmarks.operating import regret_bounds
from satchel import Agent
from support.campaigns import campaign, contexts


@pytest.mark.parametrize("is_uniform", [False, True], ids=["Satchel", "uniform"])
def test_the_bounds_hold_the_true_regret(is_uniform):
    low, truth, high = regret_bounds(1, 15_000, is_uniform)
    assert low <= truth <= high < low + 0.15
    assert (low > 0.1) == is_uniform


def play(agent, rounds, chances, random, width=1, first=0):
    for start in range(first, first + rounds, 50):
        contexts = [{"id": start + n, "features": {"x": random.normal(size=width).tolist()}} for n in range(50)]
        acted = [decision for decision in agent.decide(contexts, 0) if decision.action != "none"]
        agent.observe(
            [{"id": d.id, "reward": int(random.random() < chances[d.action]), "final": True} for d in acted], 0
        )
    return [decision.action for decision in acted]


def free(*names):
    return campaign(horizon=None, budgets={}, actions={name: {} for name in names})


def test_features_that_are_only_noise_mislead_neither_the_regret_bounds_nor_change_detection():
    agent = Agent(free("a", "b"), seed=1)
    play(agent, 3000, {"a": 0.5, "b": 0.5}, np.random.default_rng(1), width=60)
    status = agent.status()
    assert status.regret_low <= 1500 - status.reward <= status.regret_high
    assert (status.regret_low < 0, status.changes) == (True, 0)


def test_a_run_of_rounds_with_no_click_is_no_change():
    actions = {name: {"max_cost": {name: 1}} for name in "abcde"}
    shop = campaign(horizon=8000, budgets=dict.fromkeys(actions, 8000), actions=actions)
    for seed in range(3):
        agent, random = Agent(shop, seed), np.random.default_rng(seed)
        for first in range(0, 8000, 100):
            decisions = agent.decide(contexts(100, first), 0)
            clicks = [(d, int(random.random() < 0.04)) for d in decisions if d.action != "none"]
            agent.observe([{"id": d.id, "reward": n, "cost": {d.action: n}, "final": True} for d, n in clicks], 0)
        assert agent.status().changes == 0


def test_an_edit_keeps_what_was_learned_and_the_new_action_is_tried(tmp_path):
    agent, random, chances = (
        Agent(free("a", "b", "c"), seed=1),
        np.random.default_rng(1),
        {"a": 0.9, "b": 0.6, "c": 0.1},
    )
    play(agent, 1000, chances, random)
    agent.save(tmp_path)

    agent = Agent.load(tmp_path, free("c", "b"))
    assert play(agent, 50, chances, random, first=1000).count("b") > 40
    agent = Agent.load(tmp_path, free("d", "b", "c"))
    assert play(agent, 600, chances | {"d": 0.95}, random, first=1000).count("d") > 40
    assert agent.status().rounds == 1600


@pytest.mark.parametrize("budget", [50, 1000], ids=["cut", "raised"])
def test_past_days_are_not_judged_by_a_new_daily_budget(budget, tmp_path):
    def daily(usd):
        actions = {"free": {}, "paid": {"cost": {"usd": 1}}}
        return campaign(horizon=None, period="1d", budgets={"usd": usd}, actions=actions)

    agent, random, chances = Agent(daily(400), seed=1), np.random.default_rng(1), {"free": 0.2, "paid": 0.9}
    for start in range(0, 5000, 10):
        if start == 3000:
            agent.save(tmp_path)
            agent = Agent.load(tmp_path, daily(budget))
        acted = [d for d in agent.decide(contexts(10, start), 86_400 + 86.4 * start) if d.action != "none"]
        rewards = [{"id": d.id, "reward": int(random.random() < chances[d.action]), "final": True} for d in acted]
        agent.observe(rewards, 86_400 + 86.4 * start)
        if start >= 2000:
            assert abs(agent.status().regret_estimate) < 150
    status = agent.status()
    assert status.regret_low <= 0.2 * 5000 + 0.7 * (3 * 400 + 2 * budget) - status.reward <= status.regret_high


@pytest.mark.parametrize("max_reward", [1, 1000])
def test_the_bounds_hold_while_the_traffic_drifts(max_reward):
    shop = campaign(horizon=None, budgets={}, actions={"a": {}, "b": {}}, max_reward=max_reward)
    agent, random, best = Agent(shop, seed=1), np.random.default_rng(1), 0
    for start in range(0, 4000, 20):
        xs = random.normal(start / 1000 - 2, 0.5, 20).tolist()
        decisions = agent.decide([{"id": start + n, "features": {"x": x}} for n, x in enumerate(xs)], 0)
        for decision, x in zip(decisions, xs, strict=True):
            chances = {"a": expit(1.5 * x), "b": 0.15}
            best += max(chances.values())
            if decision.action != "none":
                reward = int(random.random() < chances[decision.action])
                agent.observe([{"id": decision.id, "reward": reward, "final": True}], 0)
    status = agent.status()
    assert status.regret_low <= best - status.reward <= status.regret_high < status.regret_low + 0.2 * best
