"""The worker, stepped by hand on the embedded bus with a clock that the test sets."""

import base64
import json
import pkgutil
import sqlite3
from pathlib import Path

import jsonschema
import pytest

from satchel.bus.base import BusError, BusRefusalError
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.contract.events import MAX_EVENT_BYTES
from satchel.core.status import status_of
from satchel.offline.recording import journal_items
from satchel.offline.replay.recorded import replay_recording
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics
from satchel.service.journal.recovery import recover
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from satchel.storage.packing import pack
from support.campaigns import campaign, contexts

SCHEMAS = Path(__file__).parents[2] / "schemas"


class Rig:
    def __init__(self, bus, folder):
        self.bus, self.folder, self.now = bus, folder, 1000.0
        self.topics = ShardPartitions(campaign(), 0)

    def worker(self, skip_lost=False, metrics=None, **fields):
        served = campaign(**fields)
        settings = Settings.resolve(bus=self.folder / "bus.db", state_dir=self.folder / "state", skip_lost=skip_lost)
        self.metrics = metrics or MetricsState(served)
        return start_runner(self.bus, Assignment(served, settings, self.metrics, clock=lambda: self.now))

    async def send(self, topic, events):
        values = [
            event if event is None or isinstance(event, bytes) else json.dumps(event).encode() for event in events
        ]
        await self.bus.send(getattr(self.topics, topic), [(None, value) for value in values])

    async def read(self, topic):
        return [json.loads(record.value) for record in await read_all(self.bus, getattr(self.topics, topic))]

    async def replayed(self, given):
        items = [packed async for packed in journal_items(self.bus, [self.topics.journal], False)]
        result = replay_recording(given, lambda: items, "the journal")
        assert result.first_difference is None
        return [decision.to_dict() for decision in result.decisions]


@pytest.fixture
async def rig(tmp_path):
    bus = await SqliteBus.connect(tmp_path / "bus.db")
    await ensure_topics(bus, campaign(), 1)
    yield Rig(bus, tmp_path)
    await bus.close()


async def test_what_it_writes_fits_the_published_schemas(rig):
    await rig.send("contexts", [{"id": 7, "features": {"x": [1, 2]}, "time": "2026-01-01T00:00:00Z"}, b"\xff"])
    await rig.send("outcomes", [{"id": "7", "reward": True, "cost": {"usd": "0.25"}, "final": True}])
    async with rig.worker():
        pass
    for topic, schema in [("decisions", "decision"), ("history", "history"), ("dead_letters", "dead-letter")]:
        [event] = await rig.read(topic)
        jsonschema.validate(event, json.loads((SCHEMAS / f"{schema}.schema.json").read_text()))
    [closed] = await rig.read("history")
    assert closed["context"]["features"] == {"x": [1, 2]}
    assert [closed["decision"]] == await rig.read("decisions")
    assert closed["outcome"] == {"reward": 1, "cost": {"usd": 0.25}, "closed_by": "final"}


async def test_bad_events_become_dead_letters_and_their_batch_goes_on(rig):
    bad = {
        b"{broken": "not JSON",
        b"\xff\xfe\x00": "not UTF-8",
        None: "tombstone",
        b'{"features": {}}': "id: is missing",
        b'{"id": "x", "actions": ["b"]}': "unknown action 'b'",
        b'{"id": "\\ud800"}': "id",
        b"[" * 5000: "nested",
        b"\x01" * (MAX_EVENT_BYTES + 1): "the limit is",
    }
    await rig.send("contexts", [{"id": "before"}, *bad, {"id": "after"}])
    async with rig.worker():
        assert rig.metrics.dead_letters == {"test.contexts": len(bad), "test.outcomes": 0, "test.control": 0}
    assert [decision["id"] for decision in await rig.read("decisions")] == ["before", "after"]
    dead_letters = await rig.read("dead_letters")
    for offset, (dead_letter, cause) in enumerate(zip(dead_letters, bad.values(), strict=True), 1):
        assert (dead_letter["topic"], dead_letter["offset"]) == ("test.contexts", offset)
        assert cause in dead_letter["cause"]
    assert dead_letters[0]["value"] == "{broken"
    assert base64.b64decode(dead_letters[1]["value_base64"]) == b"\xff\xfe\x00"
    assert [dead_letter["truncated"] for dead_letter in dead_letters] == [False] * 7 + [True]


async def test_a_repeated_context_gets_no_second_decision_even_after_a_restart(rig):
    for _ in range(2):
        await rig.send("contexts", contexts(3) * 2)
        async with rig.worker():
            pass
    assert len(await rig.read("decisions")) == 3
    assert rig.metrics.status.repeated_contexts == 9


async def test_a_quiet_topic_still_closes_windows_and_gives_up_on_orphans(rig):
    await rig.send("contexts", contexts(1))
    await rig.send("outcomes", [b'{"id": "nobody", "reward": 1}'])
    async with rig.worker(window=60) as worker:
        rig.now += 59
        await worker.step()
        assert rig.metrics.status.reserved == {"usd": 1}
        rig.now += 2
        await worker.step()
        assert rig.metrics.status.reserved == {"usd": 0}
    [closed], [orphan] = await rig.read("history"), await rig.read("dead_letters")
    assert closed["outcome"] == {"reward": 0, "cost": {}, "closed_by": "window"}
    assert (orphan["topic"], orphan["value"]) == ("test.outcomes", '{"id": "nobody", "reward": 1}')


async def test_downtime_longer_than_the_window_turns_no_waiting_outcome_into_a_zero(rig, monkeypatch):
    await rig.send("contexts", contexts(50))
    async with rig.worker(window=60):
        acting = [decision["id"] for decision in await rig.read("decisions") if decision["action"] == "a"]
    await rig.send("outcomes", [{"id": round_id, "reward": 1} for round_id in acting])
    rig.now += 3600
    monkeypatch.setattr("satchel.service.inputs.reader.MAX_BATCH_RECORDS", 7)
    async with rig.worker(window=60) as worker:
        for _ in range(10):
            rig.now += 1
            await worker.step()
    status = rig.metrics.status
    assert (status.reward, status.late_rewards, status.open_windows) == (len(acting), 0, 0)


async def test_a_context_older_than_max_age_expires(rig):
    await rig.send("contexts", [{"id": "old", "time": 900}, {"id": "new", "time": 990}])
    async with rig.worker(max_age="30s"):
        pass
    assert [(d["action"], d["reason"]) for d in await rig.read("decisions")] == [("none", "expired"), ("a", "policy")]


async def busy_run(rig, worker):
    for first in range(0, 200, 20):
        await rig.send("contexts", contexts(20, first, features={"pad": "x" * 10}))
        outcomes = [
            {"id": f"r{n}", "reward": 0.5, "cost": {"usd": 0.3}, "final": n % 2 == 0}
            for n in range(first - 9, first + 9)
        ]
        await rig.send("outcomes", outcomes)
        rig.now += 20
        await worker.step()


@pytest.mark.parametrize("backlog", [100, 10**6], ids=["from checkpoints", "from batches"])
async def test_recovery_gives_the_very_same_state(rig, monkeypatch, backlog):
    monkeypatch.setattr("satchel.service.journal.writer.CHECKPOINT_BACKLOG", backlog)
    monkeypatch.setattr("satchel.service.journal.entries.PART_BYTES", 500)
    async with rig.worker(window=60, budgets={"usd": 80}) as worker:
        await busy_run(rig, worker)
        recovered = await recover(rig.bus, rig.topics)
        assert status_of(worker.shard).expired_windows > 0
        assert pack(recovered.shard.state()) == pack(worker.shard.state())
    assert ((await rig.bus.extent(rig.topics.journal)).first > 0) == (backlog == 100)


async def test_a_local_checkpoint_is_used_only_if_it_is_the_journals(rig):
    async with rig.worker() as worker:
        await busy_run(rig, worker)
        await worker.checkpoint()
    expected, [cached] = rig.metrics.status, (rig.folder / "state").iterdir()
    async with rig.worker():
        assert (rig.metrics.status, cached.exists()) == (expected, True)
    cached.write_bytes(cached.read_bytes()[:-1])
    async with rig.worker():
        assert (rig.metrics.status, cached.exists()) == (expected, False)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("DELETE FROM records WHERE CAST(key AS TEXT) LIKE '%checkpoint%'", "no checkpoint is left"),
        ("""DELETE FROM records WHERE CAST(key AS TEXT) LIKE '%"sequence":3,%'""", "batch 3 is missing"),
        ("UPDATE records SET value = substr(value, 1, 60) WHERE CAST(key AS TEXT) LIKE '%batch%'", "checksum"),
    ],
)
async def test_a_damaged_journal_stops_the_start(rig, damage, cause):
    async with rig.worker() as worker:
        await busy_run(rig, worker)
    with sqlite3.connect(rig.folder / "bus.db") as db:
        db.execute(damage)
    with pytest.raises(BusRefusalError, match=cause):
        async with rig.worker():
            pass


async def test_input_lost_to_retention_stops_the_start_until_the_operator_skips_it(rig):
    await rig.send("contexts", contexts(3))
    async with rig.worker():
        reserved = rig.metrics.status.reserved
    await rig.send("contexts", [{"id": f"later {number}", "actions": []} for number in range(4)])
    await rig.bus.trim(rig.topics.contexts, 5)
    with pytest.raises(BusRefusalError, match=r"offset 3 of test\.contexts.*--skip-lost"):
        async with rig.worker():
            pass
    async with rig.worker(skip_lost=True):
        assert (rig.metrics.status.rounds, rig.metrics.status.reserved) == (5, reserved)


async def test_a_silent_stall_fails_the_health_check_and_forces_a_new_connection(rig, monkeypatch):
    async def silence(timeout, limit):
        return {}

    monkeypatch.setattr("satchel.service.inputs.watchdog.STALL_SECONDS", 0)
    async with rig.worker() as worker:
        worker._reader._reader._reader.poll = silence
        await worker.step()  # silence is not a stall while no record waits
        await rig.send("contexts", contexts(1))
        rig.now += 1
        with pytest.raises(BusError, match="has records waiting"):
            await worker.step()
    assert not rig.metrics.is_healthy(rig.now)
    async with rig.worker(metrics=rig.metrics) as worker:
        await worker.step()
        assert (rig.metrics.status.rounds, rig.metrics.is_healthy(rig.now)) == (1, True)


async def test_control_events_last_across_restarts_and_a_bad_one_becomes_a_dead_letter(rig):
    async with rig.worker() as worker:
        for first, control in enumerate(
            [{"paused": True}, {"paused": False, "budgets": {"usd": "0.5"}}, {"budgets": {"eur": 1}}]
        ):
            await rig.send("control", [control])
            await rig.send("contexts", contexts(1, first))
            await worker.step()
    await rig.send("contexts", contexts(1, 3))
    async with rig.worker() as worker:
        assert rig.metrics.status.budgets == {"usd": 0.5}
        await rig.send("control", [{"budgets": {"usd": 2000}}])
        await rig.send("contexts", contexts(1, 4))
        await worker.step()
    decisions = await rig.read("decisions")
    assert [d["reason"] for d in decisions] == ["paused", *["budget_exhausted"] * 3, "policy"]
    [dead_letter] = await rig.read("dead_letters")
    assert (dead_letter["topic"], "unknown resource 'eur'" in dead_letter["cause"]) == ("test.control", True)
    assert await rig.replayed(campaign()) == decisions


async def test_an_edited_campaign_keeps_its_ledger_and_open_rounds_and_replays(rig):
    edit = {"budgets": {"usd": 2000}, "actions": {"b": {"cost": {"usd": 0.1}}}, "amendments": True}
    await rig.send("contexts", [*contexts(5), {"id": "idle", "actions": []}])
    async with rig.worker():
        held = rig.metrics.status.reserved["usd"]
    await rig.send("contexts", contexts(5, 5))
    async with rig.worker(**edit):
        assert (rig.metrics.status.budgets, rig.metrics.status.reserved) == ({"usd": 2000}, {"usd": held})
    await rig.send("outcomes", [{"id": name, "cost": {"usd": 0.25}, "final": True} for name in ("r0", "idle")])
    async with rig.worker(**edit):
        assert (rig.metrics.status.spent, rig.metrics.status.reserved) == ({"usd": 0.5}, {"usd": held - 1})
    decisions = await rig.read("decisions")
    assert "a" not in {decision["action"] for decision in decisions[6:]}
    *_, closed, amended = await rig.read("history")
    assert closed["decision"]["probabilities"] == decisions[0]["probabilities"] | {"b": 0}
    assert (amended["id"], amended["outcome"]) == (
        "idle",
        {"reward": 0, "cost": {"usd": 0.25}, "closed_by": "amendment"},
    )
    assert await rig.replayed(campaign(**edit)) == decisions
    with pytest.raises(ValueError, match="needs its last form"):
        await rig.replayed(campaign())


async def test_an_open_round_settles_on_its_own_terms_after_an_edit_of_prices_and_resources(rig):
    await rig.send("contexts", contexts(1))
    async with rig.worker(missing_cost="reserved"):
        assert rig.metrics.status.reserved == {"usd": 1}
    rig.now += 10**4
    edit = {"budgets": {"usd": 1000, "eur": 5}, "actions": {"a": {"max_cost": {"usd": 2, "eur": 1}}}}
    async with rig.worker(missing_cost="reserved", **edit):
        assert (rig.metrics.status.spent, rig.metrics.status.reserved) == ({"usd": 1, "eur": 0}, {"usd": 0, "eur": 0})


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"missing_cost": "reserved"}, "missing_cost: cannot change .* a new name"),
        ({"values": {"north": [0, 1]}}, "values: cannot change .* the old ones"),
        ({"horizon": None, "period": "1d"}, "period: cannot change"),
    ],
)
async def test_an_edit_that_cannot_be_honoured_is_refused_with_the_reason(rig, edit, cause):
    async with rig.worker():
        pass
    with pytest.raises(BusRefusalError, match=cause):
        async with rig.worker(**edit):
            pass


async def test_a_changed_number_of_partitions_is_refused_by_old_shards_and_new(rig):
    async with rig.worker():
        pass
    await rig.bus.transact(lambda db: db.execute("INSERT INTO partitions SELECT NULL, topic, 1, 0, 0 FROM partitions"))
    for shard in (0, 1):
        assignment = Assignment(campaign(), Settings.model_construct(), MetricsState(campaign()), shard, 2)
        with pytest.raises(BusRefusalError, match="started on 1 partitions, and its topics now have 2"):
            async with start_runner(rig.bus, assignment):
                pass


@pytest.mark.parametrize(
    ("topic", "reader", "event"),
    [
        ("contexts", "satchel.core.events.parser.EventParser.contexts", {"id": "bad"}),
        ("contexts", "satchel.service.sources.translator._is_json_object", b"\0\0\0\0\x01bad"),
        ("outcomes", "satchel.core.events.parser.EventParser.outcomes", {"id": "bad"}),
        ("control", "satchel.core.events.parser.EventParser.control", {"bad": 1}),
        ("inbox", "satchel.service.inputs.router.unpack", b"bad"),
    ],
)
async def test_an_unforeseen_error_in_reading_a_record_makes_it_a_dead_letter(rig, monkeypatch, topic, reader, event):
    read = pkgutil.resolve_name(reader)
    monkeypatch.setattr(reader, lambda *given, **more: 1 / 0 if "bad" in str(given) else read(*given, **more))
    await rig.send(topic, [event])
    await rig.send("contexts", [{"id": "good"}])
    async with rig.worker():
        pass
    [letter] = await rig.read("dead_letters")
    assert (letter["topic"], "ZeroDivisionError" in letter["cause"]) == (f"test.{topic}", True)
    assert [decision["id"] for decision in await rig.read("decisions")] == ["good"]
