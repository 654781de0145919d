"""What an earlier release stored opens whole, and carries on."""

import json
import shutil
import sqlite3
from contextlib import closing
from itertools import product
from pathlib import Path

import pytest

from satchel import Agent, Campaign, replay
from satchel.bus.base import BusRefusalError
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.contract.events import HistoryEvent
from satchel.core.sharding.messages import ShardMessage
from satchel.core.status import status_of
from satchel.offline.recording import append, journal_items
from satchel.service.config.topics import ShardPartitions
from satchel.service.journal.recovery import recover, stored_status
from satchel.storage.envelope import FORMAT_VERSION
from satchel.storage.history import parse_history
from satchel.storage.packing import unpack
from support.auditor import TOPICS, audit
from support.campaigns import campaign
from support.cluster import running

VERSIONS = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def sample(version, name):
    folder = Path(__file__).with_name(f"v{version}")
    return folder / name, json.loads((folder / "expected.json").read_text())[name]


def assert_same(status, expected):
    assert expected["policy"] > 0
    assert expected["open_windows"] > 0
    found = status.model_dump()
    if "rewards_on_none" not in expected.get("stuck", ()):  # some samples have such rewards, and predate the cause
        found["stuck"].pop("rewards_on_none", None)
    for field, value in expected.items():
        is_measured = isinstance(value, float | dict) and field != "limit_totals"
        assert found[field] == (pytest.approx(value) if is_measured else value), field


@pytest.mark.filterwarnings("ignore:.*only barrier can pace", "ignore:dropped contexts")
@pytest.mark.parametrize(
    ("version", "kind"),
    [
        *product(range(1, FORMAT_VERSION + 1), ["barrier", "descent", "paper", "renewing"]),
        *product(range(2, FORMAT_VERSION + 1), ["open"]),
    ],
)
def test_a_saved_agent(version, kind):
    path, expected = sample(version, f"{kind}.agent")
    agent = Agent.load(path)
    assert_same(agent.status(), expected)
    decisions = agent.decide([{"id": f"new-{n}", "features": {"x": n / 400}} for n in range(400)], now=4)
    agent.observe([{"id": d.id, "reward": 1, "final": True} for d in decisions if d.action != "none"], now=4)
    agent.observe([], now=5 + agent.campaign.window)  # the learner waits for the rounds that the sample left open
    assert agent.status().open_windows == 0
    assert agent.status().policy > expected["policy"]


@VERSIONS
async def test_a_bus_with_its_journal_and_history(version, tmp_path):
    path, expected = sample(version, "bus.sqlite")
    bus, topics = (
        await SqliteBus.connect(Path(shutil.copy(path, tmp_path))),
        ShardPartitions(campaign(name="frozen"), 0),
    )
    shard = (await recover(bus, topics)).shard
    assert_same(status_of(shard), expected)
    history = [record.value for record in await read_all(bus, topics.history)]
    items = [packed async for packed in journal_items(bus, [topics.journal], False)]
    await bus.close()
    with (tmp_path / "recording").open("wb") as file:
        for packed in items:
            append(file, packed)
    assert_same(replay(shard.campaign, tmp_path / "recording").recorded_status, expected)
    assert len(history) == expected["rounds"] - expected["open_windows"]
    assert [HistoryEvent.model_validate_json(event).turn for event in history] == [
        parse_history(e).turn for e in history
    ]


async def stored(path, shards, name, now):
    bus = await SqliteBus.connect(path)
    try:
        return await stored_status(bus, campaign(name=name), shards, now)
    finally:
        await bus.close()


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
async def test_a_bus_of_two_partitions_with_limits(version, tmp_path):
    path, expected = sample(version, "shards.sqlite")
    path = Path(shutil.copy(path, tmp_path))
    served, status = await stored(path, 2, "frozen", 20)
    assert_same(status, expected)
    assert expected["cancelled"] > 0
    async with running(path, served, 2, now=20) as cluster:
        await cluster.tick(3)
        assert cluster.metrics.status.rounds == 60 > expected["rounds"]
        assert [worker.shard.ledger.limits["tenants"].amounts.of("1") for worker in cluster.workers.values()] == [
            202
        ] * 2
        assert await cluster.events("dead_letters") == []


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
async def test_a_bus_with_sources_and_questions(version, tmp_path):
    path, expected = sample(version, "sources.sqlite")
    path = Path(shutil.copy(path, tmp_path))
    served, status = await stored(path, 2, "frozen", 20)
    assert_same(status, expected)
    async with running(path, served, 2, now=20) as cluster:
        await cluster.tick(3)
        assert cluster.metrics.status.rounds == 33 > expected["rounds"]
        assert cluster.metrics.status.reward == 30 > expected["reward"]
        messages = [unpack(value, ShardMessage) for value in (await cluster.values("inbox")).values()]
        answers = [json.loads(answer.value) for message in messages for answer in message.answers]
        _, *decided = (each for each in await cluster.events("decisions") if each["id"].startswith("q"))
        assert (answers, len(answers)) == (decided, 2)  # a checkpoint has trimmed the first


async def test_the_partitions_of_version_1_carry_on_and_pass_the_audit(tmp_path):
    """The workers were killed with rounds open and billed in part, and with events and a grant unread in an inbox."""
    folder = Path(__file__).with_name("v1-shards")
    path, run = Path(shutil.copy(folder / "bus.sqlite", tmp_path)), json.loads((folder / "run.json").read_text())
    _, status = await stored(path, run["shards"], "sim", run["now"])
    assert_same(status, run["status"])
    async with running(path, Campaign.model_validate(run["campaign"]), run["shards"], run["now"]) as cluster:
        await cluster.send("control", [{"paused": False}])
        await cluster.send("outcomes", run["unsent_outcomes"])
        for _ in range(4):
            await cluster.ask(1, 10)
            await cluster.tick(4)
            cluster.now += 20
        cluster.now += 100
        await cluster.tick(4)
        assert any(
            each["id"].startswith("n") and each["action"] != "none" for each in await cluster.events("decisions")
        )
        topics = {role: await cluster.values(role) for role in TOPICS}
        audit(run["campaign"], topics, cluster.metrics.status.model_dump(), on_time=lambda *_: False)


async def test_a_bus_from_a_newer_release_is_refused(tmp_path):
    path = Path(shutil.copy(sample(1, "bus.sqlite")[0], tmp_path))
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(BusRefusalError, match="newer Satchel"):
        await SqliteBus.connect(path)
