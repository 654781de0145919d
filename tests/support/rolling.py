"""Callers behind a load balancer, for tests that edit and replace workers under them, and an audit of the result."""

import asyncio
import json
import os
import random
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import urlsplit

import satchel
from satchel.bus.base import Partition
from satchel.bus.reading import read_all
from satchel.service.config.settings import Settings
from satchel.service.config.topics import open_bus
from support.processes import THIS_RELEASE, eventually

CALLERS = 16


class Balancer:
    """It gives each connection to the next worker that was ready at the last check, and never retries."""

    CHECK_SECONDS = 0.3

    def __init__(self):
        self.workers, self._ports, self._turn = [], [], 0
        self._loop, self._stopped = asyncio.new_event_loop(), threading.Event()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._pass_on, "127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._threads = [threading.Thread(target=run) for run in (self._loop.run_forever, self._keep_checking)]
        for thread in self._threads:
            thread.start()

    def add(self, worker):
        self.workers = [*self.workers, (worker, port := urlsplit(worker.ready().url).port)]
        eventually(lambda: port in self._ports)
        return worker

    def _keep_checking(self):
        def is_ready(worker):
            with suppress(OSError):
                return worker.process.poll() is None and worker.get("/readyz")[0] == 200

        while not self._stopped.wait(self.CHECK_SECONDS):
            self._ports = [port for worker, port in self.workers if is_ready(worker)] or self._ports

    async def _pass_on(self, reader, writer):
        async def copy(source, target):
            with suppress(OSError):
                while data := await source.read(1 << 16):
                    target.write(data)
            target.close()

        self._turn += 1
        with suppress(OSError):
            answers, requests = await asyncio.open_connection("127.0.0.1", self._ports[self._turn % len(self._ports)])
            await asyncio.gather(copy(reader, requests), copy(answers, writer))
        writer.close()

    def close(self):
        self._stopped.set()
        self._loop.call_soon_threadsafe(self._loop.stop)
        for thread in self._threads:
            thread.join()
        self._server.close()
        self._loop.run_until_complete(asyncio.sleep(0.05))  # the connections' ends
        self._loop.close()


class Callers:
    """Each decides and then reports a bill, through `Client`. Any exception fails the test."""

    def __init__(self, url, pause, **options):
        self._url, self._pause, self._options, self._should_stop = url, pause, options, False
        self.actions, self.bills, self.slowest = {}, {}, 0.0
        self.offered = None  # the actions that contexts name

    def __enter__(self):
        self._pool = ThreadPoolExecutor(CALLERS)
        self._playing = [self._pool.submit(self._play, seed) for seed in range(CALLERS)]
        return self

    def __exit__(self, *_):
        self._should_stop = True
        self._pool.shutdown()
        for each in self._playing:
            each.result()

    def _play(self, seed):
        draw, number = random.Random(seed), 0
        with satchel.Client(self._url, **self._options) as client:
            while not self._should_stop:
                round_id, began = f"{seed}-{(number := number + 1)}", time.monotonic()
                context = {"id": round_id, "features": {"x": draw.random()}, "actions": self.offered}
                [decision] = client.decide([context])
                self.slowest, self.actions[round_id] = max(self.slowest, time.monotonic() - began), decision.action
                if decision.action != "none":
                    bill = 0.25 if decision.action == "small" else draw.randint(1, 8) / 8
                    client.observe([{"id": round_id, "reward": 1, "cost": {"usd": bill}, "final": True}])
                    self.bills[round_id] = bill
                time.sleep(self._pause * draw.uniform(0.5, 1.5))

    def go_on(self, rounds=2 * CALLERS):
        seen = len(self.actions)
        eventually(
            lambda: len(self.actions) > seen + rounds or [each.result() for each in self._playing if each.done()]
        )


def records(bus, topic):
    """The values of all the partitions. `bus` is the flag and its argument."""

    async def read():
        async with open_bus(Settings.resolve(**{bus[0].removeprefix("--"): bus[1]})) as opened:
            numbers = range((await opened.partition_counts())[topic])
            return [each.value for number in numbers for each in await read_all(opened, Partition(topic, number))]

    return asyncio.run(read())


def audit(callers, path, name, bus, release=THIS_RELEASE):
    """Each round was decided once and as its caller was told, and the ledger is the sum of the callers' bills."""

    def settled():
        command = [*release.command, "status", path, *bus, "--json"]
        status = json.loads(subprocess.check_output(command, env=os.environ | release.variables))
        return status["reward"] >= len(callers.bills) and status

    status = eventually(settled)
    decided = [(each["id"], each["action"]) for each in map(json.loads, records(bus, f"{name}.decisions"))]
    assert sorted(decided) == sorted(callers.actions.items())
    assert (status["spent"]["usd"], status["reserved"]["usd"]) == (sum(callers.bills.values()), 0)
    assert (status["rounds"], status["reward"]) == (len(decided), len(callers.bills))
    assert records(bus, f"{name}.dead-letters") == []
    print(f"{len(decided):,} rounds audited; the slowest call took {callers.slowest:.2f} s")
    return status
