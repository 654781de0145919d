"""Forgetting and retention in the service."""

import itertools
import json
import sqlite3
import time
from contextlib import AsyncExitStack, closing

import pytest
from confluent_kafka.admin import AdminClient, ConfigResource

from satchel import Campaign
from satchel.bus.base import Partition
from satchel.bus.sqlite import SqliteBus
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from support.erasure import NOTE, USER, context, traces
from support.processes import eventually, satchel

CAMPAIGN = """
name = "{name}"
subject = "user"
episode = "chat"
episode_gap = "2s"
window = "2s"
must_act = true
horizon = 100_000
explain = true
{keys}
[limits.each]
resource = "usd"
per = "user"
amount = 50
[actions]
a = {{ cost = {{ usd = 1 }} }}
b = {{ cost = {{ usd = 1 }} }}
"""


def write_campaign(folder, name="shop", keys=""):
    (path := folder / "campaign.toml").write_text(CAMPAIGN.format(name=name, keys=keys))
    return path


class Run:
    def __init__(self, campaign, *bus):
        self.campaign, self.bus = campaign, bus

    def command(self, name, *arguments, **options):
        process = satchel(name, self.campaign, *arguments, *self.bus, **options)
        assert process.returncode == 0, process.stderr
        return process.stdout

    def send(self, topic, events):
        self.command("send", topic, stdin="\n".join(map(json.dumps, events)).encode())

    def tail(self, topic):
        return [json.loads(line) for line in self.command("tail", topic).splitlines()]

    def play(self, numbers):
        self.send("contexts", map(context, numbers))
        eventually(lambda: len(self.tail("decisions")) == numbers.stop)
        subjects = {f"r{number}": context(number)["features"]["user"] for number in numbers}
        self.send(
            "outcomes", [{"id": key, "subject": own, "reward": 1, "final": True} for key, own in subjects.items()]
        )
        eventually(lambda: sum("amendment" not in event for event in self.tail("history")) == numbers.stop)


def test_two_workers_erase_a_subject_everywhere_through_a_kill_and_its_cap_still_binds(start, tmp_path):
    (data := tmp_path / "data").mkdir()
    run = Run(write_campaign(tmp_path), "--bus", data / "bus.db")
    flags = run.campaign, *run.bus, "--partitions", 4, "--state-dir", (state := tmp_path / "state")
    first = start(*flags).ready()
    run.play(range(300))
    with closing(sqlite3.connect(run.bus[1])) as db, db:  # a record that only a producer of one's own could send
        [(partition, end)] = db.execute("SELECT id, end_offset FROM partitions WHERE topic = 'shop.outcomes' LIMIT 1")
        db.execute(
            "INSERT INTO records VALUES (?, ?, 1, ?, ?)", (partition, end, USER.encode(), f"{USER};{NOTE}".encode())
        )
        db.execute("UPDATE partitions SET end_offset = end_offset + 1 WHERE id = ?", (partition,))
    eventually(lambda: run.tail("dead-letters") and first.metric("satchel_policy_version"))
    first.stop()
    topics = {f"shop.{role}" for role in ("contexts", "outcomes", "decisions", "history", "dead-letters", "journal")}
    assert traces(data) >= topics
    assert traces(state)

    workers = [start(*flags).ready() for _ in range(2)]
    assert "those rounds are erased" in run.command("control", "forget", "--subject", USER)
    workers[0].kill()
    assert traces(data, state) == set()
    assert {file.stat().st_mode & 0o777 for folder in (data, state) for file in folder.iterdir()} == {0o600}
    visits = itertools.count(300, 5)

    def spent_after_more_visits():
        run.send("contexts", sent := [context(next(visits)) for _ in range(20)])
        eventually(lambda: sent[-1]["id"] in {each["id"] for each in run.tail("history")})
        return sum(each["action"] != "none" for each in run.tail("decisions") if int(each["id"][1:]) % 5 == 0)

    assert spent_after_more_visits() == 50
    run.command("control", "limit", "each", f"{USER}=55")
    eventually(lambda: spent_after_more_visits() == 55)
    eventually(lambda: workers[1].metric("satchel_open_windows") == 0)
    run.command("export", tmp_path / "all.jsonl")
    rows = [json.loads(line) for line in (tmp_path / "all.jsonl").read_text().splitlines()]
    assert sum(row.get("cost", {}).get("usd", 0) for row in rows) == 240 + 55
    assert sum(row["subject"].startswith("forgotten:") for row in rows) == 60


class Stepped:
    """One shard on the embedded bus, with a clock of its own."""

    def __init__(self, campaign, folder):
        self.campaign, self.folder, self.now = campaign, folder, time.time()
        self.stack = AsyncExitStack()

    async def start(self):
        await self.stack.aclose()
        self.bus = await SqliteBus.connect(self.folder / "bus.db")
        self.stack.push_async_callback(self.bus.close)
        await ensure_topics(self.bus, self.campaign, 1)
        settings = Settings.model_construct(seed=1, state_dir=self.folder)
        assignment = Assignment(self.campaign, settings, MetricsState(self.campaign), 0, 1, lambda: self.now)
        self.runner = await self.stack.enter_async_context(start_runner(self.bus, assignment))

    async def send(self, role, events, policy=None):
        await self.bus.send(Partition(self.campaign.topic(role), 0), [(None, json.dumps(e).encode()) for e in events])
        await self.runner.step(policy, wait=False)


@pytest.mark.parametrize("failing", ["rewrite", "trim", "wipe"])
async def test_an_erasure_that_a_crash_cut_short_is_finished_by_the_next_worker(failing, tmp_path):
    async def fail(*_, **__):
        raise SystemExit

    (folder := tmp_path / "data").mkdir()
    shard = Stepped(Campaign.load(write_campaign(tmp_path)), folder)
    async with shard.stack:
        await shard.start()
        await shard.send("contexts", map(context, range(50)))
        shard.now = time.time()
        await shard.send("control", [{"forget": {"subject": USER}}])
        learner = Learner(Problem(shard.campaign))
        learner.forget(shard.runner.shard.forgotten)
        setattr(shard.bus, failing, fail)
        policy = learner.solve()

        async def go_on():
            for _ in range(30):
                await shard.runner.step(policy, wait=False)

        with pytest.raises(SystemExit):
            await go_on()
        await shard.start()
        await go_on()
    assert traces(folder) == set()


async def test_under_a_retention_the_bus_file_and_the_checkpoint_level_off(tmp_path, monkeypatch):
    (folder := tmp_path / "data").mkdir()
    shard, sizes = Stepped(Campaign.load(write_campaign(tmp_path, keys='retention = "100s"')), folder), []
    shard.campaign = shard.campaign.model_copy(update={"limits": {}, "budgets": {"usd": 1e9}})
    monkeypatch.setattr(time, "time", lambda: shard.now)  # which dates the records
    async with shard.stack:
        await shard.start()
        for step in range(100):
            shard.now += 10
            await shard.send("contexts", map(context, numbers := range(30 * step, 30 * step + 30)))
            await shard.send("outcomes", [{"id": f"r{number}", "reward": 1, "final": True} for number in numbers])
            sizes.append([(folder / name).stat().st_size for name in ("bus.db", "shop.journal-0.checkpoint")])
        for early, late in zip(
            *(map(max, zip(*some, strict=True)) for some in (sizes[10:30], sizes[30:])), strict=True
        ):
            assert late < 1.15 * early
        assert shard.runner.shard.rounds == 3000
        assert traces(folder)
        for _ in range(30):
            shard.now += 4
            await shard.runner.step(wait=False)
        assert traces(folder) == set()


def test_on_kafka_the_topics_expire_and_the_history_is_read_without_the_forgotten(broker, name, start, tmp_path):
    run = Run(write_campaign(tmp_path, name, 'retention = "20d"'), "--kafka", broker.address)
    service = start(run.campaign, *run.bus, "--partitions", 2, "--state-dir", tmp_path / "state").ready()
    admin = AdminClient({"bootstrap.servers": broker.address})
    for role, kept in (("history", ["1728000000", "86400000"]), ("journal", ["-1", "604800000"])):
        [described] = admin.describe_configs([ConfigResource("topic", f"{name}.{role}")]).values()
        assert [described.result()[key].value for key in ("retention.ms", "segment.ms")] == kept
    run.play(range(200))
    said = run.command("control", "forget", "--subject", USER)
    assert ("those rounds are erased" in said, "Kafka cannot delete one record" in said) == (True, True)
    assert NOTE in run.command("tail", "history")
    run.command("export", tmp_path / "state" / "all.jsonl")
    run.command("record", tmp_path / "run.satchel")
    service.stop()
    assert traces(tmp_path / "state", tmp_path / "run.satchel") == set()
    run.campaign.write_text(run.campaign.read_text().replace("20d", "1d"))
    [warning, *_] = start(run.campaign, *run.bus).ready().logs("keeps records for longer")
    assert "--add-config retention.ms=86400000,segment.ms=4320000" in warning["message"]
