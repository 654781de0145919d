"""Runs the service and sends it a scenario's traffic through the bus, as an outside client would."""

import asyncio
import heapq
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import orjson

from satchel.bus.base import Bus, Message
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.core.status import Status
from satchel.demo.scenario import Scenario
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics, open_bus
from satchel.service.serving import Service

BURST = 40
SHOW_SECONDS = 0.1
# Contexts a second. The traffic builds up gradually, as it would after a launch.
FIRST_RATE, TOP_RATE = 150, 1500
# A day's traffic passes in seconds, but solves take their real time. So that a slow or busy machine does not earn
# less, the traffic waits for a solve once it has grown by this share since the solve began.
GROWTH_DURING_A_SOLVE = 0.05


class Played(NamedTuple):
    status: Status  # the service's last
    baseline_rounds: list[int]


def _message(event: dict[str, Any]) -> Message:
    return event["id"].encode(), orjson.dumps(event)


async def play(scenario: Scenario, campaign: Campaign, settings: Settings, show: Callable[[Status], None]) -> Played:
    """Run the service and the traffic side by side."""
    service = Service(campaign, settings)
    async with open_bus(settings) as bus:
        await ensure_topics(bus, campaign, 1)
        traffic = _send_traffic(bus, scenario, ShardPartitions(campaign, 0), service, show)
        serving, sending = asyncio.create_task(service.run()), asyncio.create_task(traffic)
        try:
            await asyncio.wait([serving, sending], return_when=asyncio.FIRST_COMPLETED)
            if serving.done():
                serving.result()
            return sending.result()
        finally:
            serving.cancel()
            sending.cancel()
            await asyncio.gather(serving, sending, return_exceptions=True)


async def _send_traffic(
    bus: Bus, scenario: Scenario, partitions: ShardPartitions, service: Service, show: Callable[[Status], None]
) -> Played:
    metrics = service.metrics
    while not (metrics.is_ready and (metrics.learner_up or metrics.solve_failures)):
        await asyncio.sleep(0.05)
    pending: list[tuple[int, Message]] = []  # a heap of outcomes, ordered by the round at which they are due
    sent = decided = 0
    steps, baseline_rounds = dict(scenario.shares), []
    next_burst = next_shown = time.monotonic()
    async with open_reader(bus, {partitions.decisions: 0}) as reader:
        while decided < scenario.rounds or pending:
            is_ahead = metrics.solving_since is not None and sent > (1 + GROWTH_DURING_A_SOLVE) * metrics.solving_since
            if sent in steps and decided == sent:
                await _set_share(bus, partitions, service, steps.pop(sent))
            stop = min([sent + BURST, scenario.rounds, *steps])
            if sent < stop and sent - decided <= BURST and time.monotonic() >= next_burst and not is_ahead:
                burst = range(sent, stop)
                await bus.send(partitions.contexts, [_message(scenario.context(number)) for number in burst])
                sent = burst.stop
                next_burst = max(next_burst + BURST / min(FIRST_RATE + sent / 3, TOP_RATE), time.monotonic())
            for record in (await reader.poll(0.005, 1000)).get(partitions.decisions, ()):
                decision = orjson.loads(record.value or b"")
                decided += 1
                if decision.get("group") == BASELINE:
                    baseline_rounds.append(int(decision["id"]))
                if decision["action"] != NO_ACTION:
                    for delay, outcome in scenario.outcomes(int(decision["id"]), decision["action"]):
                        heapq.heappush(pending, (decided + delay, _message(outcome)))
            due = []
            while pending and (pending[0][0] <= decided or decided == scenario.rounds):
                due.append(heapq.heappop(pending)[1])
            if due:
                await bus.send(partitions.outcomes, due)
            if time.monotonic() >= next_shown and (status := metrics.status):
                show(status)
                next_shown = time.monotonic() + SHOW_SECONDS
    while (status := metrics.status) is None or status.rounds < scenario.rounds or status.open_windows:
        await asyncio.sleep(SHOW_SECONDS)
    show(status)
    return Played(status, baseline_rounds)


async def _set_share(bus: Bus, partitions: ShardPartitions, service: Service, share: float) -> None:
    await bus.send(partitions.control, [(None, orjson.dumps({"share": share}))])
    while (status := service.metrics.status) is None or status.share != share:
        await asyncio.sleep(0.02)
