"""Writes a sample of each stored format into a new folder: python tests/frozen/make_samples.py FOLDER.

Run it once for each new format version. The samples of a released version are never written again.
"""

import asyncio
import json
import random
import sys
from pathlib import Path

from satchel import Agent, Campaign
from satchel.bus.sqlite import SqliteBus
from satchel.core.events.repeats import earlier_decision
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.startup import start_worker
from satchel.service.telemetry.state import MetricsState

ROUNDS = {"barrier": 300, "descent": 300, "paper": 1000}
RENEWING = {"horizon": None, "period": "1s", "reserve": "expected", "budgets": {"usd": 30, "seats": 60}}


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
        }
        | changes
    )


def traffic(first):
    """Contexts, and the outcomes of each given its action. Some stay open, some half closed, and one comes early."""
    rng = random.Random(first)
    contexts = [{"id": n, "features": {"x": round(rng.random(), 2), "tags": ["t"]}} for n in range(first, first + 100)]

    def outcomes(actions):
        yield {"id": f"early-{first}", "reward": 1}
        for context, action in list(zip(contexts, actions, strict=True))[2:]:
            reward = int((action == "a") == (abs(context["features"]["x"] - 0.5) < 0.2))
            cost = {"usd": round(rng.random(), 2)} if action == "a" else {}
            final = "cost" if context["id"] == first + 2 else True
            if action != "none":
                yield {"id": context["id"], "reward": reward, "cost": cost, "values": {"north": reward}, "final": final}

    return contexts, outcomes


def save_agent(solver, folder):
    agent = Agent(campaign(solver), seed=1)
    for first in range(0, ROUNDS[solver], 100):
        contexts, outcomes = traffic(first)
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


async def fill_bus(folder, policy):
    """The journal ends as a crash would leave it, with a checkpoint and then some batches."""
    served = campaign("barrier")
    bus = await SqliteBus.connect(folder / "bus.sqlite")
    topics = ShardPartitions(served, 0)
    metrics = MetricsState(served)
    await ensure_topics(bus, served, 1)
    async with start_worker(bus, Assignment(served, Settings(bus=folder), metrics, clock=lambda: 1.0)) as worker:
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
    return metrics.status


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    agents = {solver: save_agent(solver, target) for solver in ("barrier", "descent", "paper")}
    agents["renewing"] = save_renewing_agent(target)
    statuses = {f"{kind}.agent": agent.status() for kind, agent in agents.items()}
    statuses["bus.sqlite"] = asyncio.run(fill_bus(target, agents["barrier"]._shard.policy))
    expected = {name: status.model_dump() for name, status in statuses.items()}
    (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
