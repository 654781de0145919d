"""The HTTP API's rate beside an empty handler's, and its latency beside a bare transaction's: make bench-http."""

import argparse
import asyncio
import itertools
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from aiohttp import web

from benchmarks.service.broker import CAMPAIGN, context
from satchel.bus.base import Partition
from satchel.bus.kafka.bus import KafkaBus
from support.broker import Broker, free_port
from support.processes import Running

CALLERS, SECONDS, TURNS, LONE_CALLS = 64, 2, 5, 200
WARM_UP_CALLS = 5000  # a new broker compiles its code during its first transactions, on the cores that are measured
_numbers = itertools.count()


async def serve_empty(port: int) -> None:
    async def respond(request: web.BaseRequest) -> web.Response:
        await request.read()
        return web.Response(body=b"{}", content_type="application/json")

    listener = await asyncio.get_running_loop().create_server(web.Server(respond, access_log=None), "127.0.0.1", port)
    print("listening", flush=True)
    await listener.serve_forever()


class Caller(asyncio.Protocol):
    """As lean as can be, so that the server sets the rate. It sends its next request when an answer is whole."""

    def __init__(self, until: float, most: float) -> None:
        self._until, self._most, self._buffer = until, most, b""
        self.latencies: list[float] = []
        self.done = asyncio.Future[None]()

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._send()

    def _send(self) -> None:
        body, self._sent_at = context(next(_numbers))[1], time.perf_counter()
        self._transport.write(
            b"POST /v1/decide HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
        )

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        if not self._buffer.endswith(b"}"):
            return
        self.latencies.append((now := time.perf_counter()) - self._sent_at)
        answer, self._buffer = self._buffer, b""
        if not answer.startswith(b"HTTP/1.1 200"):
            self.done.set_exception(RuntimeError(answer))
        elif now < self._until and len(self.latencies) < self._most:
            self._send()
        else:
            self._transport.close()
            self.done.set_result(None)


async def latencies(port: int, callers: int, seconds: float, most: float = float("inf")) -> list[float]:
    loop, until = asyncio.get_running_loop(), time.perf_counter() + seconds
    connected = [await loop.create_connection(lambda: Caller(until, most), "127.0.0.1", port) for _ in range(callers)]
    await asyncio.gather(*(caller.done for _, caller in connected))
    return [latency for _, caller in connected for latency in caller.latencies]


async def rate(port: int) -> float:
    began = time.perf_counter()
    return len(await latencies(port, CALLERS, SECONDS)) / (time.perf_counter() - began)


async def bare_transactions(address: str) -> list[float]:
    """Each writes one record to one partition, and no offsets."""
    bus = await KafkaBus.connect(address)
    await bus.create_topic("bare", 1, {})
    writer, seconds = await bus.writer("bare", "bare"), []
    for number in range(LONE_CALLS):
        await asyncio.sleep(0.005)  # or the broker would make it wait 20 ms for the last one's markers
        began = time.perf_counter()
        await writer.commit({Partition("bare", 0): [context(number)]}, {})
        seconds.append(time.perf_counter() - began)
    await writer.close()
    await bus.close()
    return seconds


def spread(values: list[float], form: str) -> str:
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


async def measure(label: str, port: int, empty_port: int, kafka: str | None) -> None:
    await latencies(port, 1, 60, WARM_UP_CALLS if kafka else LONE_CALLS)
    await latencies(port, CALLERS, SECONDS)
    rates = [(await rate(port), await rate(empty_port)) for _ in range(TURNS)]
    print(f"{label}, {CALLERS} callers: {spread([ours for ours, _ in rates], ',.0f')} a second")
    print(f"  an empty handler: {spread([empty for _, empty in rates], ',.0f')}")
    print(f"  ratio: {spread([ours / empty for ours, empty in rates], '.2f')}")
    lone, bare = [], []
    for _ in range(TURNS):
        lone.append(1000 * median(await latencies(port, 1, 60, LONE_CALLS)))
        bare += [1000 * median(await bare_transactions(kafka))] if kafka else []
    print(f"{label}, a lone caller's median: {spread(lone, '.1f')} ms", flush=True)
    if kafka:
        print(f"  a bare transaction: {spread(bare, '.1f')} ms")
        print(f"  ratio: {spread([ours / theirs for ours, theirs in zip(lone, bare, strict=True)], '.2f')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bus", choices=["embedded", "kafka"], help="both by default")
    parser.add_argument("--serve-empty", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve_empty:
        asyncio.run(serve_empty(arguments.serve_empty))
    for label in [arguments.bus] if arguments.bus else ["embedded", "kafka"]:
        with ExitStack() as stack:
            folder, kafka = Path(stack.enter_context(tempfile.TemporaryDirectory())), None
            if label == "kafka":
                stack.callback((broker := Broker(folder).start()).stop)
                kafka = broker.address
            (path := folder / "campaign.toml").write_text(CAMPAIGN.format(name="api"))
            port, empty_port = free_port(), free_port()
            bus = ("--kafka", kafka) if kafka else ("--bus", folder / "bus.db")
            stack.callback((service := Running(folder / "run.log", path, *bus, "--http", f"127.0.0.1:{port}")).kill)
            command = [sys.executable, "-m", __spec__.name, "--serve-empty", str(empty_port)]
            stack.callback((empty := subprocess.Popen(command, stdout=subprocess.PIPE)).kill)
            empty.stdout.readline()
            service.ready()
            asyncio.run(measure(label, port, empty_port, kafka))


if __name__ == "__main__":
    main()
