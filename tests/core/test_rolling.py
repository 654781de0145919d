"""Rolling caps, and periods with a start of their own. The ledger's model checks both on random runs."""

import random
from datetime import datetime, time
from zoneinfo import ZoneInfo

import msgspec
import pytest

from satchel import Agent
from satchel.contract.periods import calendar_of
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import report_of, take_changes
from satchel.core.status import status_of
from satchel.core.step import Step
from satchel.learning.learned_policy import first_policy
from support.campaigns import campaign

DAY, MONDAY = 86_400, 1_801_440_000
TWO_EACH = {"resource": "usd", "per": "user", "amount": 2, "rolling": "30d"}


def rolling(limit=TWO_EACH, **fields):
    usual = {"horizon": None, "budgets": {}, "must_act": True, "actions": {"a": {"cost": {"usd": 1}}}}
    return campaign(**usual | {"limits": {"each": limit}} | fields)


def served(agent, now, user="ana"):
    return agent.decide([{"id": agent._shard.rounds, "features": {"user": user}}], now)[0].action == "a"


def test_each_purchase_leaves_exactly_one_length_after_its_decision_and_then_so_does_the_account():
    agent = Agent(rolling(max_accounts=1))
    times = [0, 3600, 7200, 30 * DAY - 1, 30 * DAY, 30 * DAY + 3599, 30 * DAY + 3600]
    assert [served(agent, MONDAY + each) for each in times] == [True, True, False, False, True, False, True]
    assert [served(agent, MONDAY + days * DAY, "bob") for days in (60, 61)] == [False, True]
    assert [(line.key, line.spent, line.period_end) for line in agent.status().limits] == [("bob", 1, None)]


@pytest.mark.filterwarnings("ignore:learning is stuck")
def test_a_busy_account_keeps_every_stretch_in_bounded_memory_and_wastes_little():
    agent = Agent(rolling({"resource": "usd", "amount": 300, "rolling": "1000s"}))
    bought = [now for now in range(3000) if served(agent, MONDAY + now)]
    assert min(later - earlier for earlier, later in zip(bought, bought[300:], strict=False)) >= 1000
    assert len(bought) == 900
    assert len(agent._shard.ledger.limits["each"].account().spells) <= 200


def test_what_was_spent_while_the_clock_was_ahead_counts_from_its_return():
    agent = Agent(rolling())
    assert [served(agent, MONDAY + 900 * DAY) for _ in range(2)] == [True, True]
    with pytest.warns(RuntimeWarning, match="wrong clock"):
        assert not served(agent, MONDAY)
    assert [served(agent, MONDAY + days * DAY) for days in (29, 30)] == [False, True]


@pytest.mark.parametrize("per", ["user", None])
@pytest.mark.parametrize("seed", range(4))
def test_shards_keep_a_rolling_cap_however_late_their_mail_and_drop_idle_accounts(seed, per):
    draw, shared = random.Random(seed), rolling({"resource": "usd", "per": per, "amount": 5, "rolling": "200s"})
    shards = [Shard(shared, first_policy(shared), seed, number, 3) for number in range(3)]
    bank, reports, grants, bought = Bank.open(shards[0]), [[] for _ in shards], [[] for _ in shards], {}
    for now in range(1, 2200):
        for shard in shards:
            shard.apply(Step(now=now))
        shard = draw.choice(shards)
        if now < 1200 and draw.random() < 0.3:
            user = draw.choice("ab")
            contexts = EventParser(shared).contexts([{"id": now, "features": {"user": user}}])
            if shard.apply(Step(contexts=contexts)).decisions[0].action == 0:
                bought.setdefault(per and user, []).append(now)
        elif (kind := draw.randrange(3)) == 0:
            reports[shard.number].append(msgspec.structs.replace(report_of(shard), changed=take_changes(shard, 10)))
        elif kind == 1:
            shard.apply(Step(grants=grants[shard.number][:2]))
            del grants[shard.number][:2]
        else:
            bank.note_reports(shards[0], reports[shard.number][:2])
            del reports[shard.number][:2]
            for number, grant in bank.plan_grants(shards[0]).items():
                bank.record_grant(number, grant)
                grants[number].append(grant)
    for times in bought.values():
        assert min(later - earlier for earlier, later in zip(times, times[5:], strict=False)) >= 200
        assert len(times) >= 20  # of the 30 that one shard would allow
    assert [shard.ledger.keyed_accounts for shard in shards] == [0, 0, 0]
    totals = status_of(shards[0], bank.reports, bank=bank).limit_totals["each"]
    assert (totals.accounts, totals.spent) == (0 if per else 1, 0)


@pytest.mark.parametrize(
    ("period", "start", "now", "expected"),
    [
        ("1w", "Sunday", "2027-03-04 12:00", ("2027-02-28 00:00", "2027-03-07 00:00")),
        ("1w", "fri 18:30", "2027-03-05 18:29", ("2027-02-26 18:30", "2027-03-05 18:30")),
        ("1d", "6:00", "2027-03-28 05:00", ("2027-03-27 06:00", "2027-03-28 06:00")),  # 23 hours
        ("1d", time(6), "2027-03-28 06:00", ("2027-03-28 06:00", "2027-03-29 06:00")),
        ("1h", "00:15", "2027-03-04 12:00", ("2027-03-04 11:15", "2027-03-04 12:15")),
        ("1mo", 15, "2027-01-14 23:59", ("2026-12-15 00:00", "2027-01-15 00:00")),
        ("1mo", "31st", "2027-03-01 00:00", ("2027-02-28 00:00", "2027-03-31 00:00")),
    ],
)
def test_a_period_begins_where_it_is_told_to(period, start, now, expected):
    def at(text):
        return datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("Europe/Paris")).timestamp()

    schedule = campaign(horizon=None, period=period, period_start=start).schedule
    assert calendar_of(schedule, "Europe/Paris").around(at(now)) == tuple(map(at, expected))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"period_start": "06:00"}, "period_start: needs a period"),
        ({"period": "1d", "period_start": "sunday"}, "a weekday needs a period of weeks"),
        ({"period": "1d", "period_start": 6}, 'write a time of day as in "06:00"'),
        *(({"period": "1mo", "period_start": each}, "is not a start") for each in (0, 32, "24:00", "noon", "", True)),
        ({"limit": TWO_EACH | {"period": "1d"}}, "remove it or period"),
        ({"limit": TWO_EACH | {"rolling": "1mo"}}, 'write days, as in "30d"'),
        ({"period": "1d", "limit": {"resource": "usd", "amount": 1, "period_start": 3}}, "limits.each.period_start"),
    ],
)
def test_a_start_or_a_length_that_cannot_be_meant_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        rolling(**fields)
