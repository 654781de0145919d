"""A routing scenario through real workers on the embedded bus, stepped in turn on a simulated clock."""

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
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ensure_topics
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState
from satchel.storage.history import parse_history
from support.task_routing import RESOURCES, TaskRouting

BURST = 40  # contexts at a time
RATE = 500  # contexts a second


def ids(rounds, shards, hot_share, seed):
    """Each round's id and shard. `hot_share` of them hash to the last shard, and the rest evenly to the others."""
    rng = random.Random(seed)
    names = [f"r{number}" for number in range(2 * rounds * shards)]
    pools = defaultdict(list)
    for name, owner in zip(names, partitions_of([name.encode() for name in names], shards), strict=True):
        pools[owner].append(name)
    owners = [shards - 1 if rng.random() < hot_share else rng.randrange(shards - 1) for _ in range(rounds)]
    return [(pools[owner].pop(), owner) for owner in owners]


async def play(rounds, shards, hot_share, seed, gpu_seconds=None):
    """Play the scenario, and return the campaign's final status.

    The scenario's own budget of GPU time does not bind. `gpu_seconds` replaces it.
    """
    scenario = TaskRouting(rounds, seed)
    if gpu_seconds is not None:
        scenario.budgets[RESOURCES.index("gpu_seconds")] = gpu_seconds
    campaign = scenario.campaign("sharded")
    named = ids(rounds, shards, hot_share, seed)
    numbers = {name: number for number, (name, _) in enumerate(named)}
    problem = Problem(campaign)
    learner = Learner(problem)
    metrics = MetricsState(campaign)
    now = 0.0
    policy = None
    pending = []  # a heap of (the round at which it is due, tie breaker, round number, outcome)
    tie_breaker = count()
    read_to = {}  # by partition: the next offset to read

    async def send(role, events):
        for owner in {named[number][1] for number, _ in events}:
            owned = [event | {"id": named[number][0]} for number, event in events if named[number][1] == owner]
            await bus.send(Partition(campaign.topic(role), owner), [(None, json.dumps(e).encode()) for e in owned])

    async def read_new(role):
        values = []
        for partition in (Partition(campaign.topic(role), shard) for shard in range(shards)):
            found = await read_all(bus, partition, read_to.get(partition, 0))
            values += [record.value for record in found]
            read_to[partition] = read_to.get(partition, 0) + len(found)
        return values

    async with AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None))
        bus = await SqliteBus.connect(Path(folder, "bus.db"))
        stack.push_async_callback(bus.close)
        await ensure_topics(bus, campaign, shards)
        settings = Settings.model_construct(seed=seed)
        assignments = [Assignment(campaign, settings, metrics, shard, shards, lambda: now) for shard in range(shards)]
        workers = [await stack.enter_async_context(start_runner(bus, assignment)) for assignment in assignments]
        sent = 0
        while sent < rounds or pending:
            await send("contexts", [(n, scenario.context(n)) for n in range(sent, min(sent + BURST, rounds))])
            sent += BURST
            now += BURST / RATE
            due = []
            while pending and pending[0][0] <= sent:
                due.append(heapq.heappop(pending)[2:])
            await send("outcomes", due)
            for worker in workers:
                await worker.step(None if worker.shard.number else policy, wait=False)
            for decision in map(json.loads, await read_new("decisions")):
                if decision["action"] == "none":
                    continue
                number = numbers[decision["id"]]
                for delay, event in scenario.outcomes(number, decision["action"]):
                    heapq.heappush(pending, (sent + delay, next(tie_breaker), number, event))
            examples = (parse_history(value).example(problem.actions) for value in await read_new("history"))
            learner.absorb(list(filter(None, examples)))
            policy = learner.solve() if learner.due() else policy
    return metrics.status
