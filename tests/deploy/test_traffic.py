"""`satchel traffic`. test_watched.py runs it as a process, on two partitions."""

import asyncio

import orjson
import pytest

from satchel import Agent, Campaign, serve
from satchel.bus.base import BusError
from satchel.bus.reading import read_all
from satchel.demo import visitors
from satchel.demo.steady_traffic import SteadyTraffic
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics, open_bus
from support.processes import satchel

ODD = Campaign.model_validate(
    {
        "name": "odd",
        "horizon": 1000,
        "window": "1s",
        "min_reward": -2,
        "max_reward": 30,
        "budgets": {"usd": 1, "seats": 1e6},
        "values": {"north": [-5, -1]},
        "actions": {"free": {}, "a / b": {"cost": {"seats": 2}, "max_cost": {"usd": 1e-9}}, "ü": {}},
    }
)


def test_visitors_fit_any_campaign_and_can_be_learned():
    agent = Agent(ODD, seed=1)
    rewards = []
    blind = dict.fromkeys(ODD.actions, 0)  # the reward of always taking each action
    for first in range(0, 1000, 100):
        decisions = agent.decide([visitors.context(str(number)) for number in range(first, first + 100)], now=0)
        outcomes = [visitors.outcome(ODD, each.id, each.action) for each in decisions if each.action != "none"]
        agent.observe(outcomes, now=0)
        rewards += [outcome["reward"] for outcome in outcomes]
        for action in blind:
            blind[action] += sum(visitors.outcome(ODD, each.id, action)["reward"] for each in decisions)
    status = agent.status()
    assert (set(rewards), sum(status.overruns.values())) == ({-2, 30}, 0)
    assert status.spent["usd"] > 0 > status.values["north"]
    assert status.reward > max(blind.values())


async def test_every_round_is_played_once_across_a_lost_connection_and_a_restart(tmp_path):
    campaign = ODD.model_copy(update={"window": 2.0})
    failures = {"odd.contexts", "odd.outcomes"}
    partitions = ShardPartitions(campaign, 0)

    async def send(topic, messages):
        await bus.send(partitions.contexts._replace(topic=topic), messages)
        if topic in failures:
            failures.remove(topic)
            raise BusError("the reply was lost")

    async with open_bus(Settings.resolve(bus=tmp_path / "bus.db")) as bus:
        await ensure_topics(bus, campaign, 1)
        serving = asyncio.create_task(serve(campaign, bus=tmp_path / "bus.db", metrics="off"))
        try:
            first = SteadyTraffic(campaign, 1000, 30)
            for _ in range(2):
                with pytest.raises(BusError):
                    await first.play(bus, [partitions.decisions], send)
            for generator in (first, SteadyTraffic(campaign, 1000, 20)):
                await generator.play(bus, [partitions.decisions], send)
        finally:
            serving.cancel()
            await asyncio.gather(serving, return_exceptions=True)
        decisions = [orjson.loads(record.value) for record in await read_all(bus, partitions.decisions)]
        answered = {record.key.decode() for record in await read_all(bus, partitions.outcomes)}
    assert len(decisions) == 50
    assert answered == {decision["id"] for decision in decisions if decision["action"] != "none"}


def test_a_rate_that_cannot_be_kept_is_refused():
    process = satchel("traffic", "any.toml", "--bus", "any.db", "--rate", "0")
    assert (process.returncode, "--rate" in process.stderr) == (1, True)
