"""Each cause of being stuck is named once and clears again, and healthy campaigns that look alike raise none."""

import logging
import random
import re
import warnings

import pytest

from satchel import Agent
from satchel.cli.commands.status import _summary
from satchel.core.stuck import CAUSES, CLEAR_CHECKS, Episodes
from satchel.service.journal.recovery import stored_status
from satchel.service.telemetry.metrics import MetricsCollector
from support.campaigns import campaign, contexts
from support.cluster import running

FIXED, FREE = {"a": {"cost": {"usd": 1}}}, {"horizon": None, "budgets": {}, "actions": {"a": {}}}


def play(agent, rounds, outcome, delay=0, batch=250):
    """A batch a minute. `outcome` gives a round's fields, `delay` batches later. Returns the warnings' causes."""
    batches = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for first in range(start := agent.status().rounds, start + rounds, batch):
            now = 60 * first / batch
            batches.append([d.id for d in agent.decide(contexts(batch, first), now) if d.action != "none"])
            due = batches[-1 - delay] if len(batches) > delay else []
            agent.observe([{"id": each, **fields} for each in due if (fields := outcome(int(each[1:])))], now)
    assert {warning.category for warning in caught} <= {RuntimeWarning}
    return [re.sub(r"^learning is stuck \((\w+)\).*", r"\1", str(warning.message)) for warning in caught]


def paid(number):
    return {"reward": number % 3 / 2, "final": True}


def lost(number):
    return None


@pytest.mark.parametrize(
    ("fields", "outcome", "cause", "words"),
    [
        (
            {"actions": FIXED, "min_reward": -1},
            lambda n: {"reward": -1, "final": True},
            "nothing_worth_buying",
            "price",
        ),
        ({"actions": {"a": {"max_cost": {"usd": 100}}}, "window": "1d"}, lost, "actions_masked", "open rounds hold"),
        ({"actions": FIXED, "max_open": 5, "window": "1d"}, lost, "actions_masked", "max_open"),
        (
            {"actions": FIXED, "limits": {"users": {"resource": "usd", "per": "user", "amount": 5}}},
            paid,
            "actions_masked",
            "limits.users",
        ),
        ({"actions": {"a": {"max_cost": {"usd": 3000}}}}, paid, "bound_too_large", "'a' needs room for 3,000 usd"),
    ],
)
def test_an_unspent_budget_is_explained(fields, outcome, cause, words):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        agent = Agent(campaign(horizon=6000, budgets={"usd": 2000}, **fields))
    assert play(agent, 4000, outcome) == [cause]
    assert words in agent.status().stuck[cause]
    assert play(agent, 2000, outcome) == []
    assert agent.status().stuck == {}  # the horizon is reached


TWO = {"small": {"cost": {"usd": 0.01}}, "large": {"cost": {"usd": 1}}}
USERS = {"limits": {"users": {"resource": "usd", "per": "user", "amount": 2000}}, "budgets": {}}


def click(rate, **fields):
    return lambda number: {"reward": 1, **fields} if random.Random(number).random() < rate else None


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("fields", "outcome", "cause", "words"),
    [
        ({"actions": TWO, "must_act": True}, paid, "cheapest_only", "budgets.usd has spent"),
        (
            {"actions": TWO | {"large": {"max_cost": {"usd": 3000}}}, "must_act": True},
            paid,
            "bound_too_large",
            "'large' needs room for 3,000 usd",
        ),
        ({"window": 600}, click(0.3, cost={"usd": 1}, final=True), "actions_masked", "open rounds hold"),
        (USERS | {"window": 600}, click(0.3, cost={"usd": 1}, final=True), "actions_masked", "limits.users[''] has"),
        (USERS | {"actions": {"a": {"max_cost": {"usd": 3000}}}}, paid, "bound_too_large", "limits.users[''] has"),
    ],
)
def test_rounds_that_are_served_cheaply_or_only_partly_refused_are_explained_too(fields, outcome, cause, words):
    agent = Agent(campaign(**{"horizon": 8000, "budgets": {"usd": 2000}} | fields))
    causes = play(agent, 7750, outcome)  # no context names its user, which is told once some have been served
    assert causes == ["key_missing"] * ("limits" in fields and cause == "actions_masked") + [cause]
    assert words in agent.status().stuck[cause]


def test_an_outsized_bill_is_named_until_it_is_corrected():
    agent = Agent(campaign(**USERS, must_act=True))
    agent.decide(contexts(3, features={"user": "ana"}), 0)
    agent.observe([{"id": "r1", "cost": {"usd": 4001}, "final": True}], 0)
    with pytest.warns(RuntimeWarning, match=r"Round 'r1' was billed 4,000 usd more .* limits.users\['ana'\] has 2,000"):
        assert agent.decide(contexts(1, 3, features={"user": "ana"}), 0)[0].action == "none"
    agent.observe([{"id": "r1", "cost": {"usd": 0.4}, "replaces": True}], 0)
    assert agent.decide(contexts(1, 4, features={"user": "ana"}), 0)[0].action == "a"
    assert (agent.status().stuck, agent.status().spent) == ({}, {"usd": 0.4})


def test_resuming_says_what_the_pause_has_left_of_the_horizon():
    agent = Agent(campaign(actions=FIXED))
    agent.control({"paused": True})
    play(agent, 750, paid)
    with pytest.warns(RuntimeWarning, match="250 of 1,000 rounds are left"):
        agent.control({"paused": False})
    play(agent, 500, paid)
    assert "750 of the horizon's 1,000 rounds came during a pause" in agent.status().stuck["horizon_paused_away"]


def test_late_rewards_are_told_once_an_episode_and_survive_a_save(tmp_path):
    agent = Agent(campaign(**FREE, window=90))
    assert play(agent, 2000, paid, delay=2) == ["rewards_late"]
    agent.save(tmp_path)
    assert Agent.load(tmp_path).status().stuck == agent.status().stuck != {}
    assert play(agent, 3500, paid) == []
    assert agent.status().stuck == {}
    assert play(agent, 2000, paid, delay=2) == ["rewards_late"]


def test_one_slow_action_is_named_although_the_others_rewards_come_in_time():
    agent = Agent(campaign(**FREE | {"actions": {"quick": {}, "slow": {}}}, window=30), seed=1)
    slow = [d.id for d in agent.decide(contexts(40, 0, actions=["slow"]), 0)]
    agent.observe([{"id": each, "reward": 1} for each in slow], 60)
    agent.observe([{"id": d.id, "reward": 1} for d in agent.decide(contexts(40, 40, actions=["quick"]), 60)], 61)
    assert "In the 40 rounds that took 'slow', 40 rewards came after" in agent.status().stuck["rewards_late"]


def test_outcomes_under_other_ids_are_told_within_a_window():
    agent = Agent(campaign(**FREE, window=30))
    agent.observe([{"id": f"order-{d.id}", "reward": 1} for d in agent.decide(contexts(60), 0)], 0)
    agent.observe([], 31)
    assert "matched no decision" in agent.status().stuck["no_rewards"]


@pytest.mark.parametrize(("earlier", "rounds"), [(0, 6000), (500, 2000)])
def test_rewards_that_never_come_or_have_stopped(earlier, rounds):
    agent = Agent(campaign(**FREE, window=30))
    assert play(agent, earlier, paid) == []
    assert play(agent, rounds, lambda n: {"final": True}) == ["no_rewards"]
    play(agent, 500, paid)
    assert agent.status().stuck == {}


def test_lost_outcomes_under_a_long_window_hold_the_learner_back_until_it_ends():
    agent = Agent(campaign(**FREE, window="1h"))
    assert play(agent, 3000, lambda n: paid(n) if n % 10 else None) == ["no_new_policy"]
    assert "window of 3600 s" in agent.status().stuck["no_new_policy"]
    agent.observe([], now=10_000)
    assert agent.status().stuck == {}


def test_rounds_that_only_wait_are_told_by_half_of_the_horizon():
    agent = Agent(campaign(**FREE | {"horizon": 4000}, window="1d"))
    assert play(agent, 2000, lambda n: {"reward": 1}) == []
    assert play(agent, 1000, lambda n: {"reward": 1}) == ["no_new_policy"]


@pytest.mark.parametrize(
    ("fields", "outcome", "delay", "batch"),
    [
        (FREE | {"window": 200}, click(0.002), 1, 1000),
        (FREE | {"window": 30}, click(0.01, final=True), 0, 6000),  # the rest expire in one clump
        (FREE | {"window": 30, "default_reward": 1}, lost, 0, 1000),
        (FREE | {"window": "1h"}, paid, 4, 1000),
        ({"budgets": {"usd": 200}, "actions": FIXED}, paid, 0, 250),
        ({"budgets": {"usd": 4}, "actions": FIXED}, paid, 0, 250),
        ({"budgets": {"usd": 1e9}, "actions": FIXED}, paid, 0, 1000),
        ({"budgets": {"usd": 200, "gpu": 1e6}, "actions": {"a": {"cost": {"usd": 1, "gpu": 1}}}}, paid, 0, 250),
        ({"actions": FIXED, "limits": {"all": {"resource": "usd", "amount": 300}}}, paid, 0, 250),
    ],
    ids=[
        "rare clicks",
        "batches",
        "default",
        "slow",
        "tight",
        "four purchases",
        "slack",
        "one of two binds",
        "a limit paces",
    ],
)
def test_a_healthy_campaign_is_left_alone(fields, outcome, delay, batch):
    agent = Agent(campaign(**{"horizon": 20_000} | fields))
    assert play(agent, 18_000, outcome, delay, batch) == []
    assert agent.status().stuck == {}


def test_a_cause_that_comes_and_goes_is_one_episode():
    episodes = Episodes()
    told = [episodes.note(causes) for causes in [{"x": ""}, {}, {"x": ""}, *[{}] * CLEAR_CHECKS]]
    assert told == [(["x"], []), *[([], [])] * (CLEAR_CHECKS + 1), ([], ["x"])]


def gauge(cluster):
    [family] = [each for each in MetricsCollector(cluster.metrics).collect() if each.name == "satchel_stuck"]
    assert tuple(sample.labels["cause"] for sample in family.samples) == CAUSES
    return [sample.labels["cause"] for sample in family.samples if sample.value]


async def test_contexts_have_stopped_once_every_shard_is_silent_for_longer_than_usual(tmp_path, caplog):
    async def after(seconds, *shards):
        cluster.now += seconds
        for shard in shards:
            await cluster.ask(shard, 1)
        await cluster.tick(3)
        return gauge(cluster)

    caplog.set_level(logging.INFO, "satchel")
    async with running(tmp_path / "bus.db", campaign(**FREE), 2) as cluster:
        assert await after(0, 0, 1) == await after(1000) == await after(0, 0, 1) == []
        assert await after(4000) == await after(0, 1) == await after(2000) == []
        await cluster.start(0)
        assert await after(4000) == await after(60) == ["no_contexts"]
        _, status = await stored_status(cluster.bus, cluster.campaign, 2, cluster.now)
        assert re.match(r"Stuck \(no_contexts\): No new context has been decided for 6,0\d\d s", _summary(status)[1])
        await cluster.send("control", [{"paused": True}])
        assert await after(0) == []
        await cluster.send("control", [{"paused": False}])
        for _ in range(CLEAR_CHECKS + 1):  # the first check comes before the other shard's report
            assert await after(60, 1) == []
    told = [(record.message, record.cause) for record in caplog.records if "stuck" in record.message]
    assert told == [("learning is stuck", "no_contexts"), ("learning is no longer stuck", "no_contexts")]


async def test_the_shards_counts_add_up_and_outlast_a_restart(tmp_path):
    async with running(tmp_path / "bus.db", campaign(**FREE, window=30), 2) as cluster:
        ids = [await cluster.ask(shard, 600) for shard in (0, 1)]
        await cluster.tick(3)
        cluster.now += 60
        await cluster.tick(4)
        assert gauge(cluster) == []  # the learner is given time
        for shard in (0, 1):
            await cluster.send("outcomes", [{"id": each, "reward": 1} for each in ids[shard][:30]], shard)
        cluster.now += 600
        await cluster.tick(3)
        await cluster.workers[1].checkpoint()
        for shard in (0, 1):
            await cluster.start(shard)
        assert gauge(cluster) == ["rewards_late", "no_new_policy"]
        assert "The last 60 rewards" in cluster.metrics.campaign_status.stuck["rewards_late"]
