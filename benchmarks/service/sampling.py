"""The age of the policy as the history grows faster than the learner can read it: make bench-sampling.

No bus could be fed so fast from one machine, so the history is made up as it is read. The clock is the learner's own
processor time and its pauses, so other load on the machine does not count.
"""

import argparse
import asyncio
import json
import random
import time
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from satchel import Campaign
from satchel.bus.base import Extent
from satchel.hosting import process
from satchel.hosting.messages import Learned, Trouble
from satchel.service.config.settings import Settings
from satchel.service.learner import history
from support.histories import history_learner

ACTIONS, FEATURES = "abcd", 20
CAMPAIGN = Campaign.model_validate(
    {
        "name": "fast",
        "period": "1d",
        "budgets": {"usd": 1e9},
        "actions": {name: {"cost": {"usd": 1}} for name in ACTIONS},
    }
)


def template(draw: random.Random, action: str) -> bytes:
    features = {f"x{n}": round(draw.random(), 3) for n in range(FEATURES)}
    reward = int(draw.random() < features[f"x{ACTIONS.index(action)}"])
    decision = {"id": "", "action": action, "propensity": 0.25, "probabilities": {}, "policy": 0, "reason": "policy"}
    event = {"version": 1, "id": "", "shard": "%d", "round": "%d", "turn": "%d", "context": {"features": features}}
    event |= {"decision": decision | {"time": "%d"}, "outcome": {"reward": reward, "cost": {}, "closed_by": "final"}}
    return json.dumps(event).replace('"%d"', "%d").encode()


TEMPLATES = [template(random.Random(n), ACTIONS[n % len(ACTIONS)]) for n in range(4 * 10_007)]


class Record(NamedTuple):
    offset: int
    value: bytes


class Finished(Exception):
    pass


class History:
    """A bus, its reader and the clock. Each shard's history grows at its part of the rate."""

    def __init__(self, rate: float, shards: int, seconds: float) -> None:
        self._rate, self._seconds, self._paused, self.read = rate / shards, seconds, (), 0
        self._offset = -time.process_time()

    def now(self) -> float:
        return time.process_time() + self._offset

    async def sleep(self, seconds: float) -> None:
        self._offset += seconds

    async def ends(self, partitions):
        if self.now() > self._seconds:
            raise Finished
        return dict.fromkeys(partitions, int(self._rate * self.now()))

    async def extent(self, partition):
        return Extent(0, 0)

    async def reader(self, positions):
        self.positions = dict(positions)
        return self

    def seek(self, partition, offset):
        self.positions[partition] = offset

    def pause(self, partitions):
        self._paused = partitions

    async def poll(self, timeout, limit):
        found, end = {}, int(self._rate * self.now())
        for partition in self.positions.keys() - set(self._paused):
            offsets = range(first := self.positions[partition], min(first + min(limit, 2000), end))
            found[partition] = [
                Record(n, TEMPLATES[n % len(TEMPLATES)] % (partition.number, n, n // len(ACTIONS), n / self._rate))
                for n in offsets
            ]
            self.positions[partition] += len(offsets)
            self.read += len(offsets)
        return found

    async def close(self):
        pass


def play(rate: float, shards: int, seconds: float, may_sample: bool = True) -> tuple[float, float]:
    """The served policy's mean age over the last two thirds, and the records read in a second outside solves."""

    def note(report) -> None:
        assert not isinstance(report, Trouble) or report.kind == "behind", report
        if isinstance(report, Learned) and report.policy:
            policies.append((source.now(), hosted.learner.state.last_policy.learned_from / rate, report.seconds))

    @asynccontextmanager
    async def open_bus(_):
        yield source

    hosted, policies = history_learner(CAMPAIGN, Settings(bus=Path("unused")), shards, note), [(0.0, 0.0, 0.0)]
    source = History(rate, shards, seconds)
    clock = SimpleNamespace(monotonic=source.now, time=time.time)
    replaced = {"open_bus": open_bus, "time": clock, "asyncio": source} | ({} if may_sample else {"READ_SECONDS": 1e9})
    with patch.multiple(history, **replaced), patch.object(process, "time", clock):
        try:
            asyncio.run(hosted.run())
        except Finished:
            served_from, known_until, solves = np.array(policies).T
    moments = np.linspace(source.now() / 3, source.now(), 1000)
    ages = moments - known_until[np.searchsorted(served_from, moments, "right") - 1]
    return float(ages.mean()), source.read / (source.now() - solves.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shards", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=15)
    arguments = parser.parse_args()
    play(10_000, arguments.shards, 1)  # loads what a solve needs
    capacity = play(300_000, arguments.shards, 2, may_sample=False)[1]
    print(f"it reads {capacity:,.0f} rounds a second")
    usual = play(capacity / 4, arguments.shards, arguments.seconds)[0]
    print(f"at a quarter of that rate, the policy's mean age is {usual:.2f} s", flush=True)
    for times in (10, 100):
        age = play(times * capacity, arguments.shards, arguments.seconds)[0]
        print(f"at {times} times that rate: {age:.2f} s, which is {age / usual:.2f} of the usual", flush=True)


if __name__ == "__main__":
    main()
