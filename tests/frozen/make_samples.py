"""Writes a sample of each stored format into a folder: python tests/frozen/make_samples.py FOLDER.

It replaces what the folder holds. The samples of a released version are never written again.
"""

import asyncio
import json
import random
import sys
from contextlib import AsyncExitStack
from pathlib import Path

from satchel import Agent, Campaign
from satchel.bus.base import Partition
from satchel.bus.partitioning import partitions_of
from satchel.bus.sqlite import SqliteBus
from satchel.core.deciding.repeats import earlier_decision
from satchel.core.sharding.messages import DecideRequest, ShardMessage
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics
from satchel.service.journal.recovery import stored_status
from satchel.service.peers.encoding import encoded
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_runner
from satchel.service.telemetry.state import MetricsState

ROUNDS = {"barrier": 300, "descent": 300, "paper": 1000}
RENEWING = {"horizon": None, "period": "1s", "reserve": "expected", "budgets": {"usd": 30, "seats": 60}}
LIMITS = {
    "tenants": {"resource": "usd", "per": "tenant", "amount": 9000, "amounts": {"0": 3}},
    "daily": {"resource": "seats", "amount": 50_000, "period": "1d"},
}
SOURCES = {
    "views": {"topic": "web", "into": "contexts", "where": "kind == 'view'", "id": "ref", "features": "{x: x}"},
    "clicks": {"topic": "web", "into": "outcomes", "where": "kind == 'click'", "id": "ref", "reward": 1},
}


def campaign(solver, **changes):
    return Campaign.model_validate(
        {
            "name": "frozen",
            "horizon": 100_000,
            "budgets": {"usd": 30_000, "seats": 60_000},
            "actions": {"a": {"max_cost": {"usd": 1}}, "b": {"cost": {"seats": 1}}},
            "values": {"north": [0, 1]},
            "constraints": [{"of": "north", "at_least": 0.05}],
            "learner": {"solver": solver, "log_policies": 3},
            "limits": {} if solver == "paper" else LIMITS,
        }
        | changes
    )


def traffic(first, has_own_terms=True):
    """Contexts, and the outcomes of each given its action.

    Some stay open, one is half closed, one is billed in part, one overruns, one is cancelled and one comes early.
    """
    rng = random.Random(first)
    contexts = [
        {"id": n, "features": {"x": round(rng.random(), 2), "tags": ["t"], "tenant": n % 4}}
        for n in range(first, first + 100)
    ]
    for context in contexts[1::6] if has_own_terms else ():
        context["actions"] = [{"id": "a", "max_cost": {"usd": 1.5}}, "b"]

    def outcomes(actions):
        yield {"id": f"early-{first}", "reward": 1}
        yield {"id": first + 2, "cost": {"seats": 0.25}}
        yield {"id": first + 3, "cost": {"usd": 1.25}, "final": True}
        yield {"id": first + 4, "cancelled": True}
        for context, action in list(zip(contexts, actions, strict=True))[5:]:
            reward = int((action == "a") == (abs(context["features"]["x"] - 0.5) < 0.2))
            cost = {"usd": round(rng.random(), 2)} if action == "a" else {}
            final = "cost" if context["id"] == first + 5 else True
            if action != "none":
                yield {"id": context["id"], "reward": reward, "cost": cost, "values": {"north": reward}, "final": final}

    return contexts, outcomes


def save_agent(solver, folder):
    agent = Agent(campaign(solver), seed=1)
    for first in range(0, ROUNDS[solver], 100):
        contexts, outcomes = traffic(first, solver != "paper")
        agent.observe(outcomes([decision.action for decision in agent.decide(contexts, now=0)]), now=1)
    agent.save(folder / f"{solver}.agent")
    return agent


def save_renewing_agent(folder):
    agent = Agent(campaign("barrier", **RENEWING), seed=1)
    for period in range(4):
        contexts, outcomes = traffic(100 * period)
        agent.observe(outcomes([decision.action for decision in agent.decide(contexts, now=period)]), now=period)
    agent.save(folder / "renewing.agent")
    return agent


def save_open_agent(folder):
    """With a scorer, an embedding's projection, unrated rounds, and open rounds with and without their contexts."""
    fields = {"open_actions": True, "must_act": True, "default_reward": "unknown", "max_open_bytes": 3000}
    agent, rng = Agent(campaign("barrier", **fields), seed=1), random.Random(0)
    for first in range(0, 90, 30):
        contexts = [
            {
                "id": n,
                "features": {"text": f"some words {n}", "vector": [round(rng.random(), 1) for _ in range(130)]},
                "actions": ["a", {"id": f"item-{n % 9}", "max_cost": {"usd": 2}, "features": {"tenant": n % 4}}],
                "padding": " " * 1000 * (n >= 85),
            }
            for n in range(first, first + 30)
        ]
        agent.decide(contexts, now=0)
        rewards = [(n, n % 2 if n % 3 else None) for n in range(first, min(first + 30, 85))]
        agent.observe([{"id": n, "reward": reward, "cost": {"usd": 0.1}, "final": True} for n, reward in rewards], 1)
    agent.save(folder / "open.agent")
    return agent


async def fill_bus(folder, policy):
    """The journal ends as a crash would leave it, with a checkpoint and then some batches."""
    served = campaign("barrier")
    bus = await SqliteBus.connect(folder / "bus.sqlite")
    topics = ShardPartitions(served, 0)
    metrics = MetricsState(served)
    await ensure_topics(bus, served, 1)
    async with start_runner(bus, Assignment(served, Settings(bus=folder), metrics, clock=lambda: 1.0)) as worker:
        for first in (0, 100):
            contexts, outcomes = traffic(first)
            await bus.send(topics.contexts, [(None, json.dumps(event).encode()) for event in contexts[:20]])
            await worker.step(policy if first else None)
            actions = [
                earlier_decision(worker.shard.join, worker.shard.names, str(event["id"])).action
                for event in contexts[:20]
            ] + ["none"] * 80
            await bus.send(topics.outcomes, [(None, json.dumps(event).encode()) for event in outcomes(actions)])
            await worker.step()
            if not first:
                await worker.checkpoint()
    await bus.close()
    return metrics.campaign_status


async def fill_sharded_bus(folder, policy):
    """Two partitions as a crash would leave them, with events, amounts and a grant unread in an inbox."""
    served, now = campaign("barrier"), 1.0
    bus = await SqliteBus.connect(folder / "shards.sqlite")
    topics, metrics = ShardPartitions(served, 0, 2), MetricsState(served)
    await ensure_topics(bus, served, 2)
    async with AsyncExitStack() as stack:
        assignments = [Assignment(served, Settings(bus=folder), metrics, shard, 2, lambda: now) for shard in (0, 1)]
        workers = [await stack.enter_async_context(start_runner(bus, each)) for each in assignments]
        for first in (0, 100, 200):
            contexts, outcomes = traffic(first)
            control = {"limits": {"tenants": {"1": 2 + first}}}
            early = list(outcomes(["a"] * 20 + ["none"] * 80))
            for partition, events in (
                (topics.contexts, contexts[:20]),
                (topics.outcomes, early),
                (topics.control, [control]),
            ):
                await bus.send(partition, [(None, json.dumps(event).encode()) for event in events])
            for worker in workers * 3 if first < 200 else workers[:1]:
                now += 1
                await worker.step(policy if first and worker is workers[0] else None, wait=False)
            for worker in () if first else workers:
                await worker.checkpoint()
    _, status = await stored_status(bus, served, 2, now)
    await bus.close()
    return status


async def fill_bus_with_sources(folder, policy):
    """Two partitions with sources. An inbox has an answer, and unread events of the sources and an unread question."""
    served, now = campaign("barrier", sources=SOURCES, must_act=True), 1.0
    bus = await SqliteBus.connect(folder / "sources.sqlite")
    await bus.create_topic("web", 1, {})
    await ensure_topics(bus, served, 2)
    metrics, inbox = MetricsState(served), ShardPartitions(served, 1, 2).inbox
    asked = (name for name in map("q{}".format, range(99)) if partitions_of([name.encode()], 2) == [1])
    async with AsyncExitStack() as stack:
        assignments = [Assignment(served, Settings(bus=folder), metrics, shard, 2, lambda: now) for shard in (0, 1)]
        workers = await asyncio.gather(*(stack.enter_async_context(start_runner(bus, each)) for each in assignments))
        for first in (0, 10, 20):
            events = [
                {"kind": kind, "ref": n, "x": n % 3} for kind in ("view", "click") for n in range(first, first + 10)
            ]
            await bus.send(Partition("web", 0), [(None, json.dumps(event).encode()) for event in events])
            question = DecideRequest(name := next(asked), now, json.dumps({"id": name}).encode())
            await bus.send(inbox, [encoded(ShardMessage(questions=[question]))])
            for worker in workers * 3 if first < 20 else workers[:1]:
                now += 1
                await worker.step(policy if first and worker is workers[0] else None, wait=False)
            for worker in () if first else workers:
                await worker.checkpoint()
    _, status = await stored_status(bus, served, 2, now)
    await bus.close()
    return status


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir(exist_ok=True)
    for old in (*target.glob("*.agent"), *target.glob("*.sqlite")):
        old.unlink()
    agents = {solver: save_agent(solver, target) for solver in ("barrier", "descent", "paper")}
    agents["renewing"] = save_renewing_agent(target)
    agents["open"] = save_open_agent(target)
    statuses = {f"{kind}.agent": agent.status() for kind, agent in agents.items()}
    statuses["bus.sqlite"] = asyncio.run(fill_bus(target, agents["barrier"]._shard.policy))
    statuses["shards.sqlite"] = asyncio.run(fill_sharded_bus(target, agents["barrier"]._shard.policy))
    statuses["sources.sqlite"] = asyncio.run(fill_bus_with_sources(target, agents["barrier"]._shard.policy))
    expected = {name: status.model_dump() for name, status in statuses.items()}
    (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
