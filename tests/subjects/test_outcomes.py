"""Outcomes by subject, and the warnings about subjects."""

import random
import warnings

import numpy as np
import pytest

from satchel import Agent, Campaign, Outcome

HOUR = 3600
ACTIONS = {"nothing": {}, "off5": {"max_cost": {"eur": 5}}}


def shop(**fields):
    usual = {"name": "shop", "period": "1mo", "subject": "customer", "window": "6h", "max_reward": 100}
    usual |= {"must_act": True, "budgets": {"eur": 1000}, "actions": ACTIONS}
    return Agent(Campaign.model_validate(usual | fields))


def visit(agent, round_id, action, now, customer="c1"):
    [decision] = agent.decide([{"id": round_id, "features": {"customer": customer}, "actions": [action]}], now)
    assert decision.action == action


def open_sums(agent):
    """By id: the reward so far, and the cost."""
    rounds = agent._shard.join.open.items()
    return {key: (own.reward, (own.reported or {}).get("eur", 0) / 1e12) for key, own in rounds}


def test_a_reward_goes_to_the_latest_visit_before_its_time_and_a_cost_to_the_latest_that_holds_it():
    agent = shop()
    for hour, action in enumerate(["off5", "off5", "nothing", "none", "nothing"]):
        visit(agent, f"v{hour}", action, hour * HOUR)
    order = {"subject": "c1", "time": 3.5 * HOUR, "reward": 40, "cost": {"eur": 5}}
    agent.observe([order, {"subject": "c1", "reward": 7, "cost": {"eur": 5}}], 5 * HOUR)
    assert open_sums(agent) == {"v0": (None, 5), "v1": (None, 5), "v2": (40, 0), "v4": (7, 0)}
    assert (agent.status().outcomes, agent.status().unattributed_outcomes) == (2, 0)


def test_what_finds_no_round_is_counted_and_the_rest_is_booked():
    agent = shop()
    visit(agent, "v", "off5", HOUR)
    early, stranger = {"subject": "c1", "time": HOUR - 1, "reward": 1}, {"subject": "c2", "cost": {"eur": 1}}
    agent.observe([early, stranger], 2 * HOUR)
    agent.observe([{"subject": "c1", "reward": 9, "cost": {"eur": 4}}], 8 * HOUR)  # the window has passed
    status = agent.status()
    assert (status.unattributed_outcomes, status.orphan_outcomes, status.waiting_outcomes) == (3, 0, 0)
    assert (status.reward, status.spent["eur"], status.late_costs) == (0, 4, 1)


def test_a_repeat_counts_once_although_the_customer_has_come_again(tmp_path):
    agent, order = shop(), {"subject": "c1", "reward": 40, "outcome_id": "order-1"}
    visit(agent, "v1", "nothing", 0)
    agent.observe([order], 1)
    agent.save(tmp_path / "saved")
    agent = Agent.load(tmp_path / "saved")
    visit(agent, "v2", "nothing", 2)
    visit(agent, "w1", "nothing", 2, "c2")
    agent.observe([order, order | {"subject": "c2"}], 3)
    assert open_sums(agent) == {"v1": (40, 0), "v2": (None, 0), "w1": (40, 0)}
    assert agent.status().repeated_outcomes == 1


def test_equal_final_outcomes_close_one_visit_each():
    agent = shop()
    visit(agent, "v1", "nothing", 0)
    visit(agent, "v2", "nothing", 1)
    agent.observe([{"subject": "c1", "reward": 1, "final": True}] * 2, 2)
    assert (agent.status().reward, agent.status().open_windows) == (2, 0)


@pytest.mark.parametrize("subject", [7, 7.0, "7", np.int64(7)])
@pytest.mark.parametrize("time", [None, 2e9, 2e12, "2033-05-18T03:33:20Z", np.float64(2e9)])
def test_a_subject_and_a_time_may_be_spelt_as_in_a_context(subject, time):
    agent = shop()
    visit(agent, "v", "nothing", 1.9e9, 7)
    agent.observe([{"subject": subject, "time": time, "reward": 1}, Outcome(subject=subject, reward=2)], 1.9e9)
    assert agent.status().reward == 3


@pytest.mark.parametrize(
    ("fields", "outcome", "cause"),
    [
        ({}, {"reward": 1}, "id: is missing$"),
        ({}, {"subject": ""}, "id: is missing, and the subject is empty"),
        ({}, {"subject": "c1", "time": "noon"}, "time: is not a time"),
        ({}, {"subject": "c1", "time": -1}, "time: -1 is not a time"),
        ({}, {"subject": "\ud800"}, "subject: JSON cannot carry"),
        ({}, {"episode": "e"}, "give the campaign the key episode"),
        ({"subject": None}, {"subject": "c1"}, "give the campaign the key subject"),
    ],
)
def test_an_outcome_that_names_no_round_is_refused(fields, outcome, cause):
    with pytest.raises(ValueError, match=cause):
        shop(**fields).observe([outcome])


@pytest.mark.parametrize("subject", ["customer", None])
def test_beside_an_id_the_new_fields_may_hold_anything(subject):
    agent = shop(subject=subject)
    visit(agent, "v", "nothing", 0)
    agent.observe([{"id": "v", "reward": 1, "subject": {"re": "your order"}, "episode": [3], "time": "noon"}], 1)
    with pytest.warns(UserWarning, match="only true replaces"):
        agent.observe([{"id": "v", "reward": 1, "replaces": "order-17"}], 1)
    assert agent.status().reward == 2


@pytest.mark.filterwarnings("ignore:.*rewards_on_none")
@pytest.mark.parametrize("seed", range(4))
def test_rewards_reach_the_rounds_of_a_plain_join_through_saves_and_a_short_memory(seed, tmp_path):
    draw, agent = random.Random(seed), shop(window=20, revise_within=100, memory=5, period=None, horizon=10**6)
    visits, expected, lost = [], {}, 0
    for now in range(400):
        customer = f"c{draw.randrange(12)}"
        if draw.random() < 0.5:
            visit(agent, f"v{now}", action := draw.choice(["nothing", "none"]), now, customer)
            visits += [(now, customer)] * (action != "none")
        else:
            time = now - draw.choice([0, 5, 50])
            agent.observe([{"subject": customer, "time": max(time, 0), "reward": 1}], now)
            able = [at for at, who in visits if who == customer and at <= max(time, 0) and now < at + 100]
            expected |= {f"v{able[-1]}": expected.get(f"v{able[-1]}", 0) + 1} if able else {}
            lost += not able
        if now % 97 == 0:
            agent.save(tmp_path / "saved")
            agent = Agent.load(tmp_path / "saved")
        join = agent._shard.join
        known = join.receipts.older | join.receipts.newer | join.open
        assert {key: own.reward for key, own in known.items() if own.reward}.items() <= expected.items()
    assert (agent.status().reward, agent.status().unattributed_outcomes) == (sum(expected.values()), lost)
    assert len(agent._shard.join.receipts) < 150  # those past revise_within have been dropped


@pytest.mark.parametrize("address", [{"id": "v"}, {"subject": "c1"}])
def test_a_reward_for_none_is_warned_of_at_once_with_its_cure(address):
    agent = shop()
    visit(agent, "v", "none", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        agent.observe([address | {"reward": 0}], 1)
    with pytest.warns(RuntimeWarning, match="declare a free action.*must_act"):
        agent.observe([address | {"reward": 40}], 1)
    assert list(agent.status().stuck) == ["rewards_on_none"]


CAP = {"limits": {"cap": {"resource": "eur", "per": "user.id", "amount": 10**6}}}


@pytest.mark.parametrize(
    ("fields", "beside", "said"),
    [
        ({}, {"customer": "c1"}, "'customer' is ignored, so the round has no subject"),
        ({}, {"subject": "c1"}, "give it as 'customer' inside"),
        (CAP, {"user": {"id": 1}}, "all rounds share one account of limits.cap"),
        ({"episode": "talk"}, {"talk": 1}, "the round has no episode"),
    ],
)
def test_a_key_beside_the_features_is_warned_of(fields, beside, said):
    with pytest.warns(UserWarning, match=said):
        shop(**fields).decide([{"id": 1, "features": {"km": 3}} | beside], 0)


@pytest.mark.parametrize("fields", [{}, CAP | {"subject": None}, {"subject": None, "episode": "talk"}])
def test_a_key_that_no_context_has_is_a_cause_until_one_has_it(fields):
    agent = shop(**fields, budgets={"eur": 10**6})
    agent.decide([{"id": n, "actions": ["off5"]} for n in range(600)], 0)
    assert "put it inside features" in agent.status().stuck["key_missing"]
    with pytest.warns(RuntimeWarning, match="key_missing"):
        agent.decide([{"id": "x", "actions": ["off5"], "features": {"customer": 1, "user.id": 1, "talk": 1}}], 0)
    assert "key_missing" not in agent.status().stuck
