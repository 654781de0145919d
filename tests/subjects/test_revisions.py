"""Late rewards under revise_within, and replacements."""

import heapq
import random

import pytest

from satchel import Agent, Campaign
from support.campaigns import acted, books, campaign, contexts


@pytest.mark.parametrize(("default", "at_close"), [(0, 0), (0.25, 0.25), ("unknown", 0)])
def test_a_late_reward_takes_the_place_of_the_default_until_revise_within_has_passed(default, at_close):
    agent = acted(window=10, revise_within=100, default_reward=default)
    agent.observe([], 10)
    assert agent.status().reward == at_close
    agent.observe([{"id": "r0", "reward": 0.5}, {"id": "r0", "reward": 0.125}], 99)
    agent.observe([{"id": "r0", "reward": 1}], 100)
    status = agent.status()
    assert (status.reward, status.objective, status.unrated) == (0.625, 0.625, 0)
    assert (status.revised_rewards, status.late_rewards) == (2, 1)


@pytest.mark.parametrize("final", [False, "reward", True])
def test_a_rating_may_change_and_change_back(final):
    agent = acted(revise_within=100, values={"stars": [0, 5]})
    agent.observe([{"id": "r0", "reward": 1, "values": {"stars": 5}, "final": final}], 1)
    for reward in (0, 1, 0):
        agent.observe([{"id": "r0", "reward": reward, "values": {"stars": 2}, "final": final, "replaces": True}], 2)
        assert agent.status().reward == reward
    agent.observe([], 1000)
    assert agent.status().values == {"stars": 2}


def test_without_revise_within_a_closed_round_keeps_its_reward():
    agent = acted()
    agent.observe([{"id": "r0", "reward": 1, "final": True}, {"id": "r0", "reward": 0, "replaces": True}], 1)
    assert (agent.status().reward, agent.status().late_rewards) == (1, 1)


@pytest.mark.parametrize("final", [False, "cost", True])
def test_a_corrected_bill_takes_back_its_overrun_and_the_room_that_it_needed(final, tmp_path):
    agent = acted(must_act=True)
    agent.observe([{"id": "r0", "reward": 1, "cost": {"usd": 900}, "final": final}], 1)
    agent.save(tmp_path / "saved")
    agent = Agent.load(tmp_path / "saved")
    assert agent.explain({"id": "x"})["actions"]["a"]["masked_by"] == "budgets.usd"
    agent.observe([{"id": "r0", "cost": {"usd": 0.9}, "replaces": True}] * 2, 2)
    status = agent.status()
    assert (status.spent, status.overruns, status.corrected_overruns) == ({"usd": 0.9}, {"usd": 0}, {"usd": 1})
    held = books(agent)[1]
    assert agent.decide(contexts(1, 1), 3)[0].action == "a"
    assert books(agent)[1] == held + 1


def test_a_bill_of_any_size_is_replaced_exactly(tmp_path):
    agent = acted(budgets={"usd": 1e20}, actions={"a": {"max_cost": {"usd": 1e16}}}, must_act=True)
    agent.observe([{"id": "r0", "cost": {"usd": 1e15}}, {"id": "r0", "cost": {"usd": 1e-9}, "final": True}], 1)
    agent.save(tmp_path / "saved")
    agent = Agent.load(tmp_path / "saved")
    agent.observe([{"id": "r0", "cost": {"usd": 0}, "replaces": True}], 2)
    assert books(agent) == (0, 0)


@pytest.mark.parametrize("default", [0, "unknown"])
def test_the_lift_is_the_same_whether_rewards_come_in_time_or_as_revisions(default):
    rollout, lifts = {"baseline": "b", "share": 0.5, "baseline_spending": "uncapped"}, []
    for delay in (1, 50):
        fields = {"actions": {"b": {}}, "budgets": {}, "must_act": True, "default_reward": default}
        agent = Agent(campaign(**fields, rollout=rollout, window=10, revise_within=100))
        agent.decide(contexts(400), 0)
        agent.observe([{"id": f"r{n}", "reward": n % 3 / 2} for n in range(400) if n % 5], delay)
        agent.observe([{"id": f"r{n}", "reward": 1, "replaces": True} for n in range(0, 400, 7)], delay)
        agent.observe([], 60)
        lifts.append(agent.status().lift["reward"].model_dump() | {"objective": agent.status().objective})
    assert lifts[0]["low"] is not None
    assert lifts[1] == pytest.approx(lifts[0])


def late_share(seed, **fields):
    """Of the rounds in the second half that took the best action, whose rewards are nearly all slow."""
    draw, due, best = random.Random(seed), [], 0
    fields |= {"name": "late", "horizon": 4000, "must_act": True, "actions": {"quick": {}, "slow": {}}}
    agent = Agent(Campaign.model_validate(fields), seed)
    for now in range(0, 4000, 20):
        for decision in agent.decide(contexts(20, now), now):
            is_slow = decision.action == "slow"
            best += is_slow and now >= 2000
            if draw.random() < (0.6 if is_slow else 0.35):
                delay = draw.uniform(0, 1000) if is_slow and draw.random() < 0.9 else 1
                heapq.heappush(due, (now + delay, decision.id))
        ready = [heapq.heappop(due)[1] for _ in range(sum(at <= now + 19 for at, _ in due))]
        agent.observe([{"id": round_id, "reward": 1} for round_id in ready], now + 19)
    return best / 2000, agent.status().changes


@pytest.mark.filterwarnings("ignore:learning is stuck")
def test_a_short_window_still_learns_an_action_whose_rewards_are_slow():
    assert late_share(0, window=30)[0] < 0.1
    shares, changes = zip(*(late_share(seed, window=30, revise_within=1100) for seed in range(3)), strict=True)
    assert min(shares) > 0.8
    assert sum(changes) <= 1  # young rounds lack rewards, which is no change in the world


@pytest.mark.parametrize("address", [{"id": "r0"}, {"subject": "c"}])
def test_a_correction_may_carry_the_outcome_id_of_what_it_corrects(address):
    agent = Agent(campaign(subject="customer", must_act=True, revise_within=100), seed=1)
    agent.decide(contexts(1, features={"customer": "c"}), 0)
    order = address | {"outcome_id": "order"}
    agent.observe([order | {"reward": 1, "cost": {"usd": 500}, "final": True}], 1)
    correction = order | {"cost": {"usd": 0.5}, "replaces": True}
    agent.observe([correction, order | {"reward": 0, "replaces": True}, correction], 2)
    assert (books(agent), agent.status().reward, agent.status().repeated_outcomes) == ((0.5, 0), 0, 1)
