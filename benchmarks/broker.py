"""One worker's rate and latency through a real broker, beside a bare loop's in the same run: make bench-broker."""

import asyncio
import json
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
from confluent_kafka import OFFSET_END, Consumer, Producer, TopicPartition

from satchel import Campaign
from satchel.bus.base import Message
from satchel.bus.kafka import KafkaBus
from satchel.service.topics import ShardPartitions, ensure_topics
from support.broker import Broker
from support.processes import Running, eventually

CAMPAIGN = 'name = "{name}"\nhorizon = 10_000_000\n[budgets]\nusd = 1e7\n[actions]\n' + "".join(
    f"a{number} = {{{{ max_cost = {{{{ usd = 1 }}}} }}}}\n" for number in range(5)
)
STRETCH, STRETCHES = 50_000, 8
STEADY_RATE, STEADY_SECONDS, WARM_SECONDS, OUTCOME_DELAY = 1000, 20, 2, 500

_random = np.random.default_rng(1)
_ROWS = _random.normal(size=(STRETCH, 20)).round(4)
_FEATURES = [
    json.dumps({f"x{n}": x for n, x in enumerate(row)}, separators=(",", ":")).encode() for row in _ROWS.tolist()
]
_REWARDS = (np.tile(_ROWS[:, 0], STRETCHES) + _random.logistic(size=STRETCH * STRETCHES) > 0).tolist()


def context(number: int) -> Message:
    return b"r%d" % number, b'{"id":"r%d","features":%s}' % (number, _FEATURES[number % STRETCH])


def outcome(number: int) -> Message:
    reward = _REWARDS[number]
    return b"r%d" % number, b'{"id":"r%d","reward":%d,"cost":{"usd":%.1f},"final":true}' % (number, reward, reward / 2)


@contextmanager
def worker(kind: str, name: str, address: str, folder: Path) -> Iterator[tuple[subprocess.Popen, Running | None]]:
    (path := folder / f"{name}.toml").write_text(CAMPAIGN.format(name=name))

    async def create_topics() -> None:
        bus = await KafkaBus.connect(address)
        await ensure_topics(bus, Campaign.load(path), 1)
        await bus.close()

    asyncio.run(create_topics())
    if kind == "bare":
        service, process = None, subprocess.Popen([sys.executable, "-m", "benchmarks.bare_loop", address, name])
        time.sleep(3)
    else:
        service = Running(folder / f"{name}.log", path, "--kafka", address, "--session-timeout", "30s").ready()
        process = service.process
        eventually(lambda: service.metric("satchel_learner_up"))
    try:
        yield process, service
    finally:
        process.kill()
        process.wait()


async def rate(address: str, campaign: Campaign, process: subprocess.Popen) -> float:
    """The worker is paused while a stretch of contexts and the last one's outcomes are loaded, then timed on them."""
    bus, own, seconds = await KafkaBus.connect(address), ShardPartitions(campaign, 0), []
    for first in range(0, STRETCHES * STRETCH, STRETCH):
        process.send_signal(signal.SIGSTOP)
        await bus.send(own.contexts, list(map(context, range(first, first + STRETCH))))
        await bus.send(own.outcomes, list(map(outcome, range(max(first - STRETCH, 0), first))))
        ends, began = await bus.ends([own.contexts, own.outcomes]), time.perf_counter()
        process.send_signal(signal.SIGCONT)
        while await bus.committed(own.group, ends) != ends:
            assert time.perf_counter() - began < 60, "the worker has stopped"
            await asyncio.sleep(0.02)
        seconds.append(time.perf_counter() - began)
    await bus.close()
    return STRETCH / float(np.mean(seconds[2:]))


def latencies(address: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """When each context was sent, and how much later a committed reader had its decision."""
    producer = Producer({"bootstrap.servers": address, "linger.ms": 0, "socket.nagle.disable": True})
    consumer = Consumer({"bootstrap.servers": address, "group.id": "timer", "socket.nagle.disable": True})
    consumer.assign([TopicPartition(f"{name}.decisions", 0, OFFSET_END)])
    consumer.poll(1)
    count = STEADY_RATE * (WARM_SECONDS + STEADY_SECONDS)
    sent, seen, began = list[float](), list[float](), time.time()
    while len(seen) < count:
        assert time.time() - began < STEADY_SECONDS + 30, "the worker has stopped"
        while (number := len(sent)) < min((time.time() - began) * STEADY_RATE, count):
            sent.append(time.time())
            producer.produce(f"{name}.contexts", *reversed(context(number)))
            if OUTCOME_DELAY <= number < len(seen) + OUTCOME_DELAY:
                producer.produce(f"{name}.outcomes", *reversed(outcome(number - OUTCOME_DELAY)))
        seen += [time.time()] * len(consumer.consume(1000, 0.002))
        producer.poll(0)
    consumer.close()
    producer.flush()
    warm = STEADY_RATE * WARM_SECONDS
    return np.array(sent[warm:]), np.subtract(seen, sent)[warm:]


def during_solves(service: Running, times: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(times), bool)
    for line, following in pairwise(service.logs("solv")):
        if line["message"] == "solving":
            start, end = (datetime.fromisoformat(one["time"]).timestamp() for one in (line, following))
            inside |= (start <= times) & (times <= end)
    return inside


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, broker = Path(scratch), Broker(scratch).start()
        try:
            rates, delays = {}, {"bare": [], "satchel": [], "solving": []}
            for number, kind in enumerate(("bare", "bare", "satchel", "bare", "satchel")):  # the first warms it up
                with worker(kind, f"steady{number}", broker.address, folder) as (_, service):
                    times, seconds = latencies(broker.address, f"steady{number}")
                    delays[kind] += seconds.tolist() if number else []
                    delays["solving"] += seconds[during_solves(service, times)].tolist() if service else []
            for kind, seconds in delays.items():
                median, slow = 1000 * np.quantile(seconds, [0.5, 0.99])
                ratio = slow / 1000 / np.quantile(delays["bare"], 0.99)
                print(
                    f"{kind}: {len(seconds):,} contexts, median {median:.1f} ms, p99 {slow:.1f} ms, {ratio:.2f} x bare"
                )
            for number, kind in enumerate(("bare", "satchel", "bare")):  # the first only warms the broker up
                with worker(kind, f"rate{number}", broker.address, folder) as (process, _):
                    rates[kind] = asyncio.run(
                        rate(broker.address, Campaign.load(folder / f"rate{number}.toml"), process)
                    )
            print(f"rounds a second: bare {rates['bare']:,.0f}, Satchel {rates['satchel']:,.0f}", end="")
            print(f", {rates['satchel'] / rates['bare']:.0%}", flush=True)
        finally:
            broker.stop()


if __name__ == "__main__":
    main()
