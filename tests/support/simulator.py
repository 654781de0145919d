"""Real workers and the learner on the embedded bus, under faults that a seed fixes.

`python -m support.simulator FIRST COUNT`, from tests/, runs those seeds and names each that fails.
"""

import asyncio
import json
import logging
import random
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from unittest import mock

from satchel import Campaign
from satchel.bus.base import BusError, Partition
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.records import parse_history
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_worker
from satchel.service.telemetry.state import MetricsState
from support.auditor import TOPICS, audit, require

WINDOW, PERIOD, STEPS = 30, 60, 12


class Faulty:
    """Wraps a bus, reader or writer. Any call may fail before it acts, or after, with its result unknown."""

    def __init__(self, inner, world):
        self._inner, self._world = inner, world

    def __getattr__(self, name):
        method, world = getattr(self._inner, name), self._world
        if not callable(method) or name == "close":
            return method

        async def call(*arguments):
            failure_rate = world.failure_rate * (4 if name == "commit" else 1)
            if world.rng.random() < failure_rate:
                raise BusError(f"crashed before {name}")
            result = await (method(0, world.rng.choice([2, 5, 100])) if name == "poll" else method(*arguments))
            if world.rng.random() < failure_rate:
                raise BusError(f"crashed after {name}")
            return Faulty(result, world) if name in ("reader", "writer") else result

        return call


class World:
    def __init__(self, seed, bus, folder):
        self.rng, self.bus, self.folder = random.Random(seed), bus, folder
        self.fields = {
            "name": "sim",
            **self.rng.choice([{"horizon": 30}, {"horizon": 60}, {"period": PERIOD}]),
            "window": WINDOW,
            "missing_cost": self.rng.choice(["zero", "reserved"]),
            "budgets": {"usd": self.rng.choice([2, 6, 50]), "seats": self.rng.choice([3, 50])},
            "actions": {"a": {"max_cost": {"usd": 0.7}}, "b": {"cost": {"seats": 1}, "max_cost": {"usd": 0.1}}},
        }
        self.campaign = Campaign.model_validate(self.fields)
        self.shards = self.rng.choice([1, 1, 2, 3])
        self.failure_rate = self.rng.choice([0.005, 0.02])
        self.clock = self.latest_time = 1000.0  # the clock may be set back, but `latest_time` never is
        self.workers = {}  # by shard
        self.zombies = {}  # by shard: a replaced worker that will take one more step
        self.opened = AsyncExitStack()
        self.metrics = MetricsState(self.campaign)
        self.learner = Learner(Problem(self.campaign))
        self.solved = None  # the learner's policy
        self.offered = None  # the same, once it has reached shard 0
        self.context_count = 0
        self.read_to = {}  # by partition: the next offset to read
        self.pending = []  # outcomes that are not sent yet
        self.sent_at = {}  # by outcome_id

    async def run(self):
        await ensure_topics(self.bus, self.campaign, self.shards)
        async with self.opened:
            for _ in range(STEPS):
                await self.send_contexts()
                if self.rng.random() < 0.1:
                    control = json.dumps({"paused": self.rng.random() < 0.3}).encode()
                    await self.bus.send(Partition("sim.control", 0), [(None, control)])
                for _ in range(2 * self.shards - 1):  # a shard may fall far behind the others
                    await self.work(self.rng.randrange(self.shards))
                self.pass_time()
                await self.send_outcomes()
                await self.learn()
                self.disrupt(self.rng.randrange(self.shards))
            await self.finish()
        self.read_to = {}
        topics = {role: await self.read(role) for role in TOPICS}
        audit(self.fields, topics, self.metrics.status.model_dump(), self.was_on_time)
        return topics

    def partitions(self, role):
        return [Partition(self.campaign.topic(role), number) for number in range(self.shards)]

    async def read(self, role):
        """The values that were written since the last call, by partition and offset."""
        values = {}
        for partition in self.partitions(role):
            for record in await read_all(self.bus, partition, self.read_to.get(partition, 0)):
                values[partition.number, record.offset], self.read_to[partition] = record.value, record.offset + 1
        return values

    async def send(self, role, values):
        """Send each value to a random partition, so that most must be forwarded."""
        targets = [self.rng.randrange(self.shards) for _ in values]
        for partition in self.partitions(role):
            messages = [
                (None, value) for value, target in zip(values, targets, strict=True) if target == partition.number
            ]
            if messages:
                await self.bus.send(partition, messages)

    def was_on_time(self, outcome, decision):
        return self.sent_at[outcome["outcome_id"]] < decision["time"] + WINDOW

    async def work(self, shard):
        if shard in self.workers and (zombie := self.zombies.pop(shard, None)):
            with suppress(BusError):
                await zombie.step()
        try:
            if shard not in self.workers:
                settings = Settings.model_construct(state_dir=self.folder / "state")
                assignment = Assignment(self.campaign, settings, self.metrics, shard, self.shards, lambda: self.clock)
                self.workers[shard] = await self.opened.enter_async_context(
                    start_worker(Faulty(self.bus, self), assignment)
                )
            await self.workers[shard].step(None if shard else self.offered)
        except BusError:
            self.workers.pop(shard, None)
            self.metrics.withdraw(shard)
        for resource, budget in self.fields["budgets"].items():
            limits = Counter()
            for served in self.metrics.shards.values():
                limits[served.report.period] += int(served.report.limit[resource])
            require(
                max(limits.values(), default=0) <= budget * 10**12,
                f"the shards hold more than the budget of {resource}",
            )

    def pass_time(self):
        self.clock += self.rng.choices([1, 8, 3 * WINDOW, -20], [6, 3, 1, 1])[0]
        self.latest_time = max(self.latest_time, self.clock)

    def disrupt(self, shard):
        kind, cached = self.rng.random(), list(self.folder.glob(f"state/*-{shard}.checkpoint"))
        if kind < 0.1:  # paused, to wake up after its successor has started
            self.zombies[shard] = self.workers.pop(shard, None)
        elif kind < 0.2 and cached:
            self.workers.pop(shard, None)
            if kind < 0.15:
                cached[0].write_bytes(cached[0].read_bytes()[:-3])
            else:
                cached[0].unlink()

    async def send_contexts(self):
        rng, values = self.rng, []
        for _ in range(rng.randrange(8)):
            kind = rng.random()
            number = rng.randrange(self.context_count) if kind < 0.15 and self.context_count else self.context_count
            self.context_count = max(self.context_count, number + 1)
            values.append(b"{broken" if kind > 0.95 else json.dumps({"id": f"r{number}"}).encode())
        await self.send("contexts", values)

    async def send_outcomes(self, everything=False):
        rng = self.rng
        for decision in map(json.loads, (await self.read("decisions")).values()):
            if decision["action"] != "none":
                self.pending += self.outcomes_of(decision["id"], self.fields["actions"][decision["action"]])
        rng.shuffle(self.pending)
        cut = len(self.pending) if everything else rng.randrange(len(self.pending) + 1)
        due, self.pending = self.pending[:cut], self.pending[cut:]
        for outcome in due:
            self.sent_at.setdefault(outcome["outcome_id"], self.latest_time)
        bad_events = rng.choices([[], [b"\xff"], [None], [b'{"id": "nobody", "outcome_id": "x"}']], [12, 1, 1, 1])[0]
        await self.send("outcomes", [*(json.dumps(outcome).encode() for outcome in due), *bad_events])

    def outcomes_of(self, round_id, terms):
        rng = self.rng
        reward = {"id": round_id, "reward": rng.randrange(2), "outcome_id": f"{round_id} reward"}
        cost = {
            "id": round_id,
            "cost": {"usd": round(rng.uniform(0, terms["max_cost"]["usd"]), 3)},
            "outcome_id": round_id,
        }
        shapes = [
            [reward | cost | {"final": True}],
            [reward | {"final": "reward"}, cost | {"final": "cost"}],
            [reward, cost],
            [reward],
            [],
        ]
        return rng.choice(shapes) * rng.choice([1, 1, 2])

    async def learn(self):
        """A solve may be slow to arrive, or fail and never do."""
        if self.solved and self.rng.random() < 0.5:
            self.offered = self.solved
        if self.solved or self.rng.random() < 0.7:
            return
        closed = (await self.read("history")).values()
        self.learner.absorb([parse_history(value).example({"a": 0, "b": 1, "none": 2}) for value in closed])
        if self.learner.due() and self.rng.random() < 0.8:
            self.solved = self.learner.solve()

    async def finish(self):
        """The faults stop, every outcome is sent, and every window ends."""
        self.failure_rate = 0
        # Time jumps twice, because an orphan outcome that came last has yet to wait for a whole window.
        for jump in (0, 0, 2 * WINDOW, 2 * WINDOW):
            self.clock = self.latest_time = self.latest_time + jump
            for _ in range(1 if self.shards == 1 else 2):  # the inboxes' watermarks need one more poll of the offsets
                await self.catch_up()
            if not jump:
                await self.send_outcomes(everything=True)

    async def catch_up(self):
        while True:
            self.clock = self.latest_time = self.latest_time + 1
            before = self.counts()
            for shard in range(self.shards):
                await self.work(shard)
            has_lag = any(lag for served in self.metrics.shards.values() for lag in served.lag.values())
            if self.counts() == before and not has_lag:
                return

    def counts(self):
        return [served.report.counts | {"rounds": served.report.rounds} for served in self.metrics.shards.values()]


async def _at_once(loop, executor, work):
    return work()


async def simulate(seed):
    """Raises where the audit fails. Returns the topics."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None  # where a commit's fsync is free
    with (
        tempfile.TemporaryDirectory(dir=memory) as folder,
        mock.patch("satchel.service.journal.writer.CHECKPOINT_BACKLOG", random.Random(seed).choice([40, 150])),
        mock.patch(
            "asyncio.BaseEventLoop.run_in_executor", _at_once
        ),  # handing work to threads would dominate the time
        mock.patch("satchel.service.journal.entries.PART_BYTES", 700),
        mock.patch("satchel.learning.schedule.MIN_EPOCH_ROUNDS", 8),
    ):
        bus = await SqliteBus.connect(Path(folder, "bus.db"))
        try:
            return await World(seed, bus, Path(folder)).run()
        finally:
            await bus.close()


async def main(first, count):
    logging.disable()
    failed = []
    for seed in range(first, first + count):
        try:
            await simulate(seed)
        except Exception:
            failed.append(seed)
            print(f"seed {seed} failed:\n{traceback.format_exc(limit=-3)}", flush=True)
    print(f"{count - len(failed)} passed, {len(failed)} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]))))
