"""The shared processes of the learners, and the sample that a learner takes when it is far behind."""

import asyncio
import json
import random
from contextlib import AsyncExitStack

import numpy as np
import pytest

from satchel.bus.base import Partition
from satchel.hosting.messages import Trouble
from satchel.hosting.supervisor import Supervisor
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics, open_bus
from satchel.service.learner import history
from satchel.service.learner import pool as pool_module
from satchel.service.learner.sample import HistorySample, blocks
from satchel.service.learner.training import WorkerTraining
from support.campaigns import campaign
from support.cluster import running
from support.histories import history_learner

HANGING = """
import time
from satchel.hosting.process import main
from satchel.service.learner.history import HistoryLearner

class Hanging(HistoryLearner):
    def begin(self, campaign, source):
        learner = super().begin(campaign, source)
        if campaign.name == "slow":
            learner.solve = lambda: time.sleep(600)
        return learner

main(Hanging)
"""


async def test_a_solve_that_hangs_holds_no_other_up_and_then_gets_a_process_of_its_own(tmp_path, monkeypatch):
    async def play(cluster):
        ids = await cluster.ask(0, 100)
        await cluster.tick(2)
        await cluster.send("outcomes", [{"id": each, "reward": 1, "final": True} for each in ids])
        await cluster.tick(2)

    async def until(condition):
        async with asyncio.timeout(90):
            while not condition():
                await asyncio.sleep(0.05)
                await pool.isolate_if_suspect(trainings["slow"])

    (tmp_path / "hanging.py").write_text(HANGING)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(pool_module, "Supervisor", lambda _, seconds: Supervisor("hanging", seconds))
    settings = Settings(bus=tmp_path / "bus.db", learners=1, solve_timeout=6)
    pool, clusters, trainings = pool_module.LearnerPool(settings), {}, {}
    async with AsyncExitStack() as stack:
        for name in ("slow", "quick"):
            served = campaign(name=name, horizon=100_000, budgets={"usd": 1e6}, actions={"a": {"cost": {"usd": 1}}})
            clusters[name] = cluster = await stack.enter_async_context(running(settings.bus, served, 1))
            trainings[name] = WorkerTraining(settings, cluster.metrics, cluster.workers[0].shard, b"")
            pool.host(trainings[name])
            stack.push_async_callback(pool.release, name)
        await play(clusters["slow"])
        await until(lambda: clusters["slow"].metrics.solving_since is not None)
        await play(clusters["quick"])
        await until(lambda: trainings["quick"].latest.number)
        assert clusters["slow"].metrics.solve_failures == 0  # so that policy came during the hang
        assert pool._homes["slow"] is pool._homes["quick"]

        await until(lambda: pool._homes["slow"] is not pool._homes["quick"])
        number = trainings["quick"].latest.number
        await play(clusters["quick"])
        await until(lambda: trainings["quick"].latest.number > number)


@pytest.mark.parametrize(("seed", "failure_delay"), [(0, 0), (1, 100_000), (2, 400_000)])
def test_a_sample_of_quick_successes_and_slow_failures_has_the_true_mean_from_its_first_rounds(seed, failure_delay):
    """A round is decided at each tick, and half of them succeed. The share that is read changes at every pass."""
    rounds, draw = 1_000_000, random.Random(seed)
    rewards = np.random.default_rng(seed).integers(2, size=rounds)
    closed_at = np.arange(rounds) + (1 - rewards) * failure_delay
    order = np.argsort(closed_at, kind="stable")[: np.count_nonzero(closed_at < rounds)]
    training = TrainingSet(1)
    sample, position, read, taken = HistorySample(training, 1e9, draw), 0, [], []
    for end in range(50_000, len(order), 50_000):
        for first, last, weight in blocks(position, end, 32, draw.choice([10, 20, 40]), draw):
            position, turns = last, order[first:last].tolist()
            sample.add([Example(0, 0, n, n, 1.0, b"{}", float(rewards[n]), {}, time=n) for n in turns], weight)
            read += turns
        training.arrivals += sample.release()
        taken += [example.reward for example in training.admit(1e9)]
        if len(taken) > 2000:
            assert np.mean(taken) == pytest.approx(0.5, abs=0.05)
    assert len(taken) > 5000
    assert not failure_delay or rewards[read].mean() > 0.52  # which the blocks alone would have taught
    assert training.rounds == pytest.approx(order[:position].max() - failure_delay, rel=0.12)


@pytest.mark.parametrize(("kind", "is_revised"), [("embedded", False), ("embedded", True), ("kafka", False)])
async def test_a_learner_that_is_far_behind_reads_a_sample_unless_rounds_are_revised(
    kind, is_revised, name, tmp_path, monkeypatch, request
):
    def record(shard, turn):
        decision = {"id": "", "action": "a", "propensity": 1, "probabilities": {}, "policy": 0, "reason": "", "time": 1}
        outcome = {"reward": turn % 2, "cost": {}, "closed_by": "final"}
        event = {"version": 1, "id": "", "shard": shard, "round": turn, "turn": turn, "context": {}}
        yield None, json.dumps(event := event | {"decision": decision, "outcome": outcome}).encode()
        if is_revised and turn % 10 == 0:
            yield None, json.dumps(event | {"amendment": {"time": 1, "rates": False, "choice_round": turn}}).encode()

    async def feed_and_read(turns):
        for shard, partition in enumerate(partitions):
            await bus.send(partition, [message for turn in turns for message in record(shard, turn)])
        await hosted._read(reader, await bus.ends(partitions))
        hosted.learner.due()

    for constant, value in {"MAX_EXAMPLES": 1000, "SAMPLE_RECORDS": 400, "READ_SECONDS": 0}.items():
        monkeypatch.setattr(history, constant, value)
    address = {"kafka": request.getfixturevalue("broker").address} if kind == "kafka" else {"bus": tmp_path / "bus.db"}
    served, reports = campaign(name=name, actions={"a": {}}), []
    hosted = history_learner(served, Settings(**address), 2, reports.append)
    training, partitions = hosted.learner.state.training, [Partition(f"{name}.history", shard) for shard in (0, 1)]
    async with open_bus(Settings(**address)) as bus:
        await ensure_topics(bus, served, 2)
        reader = await bus.reader(dict.fromkeys(partitions, 0))
        await feed_and_read(range(200))
        await feed_and_read(range(200, 3000))
        await feed_and_read(range(3000, 3100))
        await reader.close()
    [told] = [each.cause for each in reports if isinstance(each, Trouble)]
    assert training.rounds == 6200
    assert ("revised" in told, len(training.fresh) == 6200) == (is_revised, is_revised)
    assert is_revised or 700 < len(training.fresh) < 1400
    assert len({(each.shard, each.number) for each in training.fresh}) == len(training.fresh)
