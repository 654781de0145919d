"""Subjects and episodes on four shards of the embedded bus, stepped in turn on a simulated clock."""

import json
import random
from collections import Counter
from contextlib import AsyncExitStack

import pytest

from satchel import Campaign
from satchel.bus.base import BusRefusalError, Partition
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.journal.recovery import stored_status
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState

SHARDS = 4
CAP = {"resource": "vouchers", "per": "customer", "amount": 2}
PROMO = {"name": "promo", "period": "1mo", "must_act": True, "window": 60, "limits": {"cap": CAP}}
PROMO |= {"actions": {"off5": {"cost": {"vouchers": 1}}}}


class Cluster:
    def __init__(self, bus, stack):
        self.bus, self.stack, self.now, self.workers, self.draw = bus, stack, 1.8e9, {}, random.Random(1)

    async def start(self, shards=range(SHARDS), **fields):
        self.campaign = Campaign.model_validate(PROMO | fields)
        await ensure_topics(self.bus, self.campaign, SHARDS)
        for shard in shards:
            place = MetricsState(self.campaign), shard, SHARDS, lambda: self.now
            runner = start_runner(self.bus, Assignment(self.campaign, Settings.model_construct(), *place))
            self.workers[shard] = await self.stack.enter_async_context(runner)

    async def settle(self, seconds=0, steps=6):
        self.now += seconds
        for _ in range(steps):
            self.now += 0.25
            for worker in self.workers.values():
                await worker.step(wait=False)

    async def send(self, topic, events):
        for event in events:
            partition = Partition(f"promo.{topic}" if topic.islower() else topic, self.draw.randrange(SHARDS))
            await self.bus.send(partition, [(None, json.dumps(event).encode())])
        await self.settle()

    async def visits(self, name, customers):
        await self.send("contexts", [{"id": f"{name}{n}", "features": {"customer": n}} for n in customers])
        return [each for each in await self.read("decisions") if each["id"].startswith(name)]

    async def read(self, topic):
        partitions = [Partition(f"promo.{topic}", shard) for shard in range(SHARDS)]
        return [json.loads(record.value) for each in partitions for record in await read_all(self.bus, each)]

    async def status(self):
        return (await stored_status(self.bus, self.campaign, SHARDS, self.now))[1]


@pytest.fixture
async def cluster(tmp_path):
    async with AsyncExitStack() as stack:
        bus = await SqliteBus.connect(tmp_path / "bus.db")
        stack.push_async_callback(bus.close)
        yield Cluster(bus, stack)


def vouchers(decisions):
    return Counter(int(each["id"][1:]) for each in decisions if each["action"] == "off5")


@pytest.mark.parametrize("cap", [CAP, CAP | {"rolling": "30d"}])
async def test_a_cap_of_two_is_exact_also_after_its_subject_is_forgotten(cluster, cap):
    await cluster.start(subject="customer", limits={"cap": cap})
    decisions = await cluster.visits("a", range(20))
    await cluster.bus.send(Partition("promo.control", 0), [(None, b'{"forget": {"subject": 3}}')])
    await cluster.settle()
    decisions += await cluster.visits("b", range(20)) + await cluster.visits("c", range(20))
    assert vouchers(decisions) == dict.fromkeys(range(20), 2)
    assert {each["reason"] for each in decisions[-20:]} == {"budget_exhausted"}


async def test_without_a_subject_a_refusal_names_the_split_and_the_status_its_cure(cluster):
    await cluster.start()
    assert {each["reason"] for each in await cluster.visits("a", range(20))} == {"account_split"}
    assert 'set subject = "customer"' in (await cluster.status()).stuck["account_split"]


@pytest.mark.parametrize("cap", [CAP, CAP | {"rolling": "1d"}])
async def test_adding_a_subject_worker_by_worker_loses_nothing(cluster, cap):
    limits = {"cap": cap | {"amount": 4}}
    await cluster.start(limits=limits)
    decisions = await cluster.visits("a", range(12))
    for shard, name in zip((2, 0, 3, 1), "bcde", strict=True):
        await cluster.start([shard], limits=limits, subject="customer")
        decisions += await cluster.visits(name, range(shard, 12, 2))
    await cluster.visits("a", range(12))
    await cluster.send("outcomes", [{"id": each["id"], "reward": 1} for each in decisions if each["action"] == "off5"])
    status = await cluster.status()
    assert (status.reward, status.repeated_contexts) == (vouchers(decisions).total(), 12)
    await cluster.send("outcomes", [{"id": "a0", "cancelled": True}])
    for name in "fghij":
        decisions += await cluster.visits(name, range(13))
    assert vouchers(decisions) == dict.fromkeys(range(13), 4) | {0: 5}
    await cluster.settle(32 * 86_400)
    again = [each for name in "klmno" for each in await cluster.visits(name, range(12))]
    assert vouchers(again) == dict.fromkeys(range(12), 4)


async def test_the_subject_stays_while_a_limit_goes_by_it(cluster):
    await cluster.start(subject="customer")
    with pytest.raises(BusRefusalError, match=r"subject: cannot change .* rename that limit"):
        await cluster.start([0])
    await cluster.start([0], limits={"anew": CAP})


async def test_an_id_leads_to_its_round_whatever_its_repeats_say_of_the_subject(cluster):
    await cluster.start(subject="customer")
    await cluster.send("outcomes", [{"id": f"a{n}", "reward": 0.25} for n in range(20)])  # ahead of their contexts
    await cluster.visits("a", range(20))
    await cluster.start(subject="customer")
    repeats = [{"id": f"a{n}", "features": {"customer": n + 100} if n % 2 else {}} for n in range(20)]
    await cluster.send("contexts", repeats)
    await cluster.send("outcomes", [{"id": f"a{n}", "reward": 0.5} for n in range(21)])
    await cluster.settle(61, steps=10)
    history = await cluster.read("history")
    assert sorted((each["id"], each["subject"], each["outcome"]["reward"]) for each in history) == sorted(
        (f"a{n}", str(n), 0.75) for n in range(20)
    )
    assert [json.loads(each["value"])["id"] for each in await cluster.read("dead-letters")] == ["a20"]


@pytest.mark.parametrize("subject", ["customer", None])
async def test_outcomes_from_a_source_reach_their_subjects_and_episodes(cluster, subject):
    source = {"topic": "Ratings", "into": "outcomes", "episode": "chat", "reward": "score", "replaces": True}
    source |= {"start": "oldest"} | ({"subject": "who", "time": "at"} if subject else {})
    await ensure_topics(cluster.bus, Campaign.model_validate(PROMO | {"topics": {"outcomes": "Ratings"}}), SHARDS)
    await cluster.start(
        subject=subject,
        episode="talk",
        episode_gap=60,
        limits={},
        sources={"ratings": source},
        actions={"a": {}, "b": {}},
    )
    turns = [
        {"id": f"{n}-{turn}", "features": {"customer": n, "talk": f"t{n}"}} for turn in range(3) for n in range(12)
    ]
    await cluster.send("contexts", turns)
    await cluster.send("Ratings", [{"chat": f"t{n}", "score": n / 16} for n in range(12)] * 2)
    await cluster.send("Ratings", [{"who": n, "at": cluster.now * 1000, "score": 1} for n in range(12) if subject])
    await cluster.settle(61, steps=10)
    history = await cluster.read("history")
    wholes = {each["episode"]["key"]: each["episode"]["whole"] for each in history if "whole" in each["episode"]}
    assert {key: (own["rounds"], own["reward"]) for key, own in wholes.items()} == {
        f"t{n}": (3, n / 16 + bool(subject)) for n in range(12)
    }
    assert len({(each["episode"]["key"], each["decision"]["action"], each["shard"]) for each in history}) == 12
    assert len({each["shard"] for each in history}) > 1


async def test_a_reward_that_was_too_late_to_revise_stays_so_after_a_restart(cluster):
    await cluster.start(subject="customer", revise_within=100)
    await cluster.visits("a", range(8))
    await cluster.settle(61, steps=10)
    await cluster.settle(40, steps=10)  # nothing happens here, so nothing is journalled
    await cluster.send("outcomes", [{"subject": n, "reward": 1} for n in range(8)])
    status = await cluster.status()
    assert (status.reward, status.unattributed_outcomes) == (0, 8)
