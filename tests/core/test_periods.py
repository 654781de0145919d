from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.operating import fortnight
from satchel import Agent
from satchel.contract.periods import Calendar
from support.campaigns import campaign, contexts


def daily(**fields):
    return campaign(**{"horizon": None, "period": "1d", "window": "2d"} | fields)


@pytest.mark.parametrize(
    ("period", "zone", "moment", "start", "hours"),
    [
        ("1d", "Europe/Berlin", "2027-03-28T12:00", "2027-03-28T00:00", 23),
        ("1d", "America/New_York", "2027-11-07T23:59", "2027-11-07T00:00", 25),
        ("1d", "America/Santiago", "2026-09-06T12:00", "2026-09-06T01:00", 23),  # a day with no midnight
        ("1h", "America/New_York", "2027-11-07T01:30", "2027-11-07T01:00", 1),
        ("1h", "Asia/Kathmandu", "2027-01-01T10:50", "2027-01-01T10:00", 1),
        ("6h", "Europe/Berlin", "2027-10-31T04:00", "2027-10-31T00:00", 7),
        ("1w", "UTC", "2027-01-03T23:00", "2026-12-28T00:00", 168),
        ("1mo", "Europe/Berlin", "2028-02-29T08:00", "2028-02-01T00:00", 29 * 24),
        ("3mo", "UTC", "2027-12-31T23:00", "2027-10-01T00:00", 92 * 24),
    ],
)
def test_periods_follow_the_calendar(period, zone, moment, start, hours):
    at, began = (datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(zone)).timestamp() for text in (moment, start))
    assert Calendar(period, zone).around(at) == (began, began + 3600 * hours)


@given(
    st.sampled_from(["30min", "1h", "90min", "2h", "7h", "1d", "2w", "1mo"]),
    st.sampled_from(["Europe/Berlin", "America/New_York", "America/Havana"]),
    st.sampled_from([1806195600, 1805007600, 1824944400, 1825567200]),  # when clocks change in 2027
    st.floats(-1e4, 1e4),
)
def test_periods_leave_no_gap_where_clocks_change(period, zone, change, offset):
    calendar = Calendar(period, zone)
    start, end = calendar.around(change + offset)
    assert start <= change + offset < end == calendar.around(end)[0]
    assert calendar.around(start - 0.5)[1] == start


@pytest.mark.parametrize(
    ("typed", "meant"), [("Daily", "1d"), ("24h", "1d"), ("1 Month", "1mo"), ("week", "1w"), (90, "90s")]
)
def test_a_period_may_be_spelled_freely(typed, meant):
    assert (daily(period=typed).period, daily(time_zone="europe/paris").time_zone) == (meant, "Europe/Paris")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"period": "1M"}, "could be minutes or months"),
        ({"period": "often"}, "is not a period"),
        ({"period": "0d"}, "from one second to a year"),
        ({"time_zone": "Berlin"}, "did you mean 'Europe/Berlin'"),
        ({"time_zone": "../../etc/passwd"}, "unknown time zone"),
        ({"horizon": 5}, "either renew or last for a horizon"),
    ],
)
def test_a_bad_period_is_named(fields, cause):
    with pytest.raises(ValueError, match=cause):
        daily(**fields)


def test_a_cost_belongs_to_the_period_of_its_decision_across_a_save_and_downtime(tmp_path):
    def books():
        status = agent.status()
        return [
            figures["usd"] for figures in (status.spent, status.reserved, status.previous_spent, status.total_spent)
        ]

    agent, day = Agent(daily(), seed=1), 86_400
    assert [decision.action for decision in agent.decide(contexts(3), now=2 * day - 1)] == ["a"] * 3
    agent.observe([{"id": "r0", "cost": {"usd": 0.5}, "final": True}], now=2 * day - 0.5)
    assert books() == [0.5, 2, 0, 0.5]
    agent.save(tmp_path)
    agent = Agent.load(tmp_path)
    agent.observe([{"id": "r1", "cost": {"usd": 0.25}, "final": True}], now=2 * day)
    assert books() == [0, 0, 0.75, 0.75]
    agent.observe([{"id": "r2", "cost": {"usd": 1}}], now=9.5 * day)
    assert books() == [0, 0, 0, 1.75]
    assert (agent.status().period_start, agent.status().period_end) == (9 * day, 10 * day)


def test_a_spent_budget_renews():
    agent = Agent(daily(budgets={"usd": 3}, default_reward=1, actions={"a": {"cost": {"usd": 1}}}), seed=1)
    for day in range(3):
        decisions = agent.decide(contexts(500, 500 * day), now=86_400 * (day + 1) - 1)
        assert 1 <= sum(decision.action == "a" for decision in decisions) == agent.status().spent["usd"] <= 3


def test_daily_budgets_last_the_day_and_learning_follows_a_swap():
    days = fortnight(seed=1, volume=3000)
    assert max(day.spent for day in days) <= 1
    assert min(day.spent for day in days[2:]) >= 0.95
    assert min(day.left_for_last_hour for day in days[2:]) > 0.005
    assert min(day.reward for day in days[8:]) >= 0.9


def test_a_new_period_begins_with_no_burn():
    agent = Agent(daily(budgets={"usd": 3}, default_reward=1, actions={"a": {"cost": {"usd": 0.1}}}), seed=1)
    agent.decide(contexts(200), now=86_399)
    assert agent.status().burn_ratio["usd"] > 0
    agent.observe([], now=86_401)
    assert agent.status().burn_ratio["usd"] == 0


@pytest.mark.parametrize("calls", [1, 10])
@pytest.mark.parametrize(
    ("period", "seconds", "offset"), [("1d", 86_400, 7260), ("1d", 86_400, 40_000), ("1h", 3600, 5)]
)
def test_a_job_that_comes_in_one_burst_gets_its_budget(period, seconds, offset, calls):
    shop = daily(period=period, budgets={"usd": 100}, actions={"a": {"cost": {"usd": 1}}})
    agent, size, spent = Agent(shop, seed=1), 300 // calls, []
    for number, volume in enumerate([1, 1, 1, 1, 0.9, 1.1]):
        for call in range(calls):
            now = number * seconds + offset + call
            decisions = agent.decide(contexts(int(volume * size), 1000 * number + 2 * size * call), now)
            agent.observe([{"id": d.id, "reward": 1, "final": True} for d in decisions if d.action == "a"], now)
        spent.append(agent.status().spent["usd"])
    assert 95 <= min(spent[2:4]) <= max(spent) <= 100
    assert min(spent[4:]) >= 80
