"""A rollout across partitions and workers."""

import http.client
import json
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from support.broker import free_port
from support.client import Client
from support.cluster import running
from support.http_api import call
from support.processes import eventually, satchel
from support.rollouts import means_in_history, trial, visits

CAMPAIGN = """
name = "{name}"
horizon = {horizon}
subject = "user"
explain = true
[rollout]
baseline = "large"
share = 0.25
baseline_spending = "capped"
[budgets]
usd = {budget}
[actions.small]
cost = {{ usd = 0.25 }}
[actions.large]
max_cost = {{ usd = 1 }}
"""
HORIZON, BUDGET = 4000, 1200


async def serve(cluster, first, reward):
    await cluster.send("contexts", visits(first, 600), shard=first % 3)
    await cluster.tick(8)
    decisions = [each for each in await cluster.events("decisions") if int(each["id"][1:]) >= first]
    await cluster.send("outcomes", [{"id": each["id"], "reward": reward(each), "final": True} for each in decisions])
    await cluster.tick(4)
    return Counter(each["group"] for each in decisions)


async def test_a_loss_on_all_shards_takes_them_all_back_and_that_outlasts_a_crash(tmp_path):
    async with running(tmp_path / "bus.db", trial(rollout={"max_loss": 0.05}), 3) as cluster:
        await cluster.tick(2)
        assert (await serve(cluster, 0, lambda each: 0.9 if each["group"] == "baseline" else 0.5))["satchel"] > 250
        before = cluster.metrics.campaign_status
        assert (before.share, "went_back" in before.stuck) == (0, True)
        for shard in range(3):
            await cluster.start(shard)
        assert await serve(cluster, 1000, lambda _: 1) == {"baseline": 600}
        assert cluster.metrics.campaign_status.rollout.went_back == before.rollout.went_back

        await cluster.send("control", [{"share": 0.5}])
        await cluster.tick()  # one batch on each shard
        assert [worker.shard.budget.split.share for worker in cluster.workers.values()] == [0.5] * 3
        await serve(cluster, 2000, lambda _: 1)
        status = cluster.metrics.campaign_status
        assert (status.share, status.stuck, status.lift["reward"].difference) == (0.5, {}, pytest.approx(0))


def post(urls, draw, path, body):
    while True:
        with suppress(OSError, http.client.HTTPException, json.JSONDecodeError):
            if (reply := call(draw.choice(urls), path, body)).status < 300:
                return reply.body
            assert reply.status == 503, reply
        time.sleep(0.05)


def play(urls, first, last):
    draw = random.Random(first)
    for start in range(first, last, 50):
        decisions = post(urls, draw, "/v1/decide", visits(start, 50, users=1500))
        bills = {"small": lambda: 0.25, "large": lambda: draw.randint(1, 8) / 8}
        outcomes = [
            {"id": each["id"], "reward": draw.randint(0, 1), "cost": {"usd": bills[each["action"]]()}, "final": True}
            for each in decisions
            if each["action"] != "none"
        ]
        post(urls, draw, "/v1/outcomes", outcomes)


@pytest.mark.kafka
@pytest.mark.timeout(900)
def test_through_kills_the_lift_is_that_of_the_history_and_no_group_passes_its_part(broker, name, start, tmp_path):
    (path := tmp_path / "campaign.toml").write_text(CAMPAIGN.format(name=name, horizon=HORIZON, budget=BUDGET))
    bus, addresses = ("--kafka", broker.address), [f"127.0.0.1:{free_port()}" for _ in range(2)]
    urls = [f"http://{each}" for each in addresses]

    def started(place):
        return start(path, *bus, "--partitions", 4, "--http", addresses[place])

    def status():
        return post(urls, random, "/v1/status", None)

    workers = [started(0).ready(), started(1).ready()]
    with ThreadPoolExecutor(1) as pool:
        for place, first in enumerate((0, HORIZON // 2)):
            playing = pool.submit(play, urls, first, first + HORIZON // 2)
            eventually(lambda first=first: status()["rounds"] > first + 200, 120)
            workers[place].kill()
            workers[place] = started(place).ready()
            playing.result()
            if not first:
                assert satchel("control", path, "share", "75%", *bus).returncode == 0
    eventually(lambda: sum(each["compared_rounds"] for each in status()["rollout"]["groups"].values()) > HORIZON / 2)
    eventually(lambda: status()["open_windows"] == 0 and status()["rounds"] == HORIZON)
    explained = [post([urls[user % 2]], random, "/v1/explain", {"features": {"user": user}}) for user in range(50)]
    assert {each["group"] for each in explained} == {"satchel", "baseline"}
    for worker in workers:
        worker.stop()

    stored = json.loads(satchel("status", path, *bus, "--json").stdout)
    with closing(Client(broker.address, name, 1, partitions=4)) as reader:
        history = [*map(json.loads, reader.read("history").values())]
    assert (stored["share"], stored["rounds"], len(history)) == (0.75, HORIZON, HORIZON)
    for quantity, lift in stored["lift"].items():
        assert (lift["satchel"], lift["baseline"]) == pytest.approx(means_in_history(history, quantity), rel=1e-9)
    groups = stored["rollout"]["groups"]
    assert sum(group["budgets"]["usd"] for group in groups.values()) == pytest.approx(BUDGET)
    for group, own in groups.items():
        spent = sum(each["outcome"]["cost"].get("usd", 0) for each in history if each["decision"]["group"] == group)
        assert 0.8 * own["budgets"]["usd"] < spent == own["spent"]["usd"] <= own["budgets"]["usd"]
