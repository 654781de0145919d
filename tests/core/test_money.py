"""The ways in which a budget could be passed or frozen, and cancellations."""

import pytest

from satchel import Agent
from satchel.core.deciding import price_list
from support.campaigns import acted, books, campaign, contexts

pytestmark = pytest.mark.filterwarnings("ignore:no action uses")

DAY = 86_400
MONDAY = 1_772_409_600  # 2026-03-02, at midnight in UTC
FIXED, HELD = {"a": {"cost": {"usd": 1}}}, {"a": {"max_cost": {"usd": 1}}}


def buy(agent, count, now, **fields):
    """The ids of the rounds that took an action."""
    decisions = agent.decide(contexts(count, agent.status().rounds, **fields), now)
    return [decision.id for decision in decisions if decision.action != "none"]


def tell(agent, ids, now, **fields):
    agent.observe([{"id": round_id, **fields} for round_id in ids], now)


def reloaded(agent, folder, edited=None):
    agent.save(folder)
    return Agent.load(folder, edited)


def daily(**fields):
    return campaign(**{"horizon": None, "period": "1d", "budgets": {"usd": 5}, "actions": FIXED} | fields)


def spend_all(agent, now):
    """Late in a day, when pacing keeps nothing back."""
    bought = 0
    for _ in range(8):
        tell(agent, ids := buy(agent, 50, now), now, reward=1, final=True)
        bought += len(ids)
    return bought


def test_the_first_part_of_a_fixed_cost_frees_nothing():
    agent = Agent(campaign(horizon=12, budgets={"usd": 10}, actions={"a": {"cost": {"usd": 2}}}), seed=1)
    bought = []
    for _ in range(12):
        bought += (latest := buy(agent, 1, 0))
        tell(agent, latest, 0, cost={"usd": 0.1})
    assert books(agent) == (0.5, 9.5)
    tell(agent, bought, 1, cost={"usd": 1.9}, final=True)
    assert (books(agent), agent.status().overruns) == ((10, 0), {"usd": 0})


@pytest.mark.parametrize("declared", [{}, {"cost": {"usd": 0.01}}, {"max_cost": {"usd": 0.01}}])
@pytest.mark.parametrize("batch", [1, 40])
@pytest.mark.filterwarnings("ignore:.*outsized_bill")
def test_an_action_that_has_overrun_stops_at_the_budget(declared, batch):
    agent = Agent(campaign(horizon=100, budgets={"usd": 100}, actions={"a": declared}), seed=1)
    tell(agent, buy(agent, 1, 0), 0, reward=1, cost={"usd": 90}, final=True)
    assert agent.status().spent["usd"] == 90
    assert {each.reason for each in agent.decide(contexts(batch, 1), 0)} == {"budget_exhausted"}


def test_open_rounds_of_a_free_action_that_bills_hold_what_it_was_seen_to_cost():
    agent = Agent(campaign(horizon=30, budgets={"usd": 10}, actions={"a": {}}), seed=1)
    tell(agent, buy(agent, 1, 0), 0, reward=1, cost={"usd": 2}, final=True)
    bought = buy(agent, 29, 0)
    assert books(agent) == (2, 8)
    tell(agent, bought, 0, cost={"usd": 2}, final=True)
    assert (books(agent), agent.status().overruns["usd"]) == ((10, 0), 5)


def test_an_excess_is_held_for_a_while_and_then_only_needs_room(monkeypatch):
    monkeypatch.setattr(price_list, "HOLDING_TURNS", 2)
    agent = acted(horizon=10, budgets={"usd": 17})
    tell(agent, ["r0"], 0, cost={"usd": 4}, final=True)
    held = []
    for _ in range(9):
        buy(agent, 1, 0)
        held.append(books(agent)[1])
    assert sorted(set(held)) == [4, 8, 9, 10]


def test_a_small_request_holds_an_excess_in_proportion():
    agent = acted()
    tell(agent, ["r0"], 0, cost={"usd": 1.5}, final=True)
    buy(agent, 1, 0, actions=[{"id": "a", "max_cost": {"usd": 0.1}}])
    assert books(agent) == (1.5, 0.15)


def test_an_edit_of_its_costs_clears_an_actions_overruns(tmp_path):
    agent = acted()
    tell(agent, ["r0"], 0, cost={"usd": 3}, final=True)
    for edit, held in [({"budgets": {"usd": 2000}}, 3), ({"actions": {"a": {"max_cost": {"usd": 2}}}}, 2)]:
        after = reloaded(agent, tmp_path, campaign(**edit))
        buy(after, 1, 0)
        assert books(after) == (3, held)


def test_a_freak_bill_above_the_whole_budget_binds_no_later_period():
    agent, evening = Agent(daily(), seed=1), MONDAY + DAY - 60
    bought = buy(agent, 50, evening)
    tell(agent, bought[:1], evening, cost={"usd": 50})
    tell(agent, bought, evening, reward=1, final=True)
    assert [spend_all(agent, evening + days * DAY) for days in (1, 2, 3)] == [5, 5, 5]


@pytest.mark.filterwarnings("ignore:.*outsized_bill")
def test_wrong_bills_bind_their_own_accounts_and_only_two_bind_others_for_two_of_their_periods():
    users = {"resource": "usd", "per": "user", "amount": 10, "period": "1d"}
    agent = Agent(campaign(horizon=None, period="1mo", must_act=True, limits={"users": users}), seed=1)

    def served(day, bills):
        events = [{"id": f"{user}{agent.status().rounds}", "features": {"user": user}} for user in "abc"]
        ids = [each.id for each in agent.decide(events, MONDAY + day * DAY) if each.action != "none"]
        outcomes = [{"id": each, "cost": {"usd": bills.get(each[0], 0)}, "final": True} for each in ids]
        agent.observe(outcomes, MONDAY + day * DAY)
        return "".join(each[0] for each in ids)

    assert [served(0, {"a": 6}), served(0, {}), served(1, {})] == ["abc", "bc", "abc"]
    assert [served(3, {"a": 40}), served(3, {}), served(4, {})] == ["abc", "bc", "abc"]
    assert [served(6, {"a": 40, "b": 40}), served(6, {}), served(7, {}), served(8, {})] == ["abc", "", "", "abc"]


@pytest.mark.filterwarnings("ignore:.*bound_too_large")
def test_a_decision_dated_far_ahead_neither_freezes_the_days_nor_grants_one_twice(tmp_path):
    agent, evening = Agent(daily(), seed=1), MONDAY + DAY - 60
    assert [spend_all(agent, now) for now in (evening, evening + 3 * DAY)] == [5, 5]
    agent = reloaded(agent, tmp_path)
    with pytest.warns(RuntimeWarning, match="came from a wrong clock"):
        [decision] = agent.decide([{"id": "back"}], evening)
    assert (decision.reason, books(agent)) == ("budget_exhausted", (5, 0))
    assert [spend_all(agent, evening + days * DAY) for days in (1, 2, 3, 4)] == [5, 5, 0, 5]


def test_windows_close_again_once_the_clock_is_back():
    agent = Agent(campaign(window=60), seed=1)
    assert buy(agent, 1, MONDAY + 900 * DAY)
    with pytest.warns(RuntimeWarning, match="came from a wrong clock"):
        agent.decide([], MONDAY)
    assert books(agent) == (0, 1)
    agent.observe([], MONDAY + 60)
    assert books(agent) == (0, 0)


@pytest.mark.parametrize(("call", "behind"), [("observe", 900 * DAY), ("decide", 3600)])
def test_the_caller_is_told_when_the_agent_keeps_a_later_time(call, behind):
    agent = Agent(daily(window=60))
    agent.observe([], MONDAY)
    with pytest.warns(RuntimeWarning, match="keeps the later time"):
        getattr(agent, call)([], MONDAY - behind)
    assert agent.status().period_start == MONDAY


@pytest.mark.parametrize("actions", [FIXED, HELD])
@pytest.mark.parametrize("missing_cost", ["zero", "reserved"])
@pytest.mark.parametrize("now", [1, 10_000], ids=["open", "closed"])
@pytest.mark.parametrize("reported", [{}, {"usd": 0.25}])
def test_a_cancellation_refunds_all_but_what_was_reported(actions, missing_cost, now, reported):
    agent = acted(actions=actions, missing_cost=missing_cost)
    tell(agent, ["r0"], 0, cost=reported)
    tell(agent, ["r0", "r0"], now, cancelled=True)
    status = agent.status()
    assert (books(agent), status.open_windows, status.repeated_outcomes) == ((reported.get("usd", 0), 0), 0, 1)


@pytest.mark.parametrize("spelling", [True, 1, "true", "TRUE"])
def test_a_cancelled_round_is_not_scored(spelling):
    agent = Agent(campaign(default_reward=0.5), seed=1)
    first, second = buy(agent, 2, 0)
    tell(agent, [first], 0, reward=1, final=True)
    tell(agent, [second], 0, cancelled=spelling)
    status = agent.status()
    assert (status.cancelled, status.reward, status.objective) == (1, 1, 1)


def test_cancelled_rounds_teach_nothing():
    """Nine in ten of the better action's rounds are cancelled. As failures, they would make it the worse."""
    agent = Agent(campaign(horizon=None, budgets={}, actions={"better": {}, "worse": {}}), seed=1)
    for first in range(0, 1000, 50):
        decisions = agent.decide(contexts(50, first), 0)
        outcomes = [
            {"id": each.id, "cancelled": True}
            if each.action == "better" and place % 10
            else {"id": each.id, "reward": 0.9 if each.action == "better" else 0.4, "final": True}
            for place, each in enumerate(decisions)
        ]
        agent.observe(outcomes, 0)
    assert agent.decide(contexts(1, 1000), 0)[0].probabilities["better"] > 0.8
