"""Open actions, prose, must_act and unknown rewards through `satchel run`, and candidates that are refused."""

import json
import random
import tomllib

import pytest

import satchel as library
from satchel.bus.base import Partition
from satchel.bus.reading import read_all
from satchel.service.config.settings import Settings
from satchel.service.config.topics import open_bus
from support.auditor import TOPICS, audit
from support.campaigns import campaign
from support.cluster import running
from support.processes import eventually, satchel

CAMPAIGN = """
name = "{name}"
horizon = 2000
open_actions = true
must_act = true
default_reward = "unknown"
[budgets]
usd = 20
[limits.advertisers]
resource = "usd"
per = "advertiser"
amount = 10
amounts = {{ firm0 = 0.2 }}
[actions.house]
"""
STEPS, BATCH = 12, 80
WORDS = {"boots": ["hiking", "trail", "mud", "登山"], "books": ["novel", "author", "poem", "小说"]}


def ask(number):
    """Only the prose tells which kind of item is wanted. One item of each kind is offered, and the house ad."""
    draw = random.Random(number)
    wanted = draw.choice(list(WORDS))
    words = draw.choices(WORDS[wanted], k=4) + draw.choices(["please", "find", "me", "some", "good", "new"], k=6)
    items = [
        {
            "id": f"{kind}-{draw.randrange(10**6)}",
            "features": {"kind": kind, "advertiser": f"firm{draw.randrange(5)}"},
            "max_cost": {"usd": 0.01},
        }
        for kind in draw.sample(list(WORDS), 2)
    ]
    return wanted, {"id": f"r{number}", "features": {"query": " ".join(words)}, "actions": ["house", *items]}


def is_right(decision):
    return decision["action"].startswith(ask(int(decision["id"][1:]))[0])


def outcome(decision):
    """Every second round is rated."""
    event = {"id": decision["id"], "outcome_id": "bill", "final": True}
    event |= {} if decision["action"] == "house" else {"cost": {"usd": 0.006}}
    return event | ({"reward": int(is_right(decision))} if int(decision["id"][1:]) % 2 else {})


@pytest.mark.timeout(300)
@pytest.mark.parametrize("kind", ["bus", "kafka"])
async def test_a_run_learns_passes_the_audit_and_replays_even_after_kill_9(kind, request, name, start, tmp_path):
    where = request.getfixturevalue("broker").address if kind == "kafka" else tmp_path / "bus.db"
    path, flags = tmp_path / "campaign.toml", (f"--{kind}", where)
    path.write_text(CAMPAIGN.format(name=name))
    worker = start(path, *flags, "--partitions", 2).ready()

    async def send(role, events):
        for number in range(2):  # regardless of their ids, so that half are forwarded
            await bus.send(
                Partition(f"{name}.{role}", number), [(None, json.dumps(e).encode()) for e in events[number::2]]
            )

    async def read(role):
        partitions = [Partition(f"{name}.{role.replace('_', '-')}", n) for n in range(1 if role == "control" else 2)]
        return {(each.number, r.offset): r.value for each in partitions for r in await read_all(bus, each)}

    async with open_bus(Settings(**{kind: where})) as bus:
        for first in range(0, STEPS * BATCH, BATCH):
            await send("contexts", [ask(number)[1] for number in range(first, first + BATCH)])
            if kind == "kafka" and first == STEPS // 2 * BATCH:
                worker.kill()
                worker = start(path, *flags).ready()
            eventually(lambda worker=worker, sent=first + BATCH: decided(worker) == sent)
            fresh = [
                each for each in map(json.loads, (await read("decisions")).values()) if int(each["id"][1:]) >= first
            ]
            await send("outcomes", list(map(outcome, fresh)))
            eventually(lambda worker=worker, first=first: learned_from(worker) > first)
        eventually(lambda: worker.metric("satchel_open_windows") == 0)
        worker.stop()
        topics = {role: await read(role) for role in TOPICS}

    status = json.loads(satchel("status", path, *flags, "--json").stdout)
    audit(tomllib.loads(path.read_text()), topics, status)
    assert (status["unrated"], status["decisions"]["none"]) == (STEPS * BATCH / 2, 0)
    assert sum(map(is_right, fresh)) > 0.65 * BATCH  # one that ignores the prose gets half
    assert satchel("record", path, tmp_path / "run.satchel", *flags).returncode == 0
    replayed = library.replay(path, tmp_path / "run.satchel")
    assert (replayed.first_difference, replayed.status.rounds) == (None, STEPS * BATCH)


def learned_from(worker):
    return max((line["rounds"] for line in worker.logs("solved")), default=0)


def decided(worker):
    return sum(sample.value for sample in worker.samples() if sample.name == "satchel_decisions_total")


BAD_CANDIDATES = [
    ([{"id": "a", "max_cots": {"usd": 1}}], "unknown field 'max_cots'; did you mean 'max_cost'?"),
    ([{"id": "a", "max_cost": {"eur": 1}}], "'a': unknown resource 'eur'"),
    ([{"id": "a"}, "a"], "'a' is listed twice"),
    ([{"id": "a", "max_cost": {"usd": -1}}], "max_cost.usd: should be greater than or equal to 0"),
    ([{"features": {}}], "id: is missing"),
]
BAD_BY_KIND = {
    False: [([{"id": "ad7"}], "unknown action 'ad7'")],
    True: [
        ([{"id": f"ad{number}"} for number in range(1001)], "there are 1,001, and the limit is 1,000"),
        ([{"id": ""}], "should have 1 to 200 characters"),
        ([{"id": "x" * 201}], "should have 1 to 200 characters"),
        ([{"id": "(open)"}], "rename it"),
    ],
}


@pytest.mark.parametrize("is_open", [False, True])
async def test_a_bad_candidate_makes_a_dead_letter_and_the_rest_of_its_batch_is_decided(is_open, tmp_path):
    offers, causes = zip(*BAD_CANDIDATES, *BAD_BY_KIND[is_open], strict=True)
    bad = [{"id": f"bad{number}", "actions": offer} for number, offer in enumerate(offers)]
    good = [{"id": f"good{number}", "actions": [{"id": "a"}]} for number in range(len(bad))]
    async with running(tmp_path / "bus.db", campaign(open_actions=is_open), 2) as cluster:
        await cluster.send("contexts", [event for pair in zip(bad, good, strict=True) for event in pair])
        await cluster.tick(2)
        decisions, letters = await cluster.events("decisions"), await cluster.events("dead_letters")
    assert sorted(decision["id"] for decision in decisions) == [event["id"] for event in good]
    letters.sort(key=lambda letter: letter["offset"])
    for event, cause, letter in zip(bad, causes, letters, strict=True):
        assert json.loads(letter["value"]) == event
        assert letter["cause"].startswith("actions")
        assert cause in letter["cause"]
        with pytest.raises(ValueError, match=rf"context 1 \(id '{event['id']}'\): actions"):
            library.Agent(cluster.campaign).decide([good[0], event])
