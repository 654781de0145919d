"""How long a worker takes over a checkpoint, and over the history, when its open rounds fill max_open_bytes.

make bench-checkpoints
"""

import argparse
import asyncio
import resource
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import orjson

from satchel import Campaign
from satchel.core.events.parser import EventParser
from satchel.core.step import Step
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics, open_bus
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from support.broker import Broker

WIDTH = 1536
DISTINCT = 1000  # embeddings: a repeat lies far beyond the compressor's window


class TimedBus:
    """Notes the seconds and bytes of each commit."""

    def __init__(self, bus):
        self._bus, self.commits = bus, []

    def __getattr__(self, name):
        return getattr(self._bus, name)

    async def writer(self, *arguments):
        writer = await self._bus.writer(*arguments)
        commit = writer.commit

        async def timed(messages, offsets):
            began = time.perf_counter()
            await commit(messages, offsets)
            size = sum(len(value) for batch in messages.values() for _, value in batch)
            self.commits.append((time.perf_counter() - began, size))

        writer.commit = timed
        return writer

    def report(self, what, began):
        seconds, sizes = zip(*self.commits, strict=True)
        print(
            f"{what}: {time.perf_counter() - began:.1f} s in all, of which {sum(seconds):.1f} s to commit "
            f"{sum(sizes) / 2**20:.0f} MiB in {len(sizes)} transactions; the longest took {max(seconds):.2f} s"
        )
        self.commits = []


def fill(shard, rounds):
    """The parsed contexts are reused with new ids, as parsing is not what is measured."""
    embeddings = np.random.default_rng(1).normal(0, WIDTH**-0.5, (DISTINCT, WIDTH)).round(7).tolist()
    bodies = [orjson.dumps({"id": "r", "features": {"embedding": each}}) for each in embeddings]
    contexts = EventParser(shard.campaign).contexts(bodies)
    for first in range(0, rounds, DISTINCT):
        for number, context in enumerate(contexts, first):
            context.id, context.body = f"r{number}", bytes(memoryview(context.body))
        shard.apply(Step(now=shard.now + 0.002, contexts=contexts))
    print(f"{len(shard.join.open):,} open rounds keep {shard.join.open_bytes / 2**20:.0f} MiB of embeddings")


async def measure(settings, rounds):
    campaign = Campaign.model_validate({"name": "full", "must_act": True, "window": 30, "actions": {"a": {}}})
    now = time.time()
    assignment = Assignment(campaign, settings, MetricsState(campaign), 0, 1, lambda: now)
    async with open_bus(settings) as plain:
        await ensure_topics(bus := TimedBus(plain), campaign, 1)
        async with start_runner(bus, assignment) as worker:
            fill(worker.shard, rounds)
            began, bus.commits = time.perf_counter(), []
            await worker.checkpoint()
            bus.report("checkpoint", began)
        print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:.0f} MiB")
        del worker
        began = time.perf_counter()
        async with start_runner(bus, assignment) as worker:
            print(f"restart: {time.perf_counter() - began:.1f} s")
            now += 50  # past every window, and too little to count as a jump of the clock
            began, bus.commits = time.perf_counter(), []
            while worker.shard.join.open:
                await worker.step(wait=False)
            bus.report("history of all the rounds", began)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kafka", action="store_true", help="on a real broker; the default is the embedded bus")
    parser.add_argument("--rounds", type=int, default=17_000)
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        bus = {"bus": Path(folder, "bus.db")}
        if flags.kafka:
            stack.callback((broker := Broker(folder).start()).stop)
            bus = {"kafka": broker.address}
        asyncio.run(measure(Settings(**bus), flags.rounds))
