"""The rules of docs/reference/events.md, one by one."""

import pytest

from satchel import Agent
from satchel.core.joining import early_outcomes
from support.campaigns import acted, books, campaign, contexts


def tell(agent, now=1, **fields):
    agent.observe([{"id": "r0", **fields}], now=now)


def test_a_cost_comes_out_of_the_hold_and_the_rest_is_released_at_the_close():
    agent = acted()
    assert books(agent) == (0, 1)
    tell(agent, cost={"usd": 0.1})
    tell(agent, cost={"usd": 0.2}, reward=0.25)
    assert books(agent) == (0.3, 0.7)
    tell(agent, reward=0.5, final=True)
    assert (books(agent), agent.status().reward, agent.status().open_windows) == ((0.3, 0), 0.75, 0)


@pytest.mark.parametrize(("first", "held_between"), [("reward", 1), ("cost", 0)])
def test_each_system_closes_its_own_side(first, held_between):
    agent = acted()
    tell(agent, final=first)
    assert (books(agent)[1], agent.status().open_windows) == (held_between, 1)
    tell(agent, final={"reward": "cost", "cost": "reward"}[first])
    assert (books(agent)[1], agent.status().open_windows) == (0, 0)


@pytest.mark.parametrize(("missing_cost", "spent"), [("zero", 0), ("reserved", 1)])
def test_the_windows_end_applies_the_campaigns_defaults(missing_cost, spent):
    agent = acted(window=60, missing_cost=missing_cost, default_reward=0.5)
    agent.observe([], now=59.9)
    assert books(agent) == (0, 1)
    agent.decide([], now=60)
    assert (books(agent), agent.status().reward) == ((spent, 0), 0.5)
    tell(agent, cost={"usd": 0.25}, now=61)
    assert books(agent) == (0.25, 0)


@pytest.mark.parametrize(("now", "held"), [(1, [0.3, 0.2]), (10_000, [0, 0])], ids=["in time", "late"])
def test_an_amount_reported_for_a_fixed_cost_stands_in_its_place(now, held):
    agent = acted(actions={"a": {"cost": {"usd": 0.5}}})
    assert books(agent) == (0.5, 0)
    tell(agent, now, cost={"usd": 0.2})
    assert books(agent) == (0.2, held[0])
    tell(agent, now, cost={"usd": 0.1})
    assert books(agent) == (0.3, held[1])
    tell(agent, now, final=True)
    assert books(agent) == (0.3, 0)


def test_a_cost_above_its_hold_is_booked_and_counted():
    agent = acted()
    tell(agent, cost={"usd": 1.5})
    assert (books(agent), agent.status().overruns) == ((1.5, 0), {"usd": 1})


@pytest.mark.parametrize("fields", [{"outcome_id": "o"}, {"final": True}, {"final": "cost"}])
def test_a_repeat_counts_once_before_and_after_the_close(fields):
    agent = acted()
    for now in (1, 2, 10_000):
        tell(agent, now, reward=1, cost={"usd": 0.25}, **fields)
    status = agent.status()
    assert (status.spent["usd"], status.reward, status.repeated_outcomes) == (0.25, 1, 2)


def test_after_the_close_a_new_cost_is_charged_and_a_reward_only_counted():
    agent = acted()
    tell(agent, reward=0.5, final=True)
    tell(agent, reward=0.5, cost={"usd": 0.25}, final=True)
    status = agent.status()
    assert (status.spent["usd"], status.reward, status.late_rewards, status.late_costs) == (0.25, 0.5, 1, 1)


def test_an_outcome_may_come_before_its_decision():
    agent = Agent(campaign(), seed=1)
    tell(agent, reward=1, cost={"usd": 0.25}, final=True)
    assert agent.status().waiting_outcomes == 1
    agent.decide(contexts(1), now=2)
    assert (books(agent), agent.status().reward, agent.status().waiting_outcomes) == ((0.25, 0), 1, 0)


def test_an_outcome_is_an_orphan_after_one_window_or_past_the_cap(monkeypatch):
    monkeypatch.setattr(early_outcomes, "MAX_WAITING_OUTCOMES", 3)
    agent = Agent(campaign(window=60))
    agent.observe(contexts(5, reward=1), now=0)
    assert agent.status().orphan_outcomes == 2
    agent.observe([], now=60)
    assert (agent.status().orphan_outcomes, agent.status().waiting_outcomes) == (5, 0)


def test_closed_rounds_are_remembered_for_a_bounded_while():
    agent = Agent(campaign(memory=10))
    agent.decide(contexts(35, actions=[]), now=0)
    assert {decision.reason for decision in agent.decide(contexts(10, 25), now=0)} == {"repeated"}
    assert {decision.reason for decision in agent.decide(contexts(15), now=0)} == {"policy"}


@pytest.mark.parametrize("amount", [1e-8, 0.1, 1234.567891, 1_234_567_890.12])
def test_amounts_add_up_exactly_at_any_scale(amount):
    budget = float(f"{amount * 30:.15g}")
    agent = Agent(campaign(horizon=10**6, budgets={"usd": budget * 10**6}, actions={"a": {"cost": {"usd": amount}}}))
    taken = 0
    while taken < 30:
        taken += agent.decide(contexts(1, agent.status().rounds), now=0)[0].action == "a"
    assert books(agent) == (budget, 0)
