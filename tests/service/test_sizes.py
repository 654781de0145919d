"""Large contexts, checkpoints and policies stay within the bounds of a message, a batch and a transaction."""

import json
import logging
import random

import numpy as np
import pytest

from satchel import Agent
from satchel.bus.base import MAX_MESSAGE_BYTES, MAX_POLL_BYTES, BusError, Partition
from satchel.bus.sqlite import SqliteWriter
from satchel.contract.events import MAX_CANDIDATES, MAX_EVENT_BYTES, HistoryEvent
from satchel.core.sharding.messages import Forwarded, ShardMessage
from satchel.service.journal import entries
from satchel.service.peers.encoding import encoded
from satchel.service.telemetry.metrics import MetricsCollector
from satchel.storage.packing import pack
from support.campaigns import campaign, contexts
from support.cluster import running

FREE = {"horizon": None, "budgets": {}, "actions": {"a": {}}, "must_act": True, "window": 10}
PROMPT = {"prompt": "summarise this, please. " * 4200}  # 100 KB


@pytest.fixture
def commits(monkeypatch):
    """Each transaction's bytes, by the topic's role."""
    seen, commit = [], SqliteWriter.commit

    async def noted(writer, messages, offsets):
        seen.append(sizes := {})
        for partition, batch in messages.items():
            role = partition.topic.rpartition(".")[2]
            sizes[role] = sizes.get(role, 0) + sum(len(value) for _, value in batch)
        await commit(writer, messages, offsets)

    monkeypatch.setattr(SqliteWriter, "commit", noted)
    return seen


@pytest.mark.parametrize(("letter", "listed"), [("x", MAX_CANDIDATES + 1), ("请", 1)])
async def test_the_largest_context_with_the_most_candidates_is_forwarded_decided_and_recorded(letter, listed, tmp_path):
    event = {"id": "r", "actions": [f"{number:03}{letter * 170}" for number in range(MAX_CANDIDATES)]}

    def record(padding):
        return json.dumps(event | {"features": {"text": "y" * padding}}, ensure_ascii=False).encode()

    largest = record(MAX_EVENT_BYTES - len(record(0)))
    assert len(largest) == MAX_EVENT_BYTES
    async with running(tmp_path / "bus.db", campaign(**FREE, open_actions=True), 2) as cluster:
        for shard in range(2):  # one of the two must forward it
            await cluster.bus.send(Partition("test.contexts", shard), [(None, largest)] * 3)
        await cluster.tick(4)
        await cluster.send("outcomes", [{"id": "r", "reward": 1, "final": True}])
        await cluster.tick(2)
        [decision], [closed] = await cluster.events("decisions"), await cluster.events("history")
        assert cluster.metrics.status.repeated_contexts == 5
    assert len(decision["probabilities"]) == MAX_CANDIDATES + 1
    assert HistoryEvent.model_validate(closed).context.actions == event["actions"]
    assert len(closed["decision"]["probabilities"]) == listed
    assert closed["decision"]["probabilities"][decision["action"]] == decision["propensity"]


@pytest.mark.parametrize("is_forwarded", [False, True])
async def test_a_batch_takes_only_so_many_bytes_however_well_they_compress(is_forwarded, tmp_path):
    async with running(tmp_path / "bus.db", campaign(**FREE), 2) as cluster:
        ids = await cluster.ask(1, 40, features={} if is_forwarded else PROMPT)
        if is_forwarded:
            await cluster.tick()
            records = (json.dumps({"id": name, "features": PROMPT}).encode() for name in ids)
            bundles = [encoded(ShardMessage(contexts=[Forwarded(0, 0, 0, value)])) for value in records]
            assert sum(len(value) for _, value in bundles) < MAX_POLL_BYTES / 10
            await cluster.bus.send(Partition("test.inbox", 1), bundles)
        counts = []
        for _ in range(4):
            await cluster.tick(only=[1])
            counts.append(getattr(cluster.metrics.status, "repeated_contexts" if is_forwarded else "rounds"))
            if len(counts) == 2:  # the start serves one batch too
                await cluster.start(1)
        assert counts == [11, 22, 40, 40]


async def test_a_batch_takes_fewer_contexts_where_each_has_a_thousand_probabilities(tmp_path):
    many = campaign(**FREE | {"actions": {f"a{number}": {} for number in range(999)}})
    async with running(tmp_path / "bus.db", many, 1) as cluster:
        await cluster.ask(0, 300)
        await cluster.tick()
        assert cluster.metrics.status.rounds == 250


@pytest.mark.parametrize("by_window", [False, True])
async def test_rounds_that_close_together_reach_the_history_in_several_transactions(
    by_window, commits, tmp_path, monkeypatch
):
    for module in ("inputs.reader", "runtime.shard_runner"):
        monkeypatch.setattr(f"satchel.service.{module}.MAX_TRANSACTION_BYTES", MAX_POLL_BYTES)
    async with running(tmp_path / "bus.db", campaign(**FREE), 1) as cluster:
        ids = await cluster.ask(0, 60, features=PROMPT)
        await cluster.tick(6)
        assert cluster.metrics.status.open_windows == 60
        if by_window:
            cluster.now += 20
        else:
            await cluster.send("outcomes", [{"id": name, "final": True} for name in ids])
        await cluster.tick(2)
        await cluster.start(0)
        await cluster.tick(5)
        assert [closed["id"] for closed in await cluster.events("history")] == ids
    assert max(sizes.get("history", 0) for sizes in commits) < 1.2 * MAX_POLL_BYTES


async def checkpoints(cluster):
    journal = Partition("test.journal", 0)
    first, end = await cluster.bus.extent(journal)
    items = entries.items(cluster.bus, {journal: first}, {journal: end})
    return [key.sequence async for _, key, _ in items if key.kind == "checkpoint"]


async def test_large_contexts_bring_on_a_checkpoint_sooner(tmp_path, monkeypatch):
    monkeypatch.setattr("satchel.service.journal.writer.CHECKPOINT_BACKLOG", 500)
    async with running(tmp_path / "bus.db", campaign(**FREE, max_open_bytes=1), 1) as cluster:
        for features, expected in (({}, 1), (PROMPT, 2)):
            await cluster.ask(0, 10, features=features)
            await cluster.tick()
            assert len(await checkpoints(cluster)) == expected


async def test_a_checkpoint_takes_several_transactions_and_one_that_is_cut_short_is_passed_over(
    commits, tmp_path, monkeypatch
):
    async def failing(writer, messages, offsets):
        if offsets:
            raise BusError("crashed before the last part")
        await commit(writer, messages, offsets)

    monkeypatch.setattr("satchel.service.journal.writer.PARTS_AT_ONCE", 1)
    draw, commit = random.Random(1), SqliteWriter.commit
    async with running(tmp_path / "bus.db", campaign(**FREE), 1) as cluster:
        for _ in range(5):
            await cluster.ask(0, 2, features={"noise": draw.randbytes(250_000).hex()})
            await cluster.tick()
        with monkeypatch.context() as patch:
            patch.setattr(SqliteWriter, "commit", failing)
            with pytest.raises(BusError, match="crashed"):
                await cluster.workers[0].checkpoint()
        for whole in (1, 2):
            await cluster.start(0)
            assert (cluster.metrics.status.open_windows, len(await checkpoints(cluster))) == (10, whole)
            commits.clear()
            await cluster.workers[0].checkpoint()
            assert len(commits) > 1
            assert max(sizes["journal"] for sizes in commits) <= MAX_MESSAGE_BYTES


async def test_a_policy_with_a_full_scorer_reaches_every_shard_and_their_journals(commits, tmp_path):
    shared = campaign(open_actions=True)
    teacher = Agent(shared, seed=1)
    decisions = teacher.decide(contexts(100), now=0)
    teacher.observe([{"id": each.id, "reward": 1, "cost": {"usd": 0.5}, "final": True} for each in decisions], now=0)
    policy = teacher._shard.policy
    table = policy.rule.model.inputs.scorer.evidence
    table[:] = np.random.default_rng(1).random(table.shape)
    assert table.nbytes == 8 << 20
    assert len(packed := pack(policy)) > 7 << 20
    async with running(tmp_path / "bus.db", shared, 5) as cluster:
        await cluster.tick(2)
        await cluster.tick(2, policy)
        await cluster.start(1)  # it loses the parts that it has read so far
        await cluster.tick(16, policy)
        for shard in range(5):
            await cluster.start(shard)
            assert pack(cluster.workers[shard].shard.policy) == packed
    assert max(sizes.get("inbox", 0) for sizes in commits) < 3.1 * len(packed)


async def test_dropped_contexts_and_unrated_rounds_show_in_the_log_and_the_metrics(tmp_path, caplog):
    fields = FREE | {"open_actions": True, "default_reward": "unknown", "max_open_bytes": 250_000}
    async with running(tmp_path / "bus.db", campaign(**fields), 1) as cluster:
        for offered in (["a"], ["x"], ["y"]):
            ids = await cluster.ask(0, 3, features=PROMPT, actions=offered)
            await cluster.tick()
        await cluster.send("outcomes", [{"id": name, "final": True} for name in ids])
        await cluster.tick()
        samples = [sample for family in MetricsCollector(cluster.metrics).collect() for sample in family.samples]
    values = {(sample.name, sample.labels.get("action")): sample.value for sample in samples}
    assert (values["satchel_dropped_contexts_total", None], values["satchel_unrated_total", None]) == (7, 3)
    assert {action: count for (_, action), count in values.items() if action} == {"a": 3, "(open)": 6, "none": 0}
    [told] = [record for record in caplog.records if record.message == "dropped contexts"]
    assert (told.levelno, "raise max_open_bytes" in told.detail) == (logging.WARNING, True)
