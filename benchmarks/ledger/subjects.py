"""A subject's memory and a round's time with a million subjects, beside a thousand: make bench-subjects."""

import multiprocessing
import sys
import time
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from satchel import Campaign
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.step import Step
from satchel.learning.learned_policy import first_policy

FEW, BATCH, TIMED_BATCHES = 1000, 200, 200
CAP = {"resource": "eur", "per": "customer", "amount": 10**6}
KINDS: dict[str, dict[str, object]] = {
    "the subject alone": {},
    "revise_within": {"revise_within": "7d"},
    "a cap for each": {"limits": {"cap": CAP}},
}


class Shop:
    """One shard with no learner. Each visit gets an order by its subject."""

    def __init__(self, fields: dict[str, object]) -> None:
        actions = {"nothing": {}, "off5": {"max_cost": {"eur": 5}}}
        usual = {"name": "shop", "horizon": 10**8, "subject": "customer", "must_act": True, "actions": actions}
        campaign = Campaign.model_validate(usual | {"budgets": {"eur": 10**9}} | fields)
        self._shard, self._parser = Shard(campaign, first_policy(campaign), seed=1), EventParser(campaign)
        self._shard.apply(Step(now=1))
        self._ids = map(str, count())

    def serve(self, customers: np.ndarray) -> float:
        """Returns the CPU seconds that the batch took."""
        keys = [f"customer-{n}" for n in customers.tolist()]
        contexts = [{"id": next(self._ids), "features": {"customer": key}} for key in keys]
        order = {"time": 2, "reward": 1, "final": True}
        orders = [order | {"subject": key, "outcome_id": own["id"]} for key, own in zip(keys, contexts, strict=True)]
        began = time.process_time()
        self._shard.apply(Step(contexts=self._parser.contexts(contexts)))
        self._shard.apply(Step(outcomes=self._parser.outcomes(orders), outcomes_watermark=1))
        return time.process_time() - began


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


def play(fields: dict[str, object], subjects: int, rounds: int, pipe: Connection) -> None:
    shop, before, random = Shop(fields), resident_bytes(), np.random.default_rng(1)
    for first in range(0, rounds, FEW):
        shop.serve(np.arange(first, first + FEW) % subjects)
    pipe.send(resident_bytes() - before)
    while pipe.recv():
        pipe.send(shop.serve(random.choice(subjects, BATCH, replace=False)))


def ask(pipe: Connection) -> float:
    pipe.send(True)
    return float(pipe.recv())


def main(many: int = 1_000_000) -> None:
    for kind, fields in KINDS.items():
        pipes, sizes = [], []
        for subjects in (FEW, many):  # each in a process of its own, after the same number of rounds
            ours, theirs = multiprocessing.Pipe()
            multiprocessing.Process(target=play, args=(fields, subjects, many, theirs)).start()
            pipes.append(ours)
            sizes.append(ours.recv())
        # In turns, so that both meet the same load on the machine.
        few, slow = np.median([list(map(ask, pipes)) for _ in range(TIMED_BATCHES)], axis=0)
        for pipe in pipes:
            pipe.send(False)
        print(
            f"With {kind}: {many:,} subjects of one round take {sizes[1] / many:.0f} bytes each, and as many rounds "
            f"of {FEW:,} subjects take {sizes[0] / many:.0f}. A round takes {few / BATCH * 1e6:.0f} µs with those, and "
            f"{slow / few:.2f} times as long with all.",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
