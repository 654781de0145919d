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
from satchel.service.runtime.startup import start_worker
from satchel.service.runtime.worker import Assignment
from satchel.service.telemetry.state import MetricsState
from support.auditor import TOPICS, audit, require

WINDOW, PERIOD, STEPS = 30, 60, 12


class Faulty:
    """Stands for a bus, reader or writer. Any call may fail before it acts, or after, with its result unknown."""

    def __init__(self, inner, world):
        self._inner, self._world = inner, world

    def __getattr__(self, name):
        method, world = getattr(self._inner, name), self._world
        if not callable(method) or name == "close":
            return method

        async def call(*arguments):
            risk = world.risk * (4 if name == "commit" else 1)
            if world.draw.random() < risk:
                raise BusError(f"crashed before {name}")
            result = await (method(0, world.draw.choice([2, 5, 100])) if name == "poll" else method(*arguments))
            if world.draw.random() < risk:
                raise BusError(f"crashed after {name}")
            return Faulty(result, world) if name in ("reader", "writer") else result

        return call


class World:
    def __init__(self, seed, bus, folder):
        self.draw, self.bus, self.folder = random.Random(seed), bus, folder
        self.fields = {
            "name": "sim",
            **self.draw.choice([{"horizon": 30}, {"horizon": 60}, {"period": PERIOD}]),
            "window": WINDOW,
            "missing_cost": self.draw.choice(["zero", "reserved"]),
            "budgets": {"usd": self.draw.choice([2, 6, 50]), "seats": self.draw.choice([3, 50])},
            "actions": {"a": {"max_cost": {"usd": 0.7}}, "b": {"cost": {"seats": 1}, "max_cost": {"usd": 0.1}}},
        }
        self.campaign = Campaign.model_validate(self.fields)
        self.shards = self.draw.choice([1, 1, 2, 3])
        self.risk, self.clock, self.latest_time = self.draw.choice([0.005, 0.02]), 1000.0, 1000.0
        self.workers, self.zombies, self.opened = {}, {}, AsyncExitStack()
        self.readings = MetricsState(self.campaign)
        self.learner, self.solved, self.offered = Learner(Problem(self.campaign)), None, None
        self.asked, self.read_to, self.pending, self.sent_at = 0, {}, [], {}

    async def run(self):
        await ensure_topics(self.bus, self.campaign, self.shards)
        async with self.opened:
            for _ in range(STEPS):
                await self.send_contexts()
                if self.draw.random() < 0.1:
                    order = json.dumps({"paused": self.draw.random() < 0.3}).encode()
                    await self.bus.send(Partition("sim.control", 0), [(None, order)])
                for _ in range(2 * self.shards - 1):  # a shard may fall far behind the others
                    await self.work(self.draw.randrange(self.shards))
                self.pass_time()
                await self.send_outcomes()
                await self.learn()
                self.mishap(self.draw.randrange(self.shards))
            await self.finish()
        self.read_to = {}
        topics = {role: await self.read(role) for role in TOPICS}
        audit(self.fields, topics, self.readings.status.model_dump(), self.was_on_time)
        return topics

    def partitions(self, role):
        return [Partition(self.campaign.topic(role), number) for number in range(self.shards)]

    async def read(self, role):
        """What has come since the last time."""
        values = {}
        for partition in self.partitions(role):
            for record in await read_all(self.bus, partition, self.read_to.get(partition, 0)):
                values[partition.number, record.offset], self.read_to[partition] = record.value, record.offset + 1
        return values

    async def send(self, role, values):
        """To any partition, so that most are misplaced."""
        homes = [self.draw.randrange(self.shards) for _ in values]
        for partition in self.partitions(role):
            if own := [(None, value) for value, home in zip(values, homes, strict=True) if home == partition.number]:
                await self.bus.send(partition, own)

    def was_on_time(self, outcome, decision):
        return self.sent_at[outcome["outcome_id"]] < decision["time"] + WINDOW

    async def work(self, shard):
        if shard in self.workers and (zombie := self.zombies.pop(shard, None)):
            with suppress(BusError):
                await zombie.step()
        try:
            if shard not in self.workers:
                settings = Settings.model_construct(state_dir=self.folder / "state")
                job = Assignment(self.campaign, settings, self.readings, shard, self.shards, lambda: self.clock)
                self.workers[shard] = await self.opened.enter_async_context(start_worker(Faulty(self.bus, self), job))
            await self.workers[shard].step(None if shard else self.offered)
        except BusError:
            self.workers.pop(shard, None)
            self.readings.withdraw(shard)
        for resource, budget in self.fields["budgets"].items():
            limits = Counter()
            for own in self.readings.shards.values():
                limits[own.tally.period] += int(own.tally.limit[resource])
            require(
                max(limits.values(), default=0) <= budget * 10**12,
                f"the shards hold more than the budget of {resource}",
            )

    def pass_time(self):
        self.clock += self.draw.choices([1, 8, 3 * WINDOW, -20], [6, 3, 1, 1])[0]
        self.latest_time = max(self.latest_time, self.clock)

    def mishap(self, shard):
        kind, cached = self.draw.random(), list(self.folder.glob(f"state/*-{shard}.checkpoint"))
        if kind < 0.1:  # paused, to wake up after its successor has started
            self.zombies[shard] = self.workers.pop(shard, None)
        elif kind < 0.2 and cached:
            self.workers.pop(shard, None)
            cached[0].write_bytes(cached[0].read_bytes()[:-3]) if kind < 0.15 else cached[0].unlink()

    async def send_contexts(self):
        draw, values = self.draw, []
        for _ in range(draw.randrange(8)):
            kind = draw.random()
            number = draw.randrange(self.asked) if kind < 0.15 and self.asked else self.asked
            self.asked = max(self.asked, number + 1)
            values.append(b"{broken" if kind > 0.95 else json.dumps({"id": f"r{number}"}).encode())
        await self.send("contexts", values)

    async def send_outcomes(self, everything=False):
        draw = self.draw
        for decision in map(json.loads, (await self.read("decisions")).values()):
            if decision["action"] != "none":
                self.pending += self.outcomes_of(decision["id"], self.fields["actions"][decision["action"]])
        draw.shuffle(self.pending)
        cut = len(self.pending) if everything else draw.randrange(len(self.pending) + 1)
        due, self.pending = self.pending[:cut], self.pending[cut:]
        for outcome in due:
            self.sent_at.setdefault(outcome["outcome_id"], self.latest_time)
        strays = draw.choices([[], [b"\xff"], [None], [b'{"id": "nobody", "outcome_id": "x"}']], [12, 1, 1, 1])[0]
        await self.send("outcomes", [*(json.dumps(outcome).encode() for outcome in due), *strays])

    def outcomes_of(self, round_id, terms):
        draw = self.draw
        reward = {"id": round_id, "reward": draw.randrange(2), "outcome_id": f"{round_id} reward"}
        cost = {
            "id": round_id,
            "cost": {"usd": round(draw.uniform(0, terms["max_cost"]["usd"]), 3)},
            "outcome_id": round_id,
        }
        shapes = [
            [reward | cost | {"final": True}],
            [reward | {"final": "reward"}, cost | {"final": "cost"}],
            [reward, cost],
            [reward],
            [],
        ]
        return draw.choice(shapes) * draw.choice([1, 1, 2])

    async def learn(self):
        """A solve may be slow to arrive, or fail and never do."""
        if self.solved and self.draw.random() < 0.5:
            self.offered = self.solved
        if self.solved or self.draw.random() < 0.7:
            return
        closed = (await self.read("history")).values()
        self.learner.absorb([parse_history(value).example({"a": 0, "b": 1, "none": 2}) for value in closed])
        if self.learner.due() and self.draw.random() < 0.8:
            self.solved = self.learner.solve()

    async def finish(self):
        """The faults stop, every outcome is sent, and every window ends."""
        self.risk = 0
        # A stray that came last has yet to wait its window out, so time jumps twice.
        for jump in (0, 0, 2 * WINDOW, 2 * WINDOW):
            self.clock = self.latest_time = self.latest_time + jump
            for _ in range(1 if self.shards == 1 else 2):  # a watermark takes one more look to pass the inboxes
                await self.catch_up()
            if not jump:
                await self.send_outcomes(everything=True)

    async def catch_up(self):
        while True:
            self.clock = self.latest_time = self.latest_time + 1
            before = [own.tally.counts | {"rounds": own.tally.rounds} for own in self.readings.shards.values()]
            for shard in range(self.shards):
                await self.work(shard)
            served = self.readings.shards.values()
            is_still = before == [own.tally.counts | {"rounds": own.tally.rounds} for own in served]
            if is_still and not any(lag for own in served for lag in own.lag.values()):
                return


async def _at_once(loop, executor, work):
    return work()


async def simulate(seed):
    """Raises where the audit fails. Returns the topics."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None  # where a commit's fsync is free
    with (
        tempfile.TemporaryDirectory(dir=memory) as folder,
        mock.patch("satchel.service.runtime.worker.CHECKPOINT_BACKLOG", random.Random(seed).choice([40, 150])),
        mock.patch("asyncio.BaseEventLoop.run_in_executor", _at_once),  # handing over to threads took most of the time
        mock.patch("satchel.service.journal.entries.PART_BYTES", 700),
        mock.patch("satchel.learning.learner.MIN_EPOCH_ROUNDS", 8),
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
