"""The learner's real process under its supervisor, beside a worker that is stepped by hand."""

import asyncio
import json
import logging
import time
from contextlib import asynccontextmanager

import pytest

from satchel.hosting.process import REST_SECONDS
from satchel.learning.learned_policy import first_policy
from satchel.learning.monitoring.change import Changes
from satchel.learning.schedule import epoch_length
from satchel.learning.training.training_set import TrainingSet
from satchel.service.config.settings import Settings
from satchel.service.journal import writer
from satchel.service.learner.pool import LearnerPool
from satchel.service.learner.training import WorkerTraining
from satchel.storage.packing import pack, unpack
from support.campaigns import campaign
from support.cluster import running

SHOP = campaign(horizon=100_000, budgets={"usd": 1e6}, actions={"a": {"cost": {"usd": 1}}})


@asynccontextmanager
async def supervised(cluster, path):
    worker = cluster.workers[0]
    training = WorkerTraining(Settings(bus=path), cluster.metrics, worker.shard, worker.warm_start)
    (pool := LearnerPool(Settings(bus=path))).host(training)
    try:
        yield training
    finally:
        await pool.release(training.campaign.name)


async def play(cluster, rounds):
    ids = await cluster.ask(0, rounds)
    await cluster.tick(2)
    await cluster.send("outcomes", [{"id": name, "reward": n % 2, "final": True} for n, name in enumerate(ids)])
    await cluster.tick(2)


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.05)


async def test_a_flood_of_new_amounts_neither_restarts_the_learner_nor_keeps_it_solving(tmp_path, caplog):
    caplog.set_level(logging.INFO, "satchel")
    async with running(tmp_path / "bus.db", SHOP, 1) as cluster:
        await play(cluster, 100)
        async with supervised(cluster, tmp_path / "bus.db") as learner:
            await until(lambda: learner.latest.number)
            began, amount = time.monotonic(), 5000
            while time.monotonic() - began < 3:
                await cluster.send("control", [{"budgets": {"usd": (amount := amount + 1)}}])
                await cluster.tick(2)
                await asyncio.sleep(0.05)
                learner.follow_amounts()
            await until(lambda: learner.follow_amounts() or learner.latest.solved_for.budgets == [amount])
            assert learner.latest.number <= 2 + (time.monotonic() - began) / REST_SECONDS
    assert caplog.messages.count("started the learner") == 1


@pytest.mark.parametrize("is_count_kept", [True, False], ids=["dropped now", "dropped by version 1"])
async def test_a_dropped_warm_start_still_counts_for_epochs_and_changes(is_count_kept, tmp_path, monkeypatch):
    imported, played = 5000, 200
    monkeypatch.setattr(writer, "WARM_START_ROUNDS", played - 1)
    async with running(tmp_path / "bus.db", SHOP, 1) as cluster:
        worker, policy = cluster.workers[0], first_policy(SHOP)
        await play(cluster, played)
        policy.number, policy.learned_from = 1, imported + played
        policy.changes = Changes(1, imported + 100, {0: imported + 100})
        await cluster.tick(policy=policy)
        if is_count_kept:
            training = TrainingSet(1, rounds=imported, acted=imported, imported=imported)
            worker._progress.warm_start = pack(training)
        await worker.checkpoint()
        await cluster.start(0)
        if is_count_kept:
            assert unpack(cluster.workers[0].warm_start, TrainingSet).imported == imported
        async with supervised(cluster, tmp_path / "bus.db") as learner:
            await until(lambda: cluster.metrics.learner_up)
            await asyncio.sleep(0.5)
            await play(cluster, epoch := epoch_length(worker.shard.problem, 100))
            await until(lambda: learner.latest.number == 2)
    assert learner.latest.learned_from == imported + played + epoch
    assert learner.latest.changes == policy.changes
    assert learner.latest.optimum.value == pytest.approx(0.5, abs=0.15)  # so the rounds since the change were kept


async def test_history_records_that_cannot_be_read_are_named_and_the_rest_are_learned_from(tmp_path, caplog):
    async with running(tmp_path / "bus.db", SHOP, 1) as cluster:
        await play(cluster, 100)
        last = (await cluster.events("history"))[-1] | {"round": 100, "turn": 100, "context": "CONTEXT"}
        deep = '{"features":%s,"features":{}}' % ("[" * 1010 + "]" * 1010)
        records = [json.dumps(last).replace('"CONTEXT"', context) for context in (deep, '{"features":7}')]
        await cluster.bus.send(cluster._partition("history", 0), [(None, record.encode()) for record in records])
        async with supervised(cluster, tmp_path / "bus.db") as learner:
            await until(lambda: learner.latest.number and len(caplog.records) >= 2)
    assert learner.latest.learned_from >= 100
    assert cluster.metrics.solve_failures == 0
    assert "the context cannot be read" in caplog.messages[-1]
