"""Thirty campaigns in one worker: their memory, and what a flood of one costs the others: make bench-campaigns."""

import argparse
import asyncio
import itertools
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from statistics import median, quantiles

import orjson

from benchmarks.service.age import resident_mb
from benchmarks.service.http_api import spread
from satchel.bus.base import Partition
from satchel.service.config.settings import Settings
from satchel.service.config.topics import open_bus
from support.broker import Broker, free_port
from support.http_api import CAMPAIGN
from support.processes import Running, eventually

CAMPAIGNS, TURNS, SECONDS = 30, 5, 2.0
FLOODS = {"64 callers": (64, 1), "lists of 250": (4, 250), "its topics": (0, 500)}  # connections, and events at once
FEATURES = [orjson.dumps({f"x{n}": round(random.random(), 3) for n in range(20)}) for _ in range(997)]
_prefix, _numbers = uuid.uuid4().hex[:8].encode(), itertools.count()


def rounds(count: int) -> tuple[list[bytes], list[bytes]]:
    """Contexts, and their outcomes."""
    numbers = [next(_numbers) for _ in range(count)]
    return (
        [b'{"id":"%s%d","features":%s}' % (_prefix, n, FEATURES[n % len(FEATURES)]) for n in numbers],
        [b'{"id":"%s%d","reward":%d,"final":true}' % (_prefix, n, n % len(FEATURES) % 2) for n in numbers],
    )


def request(campaign: int, route: bytes, events: list[bytes]) -> bytes:
    body = events[0] if len(events) == 1 else b"[%s]" % b",".join(events)
    head = b"POST /v1/campaigns/c%d/%s HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n"
    return head % (campaign, route, len(body)) + body


async def flood(kind: str, port: int, settings: Settings) -> None:
    async def call_for_ever() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while True:
            for route, events in zip((b"decide", b"outcomes"), rounds(count), strict=True):
                writer.write(request(0, route, events))
                head = await reader.readuntil(b"\r\n\r\n")
                await reader.readexactly(int(head.partition(b"Content-Length: ")[2].partition(b"\r")[0]))

    connections, count = FLOODS[kind]
    await asyncio.gather(*(call_for_ever() for _ in range(connections)))
    async with open_bus(settings) as bus:
        topics = [Partition("c0.contexts", 0), Partition("c0.outcomes", 0)]
        while True:  # it keeps a backlog, and no more, so that the worker is idle again soon after a pause
            read = await bus.committed("satchel.c0", topics)
            if (await bus.ends(topics))[topics[0]] - read.get(topics[0], 0) < 2 * count:
                for topic, events in zip(topics, rounds(count), strict=True):
                    await bus.send(topic, [(None, event) for event in events])
            await asyncio.sleep(0.02)


def others_calls(port: int) -> list[float]:
    """In milliseconds. They come at random moments, as a caller that never paused would mostly miss the flood."""
    latencies, until = [], time.monotonic() + SECONDS
    with socket.create_connection(("127.0.0.1", port)) as connection:
        while time.monotonic() < until:
            time.sleep(random.expovariate(100))
            sent, began = request(random.randrange(1, CAMPAIGNS), b"decide", rounds(1)[0]), time.perf_counter()
            connection.sendall(sent)
            answer = connection.recv(1 << 16)
            while not answer.endswith(b"}"):
                answer += connection.recv(1 << 16)
            latencies.append(1000 * (time.perf_counter() - began))
            assert answer.startswith(b"HTTP/1.1 200"), answer
    return latencies


def cpu_seconds(pids: set[int]) -> float:
    fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def measure_idle(service: Running) -> None:
    eventually(lambda: service.metric("satchel_learner_up") == CAMPAIGNS, 180)
    pids = {service.process.pid, *(line["pid"] for line in service.logs("started the learner"))}
    time.sleep(5)
    before = cpu_seconds(pids)
    time.sleep(5)
    memory, busy = sum(map(resident_mb, pids)), (cpu_seconds(pids) - before) / 5
    print(f"{CAMPAIGNS} idle campaigns: {memory:,.0f} MB in {len(pids)} processes, {busy:.0%} of a core", flush=True)


def wait_until_idle(service: Running) -> None:
    """The flood's backlog must be gone before the others count as alone."""
    before = None
    while before != (before := service.metric("satchel_outcomes_total") + service.metric("satchel_open_windows")):
        time.sleep(1)


def measure_flood(kind: str, service: Running, port: int, bus: tuple[str, object]) -> None:
    command = [sys.executable, "-m", __spec__.name, "--flood", kind, str(port), bus[0].lstrip("-"), str(bus[1])]
    solves, turns = len(service.logs("solved")), []
    with subprocess.Popen(command) as flooder:
        try:
            decided = service.metric("satchel_decisions_total", campaign="c0")
            eventually(lambda: service.metric("satchel_decisions_total", campaign="c0") > decided + 1000, 180)
            for _ in range(TURNS):
                decided, began = service.metric("satchel_decisions_total", campaign="c0"), time.monotonic()
                flooded = others_calls(port)
                rate = (service.metric("satchel_decisions_total", campaign="c0") - decided) / (time.monotonic() - began)
                flooder.send_signal(signal.SIGUSR1)
                wait_until_idle(service)
                turns.append((flooded, others_calls(port), rate))
                flooder.send_signal(signal.SIGUSR2)
                time.sleep(0.5)
        finally:
            flooder.kill()
    slowest = quantiles([call for flooded, *_ in turns for call in flooded], n=100)[-1]
    print(f"flooded through {kind}: {median(rate for *_, rate in turns):,.0f} rounds a second", end=", ")
    print(f"{len(service.logs('solved')) - solves} solves, load average {os.getloadavg()[0]:.1f}")
    print(f"  the others' median call alone: {spread([median(alone) for _, alone, _ in turns], '.1f')} ms")
    print(f"  ratio in the flood: {spread([median(flooded) / median(alone) for flooded, alone, _ in turns], '.2f')}")
    print(f"  99th percentile in the flood: {slowest:.0f} ms", flush=True)


async def flood_unless_paused(kind: str, port: str, flag: str, address: str) -> None:
    """SIGSTOP could catch it with the embedded bus's lock, so a pause holds only its event loop."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2])
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, signal.sigwait, [signal.SIGUSR2])
    await flood(kind, int(port), Settings.resolve(**{flag: address}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kafka", action="store_true", help="in place of the embedded bus")
    parser.add_argument("--floods", nargs="*", choices=FLOODS, default=FLOODS)
    parser.add_argument("--flood", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.flood:
        asyncio.run(flood_unless_paused(*arguments.flood))
    with ExitStack() as stack:
        folder, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
        bus: tuple[str, object] = "--bus", folder / "bus.db"
        if arguments.kafka:
            stack.callback((broker := Broker(folder).start()).stop)
            bus = "--kafka", broker.address
        for number in range(CAMPAIGNS):
            text = CAMPAIGN.format(name=f"c{number}", budget=10**9).replace("1_000_000", "1_000_000_000")
            (folder / f"c{number}.toml").write_text(text)
        flags = "--http", f"127.0.0.1:{port}", "--log-level", "info", "--session-timeout", "30s"
        stack.callback((service := Running(folder / "run.log", folder, *bus, *flags)).kill)
        measure_idle(service.ready(180))
        for kind in arguments.floods:
            measure_flood(kind, service, port, bus)


if __name__ == "__main__":
    main()
