"""Several `satchel run` processes on one campaign of eight partitions."""

import json
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import satchel as library
from support.auditor import TOPICS, audit
from support.client import Client
from support.processes import eventually, satchel

CAMPAIGN_WIDE_SERIES = {
    "satchel_budget_limit",
    "satchel_budget_burn_ratio",
    "satchel_resource_price",
    "satchel_regret_estimate",
}


def wait_until_balanced(workers, shards):
    def settled():
        held = [worker.metric("satchel_shards") for worker in workers]
        return sum(held) == shards and max(held) - min(held) <= 1

    eventually(settled)


def learners(workers):
    return [worker for worker in workers if {sample.name for sample in worker.samples()} & CAMPAIGN_WIDE_SERIES]


@pytest.mark.timeout(400)
def test_the_books_hold_while_workers_join_leave_and_are_killed(broker, name, start, tmp_path):
    def goes_on():
        wait_until_balanced(workers, 8)
        seen, policy = len(client.decisions), max((decision["policy"] for decision in client.decisions), default=0)
        eventually(lambda: len(client.decisions) > seen + 50 and client.decisions[-1]["policy"] > policy)

    client = Client(broker.address, name, 20_000, identified=1, partitions=8)
    campaign, flags = client.write_campaign(tmp_path), ("--kafka", broker.address)
    with closing(client), ThreadPoolExecutor(1) as pool:
        workers = [start(campaign, *flags, "--partitions", 8).ready()]
        load = pool.submit(client.send_until_stopped, 100)
        try:
            workers += [start(campaign, *flags), start(campaign, *flags)]
            goes_on()
            [learner] = learners(workers)
            workers.remove(learner)
            learner.kill()
            goes_on()
            workers.append(start(campaign, *flags))
            workers.pop(0).stop()
            goes_on()
        finally:
            client.should_stop = True
        load.result()
        client.send_remaining_outcomes()

        def summed(series):
            return sum(worker.metric(f"satchel_{series}") for worker in workers)

        eventually(lambda: summed("repeated_outcomes_total") == client.repeats and summed("open_windows") == 0)
        assert summed("decisions_total") == len(client.sides)
        assert summed("budget_spent") == pytest.approx(float(client.billed), abs=1e-9)
        assert (summed("reward_earned"), summed("learner_up"), len(learners(workers))) == (client.earned, 1, 1)
        for worker in workers:
            worker.stop()
        topics = {topic: client.read(topic.replace("_", "-")) for topic in TOPICS}

    status = json.loads(satchel("status", campaign, *flags, "--json").stdout)
    audit(tomllib.loads(campaign.read_text()), topics, status)
    assert (status["spent"]["usd"], status["reward"]) == (float(client.billed), client.earned)
    assert satchel("record", campaign, tmp_path / "run.satchel", *flags).returncode == 0
    replayed = library.replay(campaign, tmp_path / "run.satchel")
    assert (replayed.first_difference, replayed.status.rounds) == (None, len(client.sides))


@pytest.mark.timeout(400)
def test_no_tenant_passes_its_cap_through_kill_9_and_one_that_asks_for_twice_it_gets_most(
    broker, name, start, tmp_path
):
    client = Client(broker.address, name, 6000, identified=1, partitions=4)
    client.budget, client.tenants = 1000, ("acme", "bolt", "acme", "core")
    caps = {"acme": 15, "bolt": 7.5, "core": 2}  # a round costs 0.01, so they ask for 30, 15 and 15
    campaign, flags = client.write_campaign(tmp_path), ("--kafka", broker.address)
    limit = 'resource = "usd"\nper = "tenant"\namount = 2\namounts = { acme = 15, bolt = 7.5 }\n'
    campaign.write_text(f"{campaign.read_text()}[limits.tenants]\n{limit}")
    with closing(client), ThreadPoolExecutor(1) as pool:
        workers = [start(campaign, *flags, "--partitions", 4).ready(), start(campaign, *flags)]
        wait_until_balanced(workers, 4)
        load = pool.submit(client.send, client.rounds, 300)
        for decided, holds_the_bank in ((1500, True), (4000, False)):
            eventually(lambda decided=decided: len(client.decisions) > decided or load.done())
            wait_until_balanced(workers, 4)
            victim = next(each for each in workers if bool(learners([each])) == holds_the_bank)
            victim.kill()
            workers[workers.index(victim)] = start(campaign, *flags)
        load.result()
        client.send_remaining_outcomes()
        wait_until_balanced(workers, 4)
        for series, expected in (("satchel_repeated_outcomes_total", client.repeats), ("satchel_open_windows", 0)):
            eventually(lambda series=series, total=expected: sum(each.metric(series) for each in workers) == total)
        for worker in workers:
            worker.stop()
        topics = {topic: client.read(topic.replace("_", "-")) for topic in TOPICS}

    status = json.loads(satchel("status", campaign, *flags, "--json").stdout)
    audit(tomllib.loads(campaign.read_text()), topics, status)
    used = {account["key"]: account["spent"] / caps[account["key"]] for account in status["limits"]}
    assert used.keys() == caps.keys()
    assert all(0.85 <= share <= 1 for share in used.values()), used


def test_workers_share_the_embedded_bus_and_the_commands_reach_every_partition(start, tmp_path):
    campaign, flags = tmp_path / "shop.toml", ("--bus", tmp_path / "bus.db")
    satchel("init", campaign)
    workers = [start(campaign, *flags, "--partitions", 4) for _ in range(2)]
    wait_until_balanced(workers, 4)
    satchel("send", campaign, "contexts", *flags, stdin="\n".join(f'{{"id": {n}}}' for n in range(100)).encode())
    eventually(lambda: sum(worker.metric("satchel_decisions_total") for worker in workers) == 100)
    assert all(worker.metric("satchel_decisions_total") for worker in workers)
    workers.pop().kill()
    eventually(lambda: workers[0].metric("satchel_decisions_total") == 100)
    decisions = satchel("tail", campaign, *flags).stdout.splitlines()
    assert sorted(int(json.loads(line)["id"]) for line in decisions) == list(range(100))
    assert len(satchel("tail", campaign, *flags, "-n", 7).stdout.splitlines()) == 7
