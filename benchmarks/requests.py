"""How time grows with a request's size, and memory with the ids and words ever seen: make bench-requests.

It exits with 1 if time grows faster than linearly, or if memory is not flat.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

import cramjam
import numpy as np

from satchel import Agent, Campaign
from satchel.learning.training import training_set
from satchel.storage.envelope import _HEADER_BYTES

BATCH = 50
TIME_SLACK = 1.25  # for noise: a step may take this much longer than in proportion
MEMORY_SLACK = 1.1  # for the allocator, and for models that differ from solve to solve
NEW_PER_ROUND = 25  # ids, and as many words
READINGS = (100_000, 300_000)  # of memory, by distinct ids, before the last one
SMALL_TRAINING_SET = {"MAX_EXAMPLES": 3000, "MAX_CONTEXT_BYTES": 4 << 20}  # so that it is full by the first reading
TOPICS = ("sport", "news", "travel", "food", "music")
TWO_MODELS = {"actions": {"small": {"max_cost": {"usd": 0.1}}, "large": {"max_cost": {"usd": 1}}}}
OPEN_ACTIONS = {"open_actions": True, "limits": {"sellers": {"resource": "usd", "per": "seller", "amount": 50_000}}}

# From a round's number to its context, and the actions that suit it.
Requests = Callable[[int], tuple[dict[str, Any], set[str]]]


class Traffic:
    def __init__(self, fields: dict[str, Any], requests: Requests) -> None:
        # A short `memory`, or the receipts of closed rounds would hide what the ids and words take.
        shared = {"name": "requests", "horizon": 10**6, "memory": 1000, "budgets": {"usd": 200_000}}
        self.agent, self.rounds = Agent(Campaign.model_validate(shared | fields), seed=1), 0
        self._requests, self._random = requests, Random(1)

    def play(self, rounds: int) -> float:
        """Returns the agent's CPU seconds a round, with its solves and without the making of the requests."""
        seconds = 0.0
        for first in range(self.rounds, self.rounds + rounds, BATCH):
            made = {str(number): self._requests(number) for number in range(first, first + BATCH)}
            contexts = [{"id": round_id, **context} for round_id, (context, _) in made.items()]
            began = time.process_time()
            acted = [decision for decision in self.agent.decide(contexts, 0) if decision.action != "none"]
            self.agent.observe([self._outcome(each.id, each.action in made[each.id][1]) for each in acted], 0)
            seconds += time.process_time() - began
            self.rounds += BATCH
        return seconds / rounds

    def _outcome(self, round_id: str, suits: bool) -> dict[str, Any]:
        reward = self._random.random() < (0.8 if suits else 0.2)
        return {"id": round_id, "reward": reward, "cost": {"usd": 0.05}, "final": True}


def _name(number: int) -> str:
    """Each number has its own, and all are equally long and equally hard to compress."""
    return f"w{number * 2654435761 % 2**32:08x}"


def _offer(features: dict[str, Any], topic: str, numbers: Iterable[int]) -> tuple[dict[str, Any], set[str]]:
    items = [
        {
            "id": _name(number),
            "features": {"topic": TOPICS[number % len(TOPICS)], "seller": f"seller-{number % 23}"},
            "max_cost": {"usd": 0.1 + number % 7 / 10},
        }
        for number in numbers
    ]
    return {"features": features, "actions": items}, {i["id"] for i in items if i["features"]["topic"] == topic}


def with_candidates(count: int) -> Traffic:
    random = Random(1)

    def request(_: int) -> tuple[dict[str, Any], set[str]]:
        page = random.choice(TOPICS)
        return _offer({"page": page}, page, random.sample(range(20_000), count))

    return Traffic(OPEN_ACTIONS, request)


def with_text(characters: int) -> Traffic:
    random = Random(1)
    # Words with Zipf's frequencies, as in prose.
    corpus = " ".join(random.choices([f"w{n}" for n in range(20_000)], 1 / np.arange(1, 20_001), k=200_000))

    def request(_: int) -> tuple[dict[str, Any], set[str]]:
        start, (verb, model) = random.randrange(400_000), random.choice([("Prove", "large"), ("Greet", "small")])
        return {"features": {"prompt": f"{verb} {corpus[start : start + characters]}"[:characters]}}, {model}

    return Traffic(TWO_MODELS, request)


def with_embedding(width: int) -> Traffic:
    random = np.random.default_rng(1)
    directions = random.normal(size=(16, width))

    def request(_: int) -> tuple[dict[str, Any], set[str]]:
        meaning = random.normal(size=16)
        vector = (meaning @ directions + random.normal(size=width)) / np.sqrt(17 * width)
        return {"features": {"embedding": vector.round(6).tolist()}}, {"large" if meaning[0] > 0 else "small"}

    return Traffic(TWO_MODELS, request)


SWEEPS = {
    "candidates": (with_candidates, (10, 100, 1000)),
    "characters of text": (with_text, (100, 1000, 10_000, 100_000)),
    "numbers in an embedding": (with_embedding, (256, 1024, 4096)),
}


def time_faults(name: str, sizes: Sequence[int], seconds: Sequence[float]) -> list[str]:
    """Each step is judged by itself, as the fixed costs at the smallest size would hide a steep last one."""
    return [
        f"{large:,} {name} take {slow / quick:.1f} times as long as {small:,}"
        for (small, quick), (large, slow) in pairwise(zip(sizes, seconds, strict=True))
        if slow / quick > TIME_SLACK * large / small
    ]


def measure_time(rounds: int) -> list[str]:
    with_candidates(10).play(200)  # so that no figure includes the first imports
    faults = []
    for name, (traffic_with, sizes) in SWEEPS.items():
        print(f"CPU time of a round with its solves, over {rounds:,} rounds, by {name}:")
        seconds = []
        for size in sizes:
            seconds.append(traffic_with(size).play(rounds))
            print(f"  {size:>9,}: {seconds[-1] / seconds[0]:5.1f} times the first ({1e6 * seconds[-1]:,.0f} µs)")
        faults += time_faults(name, sizes, seconds)
    return faults


def _sizes(agent: Agent) -> dict[str, int]:
    agent._solve()  # so that each reading is at the same point of an epoch, with no fresh rounds waiting
    with tempfile.TemporaryDirectory() as folder:
        agent.save(path := Path(folder, "agent.satchel"))
        saved = path.read_bytes()
    unpacked = len(cramjam.zstd.decompress(saved[_HEADER_BYTES:]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"peak memory": peak, "saved agent": unpacked, "compressed": len(saved)}


def _all_new(number: int) -> tuple[dict[str, Any], set[str]]:
    numbers, topic = range(number * NEW_PER_ROUND, (number + 1) * NEW_PER_ROUND), TOPICS[number % len(TOPICS)]
    return _offer({"query": " ".join([topic, *map(_name, numbers)])}, topic, numbers)


@patch.multiple(training_set, **SMALL_TRAINING_SET)
def measure_memory(distinct: int) -> list[str]:
    traffic, readings = Traffic(OPEN_ACTIONS, _all_new), []
    print("Memory, by the distinct ids offered, with as many distinct words:")
    for seen in (*(each for each in READINGS if each < distinct), distinct):
        traffic.play(seen // NEW_PER_ROUND - traffic.rounds)
        readings.append(_sizes(traffic.agent))
        print(f"  {seen:>9,}: " + ", ".join(f"{name} {size / 1e6:.1f} MB" for name, size in readings[-1].items()))
    # The compressed size is not judged: the scorer's table has a fixed size, but compresses less well as it fills.
    growth = {name: max(each[name] for each in readings) / readings[0][name] for name in ("peak memory", "saved agent")}
    return [f"the {name} grew {ratio:.2f} times" for name, ratio in growth.items() if ratio > MEMORY_SLACK]


def _prepare_process() -> None:
    warnings.simplefilter("error", RuntimeWarning)  # an agent whose solves fail would look quick and small
    sys.stdout.reconfigure(line_buffering=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["time", "memory"], help="run only this part")
    parser.add_argument("--rounds", type=int, default=500, help="for each timed size")
    parser.add_argument("--distinct", type=int, default=1_000_000, help="ids, and as many words, at the last reading")
    options = parser.parse_args()
    if options.rounds < 1 or options.rounds % BATCH:
        parser.error(f"--rounds should be a positive multiple of {BATCH}")
    if options.distinct not in range(150_000, 10_000_001, 50_000):
        parser.error("--distinct should be a multiple of 50,000, from 150,000 to 10,000,000")
    faults = []
    for part, measure, size in (("time", measure_time, options.rounds), ("memory", measure_memory, options.distinct)):
        if options.part in (None, part):
            # A fresh process, so that the peak of memory is the part's own.
            with ProcessPoolExecutor(1, get_context("spawn"), _prepare_process) as fresh:
                faults += fresh.submit(measure, size).result()
    sys.exit("\n".join(f"FAILED: {fault}" for fault in faults) or None)


if __name__ == "__main__":
    main()
