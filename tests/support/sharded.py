"""The demo's routing scenario through real workers on the embedded bus, stepped in turn on a simulated clock."""

import heapq
import json
import random
import tempfile
from collections import defaultdict
from contextlib import AsyncExitStack
from itertools import count
from pathlib import Path

from satchel.bus.base import Partition
from satchel.bus.partitioning import partitions_of
from satchel.bus.reading import read_all
from satchel.bus.sqlite import SqliteBus
from satchel.demo.routing import Routing
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.records import parse_history
from satchel.service.runtime.startup import start_worker
from satchel.service.runtime.worker import Assignment
from satchel.service.telemetry.state import MetricsState

BURST, RATE = 40, 500  # contexts at a time, and a second


def ids(rounds, shards, hot_share, seed):
    """Each round's id and shard. `hot_share` of them hash to the last shard, and the rest evenly to the others."""
    draw, names = random.Random(seed), [f"r{number}" for number in range(2 * rounds * shards)]
    pools = defaultdict(list)
    for name, home in zip(names, partitions_of([name.encode() for name in names], shards), strict=True):
        pools[home].append(name)
    homes = [shards - 1 if draw.random() < hot_share else draw.randrange(shards - 1) for _ in range(rounds)]
    return [(pools[home].pop(), home) for home in homes]


async def play(rounds, shards, hot_share, seed):
    """The campaign's status at the end."""
    scenario, named, now = Routing(rounds, seed), ids(rounds, shards, hot_share, seed), 0.0
    campaign, numbers = scenario.campaign("sharded"), {name: number for number, (name, _) in enumerate(named)}
    learner, readings, policy, pending, read_to = Learner(Problem(campaign)), MetricsState(campaign), None, [], {}
    actions, tie_breaker = {name: place for place, name in enumerate([*campaign.actions, "none"])}, count()

    async def send(role, events):
        for home in {named[number][1] for number, _ in events}:
            own = [event | {"id": named[number][0]} for number, event in events if named[number][1] == home]
            await bus.send(Partition(campaign.topic(role), home), [(None, json.dumps(e).encode()) for e in own])

    async def news(role):
        values = []
        for partition in (Partition(campaign.topic(role), shard) for shard in range(shards)):
            found = await read_all(bus, partition, read_to.get(partition, 0))
            values += [record.value for record in found]
            read_to[partition] = read_to.get(partition, 0) + len(found)
        return values

    async with AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None))
        stack.push_async_callback((bus := await SqliteBus.connect(Path(folder, "bus.db"))).close)
        await ensure_topics(bus, campaign, shards)
        settings = Settings.model_construct(seed=seed)
        jobs = [Assignment(campaign, settings, readings, shard, shards, lambda: now) for shard in range(shards)]
        workers = [await stack.enter_async_context(start_worker(bus, job)) for job in jobs]
        sent = 0
        while sent < rounds or pending:
            await send("contexts", [(n, scenario.context(n)) for n in range(sent, min(sent + BURST, rounds))])
            sent, now = sent + BURST, now + BURST / RATE
            await send("outcomes", [heapq.heappop(pending)[2:] for _ in range(sum(due <= sent for due, *_ in pending))])
            for worker in workers:
                await worker.step(None if worker.shard.number else policy, wait=False)
            for decision in map(json.loads, await news("decisions")):
                number = numbers[decision["id"]]
                for delay, event in (
                    scenario.outcomes(number, decision["action"]) if decision["action"] != "none" else ()
                ):
                    heapq.heappush(pending, (sent + delay, next(tie_breaker), number, event))
            learner.absorb([parse_history(value).example(actions) for value in await news("history")])
            policy = learner.solve() if learner.due() else policy
    return readings.status
