"""What a rollout adds to a round, which is one decision and its outcome."""

import time

import numpy as np

from benchmarks.serving.shop import BATCH, DECLARED, KINDS, Event, Shop
from satchel.learning.models import trees

TURNS, SINGLES, LEARNING_BATCHES = 20, 60, 60


def _seconds(shop: Shop) -> tuple[float, float]:
    return sum(shop.play(BATCH)), float(np.median([sum(shop.play(1)) for _ in range(SINGLES)]))


def _learning_seconds(kind: str, settings: Event | None) -> float:
    """A shop learns from its first rounds, and solves meanwhile."""
    began = time.process_time()
    Shop(kind, settings, LEARNING_BATCHES)
    return time.process_time() - began


def main() -> None:
    trees.available()  # the import would count against whichever run came first
    print(f"A rollout at one half, over none: a run with its solves, batches of {BATCH} between solves, single rounds")
    for kind in ("numbers", "must_act", "open"):
        rollout = {"share": 0.5, "baseline": "none" if kind == "open" else DECLARED[0], "baseline_spending": "capped"}
        plain, split = Shop(kind), Shop(kind, {"rollout": rollout})
        batches, singles = np.median([np.divide(_seconds(split), _seconds(plain)) for _ in range(TURNS)], axis=0)
        whole = _learning_seconds(kind, {"rollout": rollout}) / _learning_seconds(kind, None)
        print(f"{KINDS[kind]:44} {whole:.2f}  {batches:.2f}  {singles:.2f}", flush=True)
