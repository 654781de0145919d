"""What a rollout adds to a round, which is one decision and its outcome."""

import numpy as np

from benchmarks.serving.shop import BATCH, DECLARED, KINDS, Shop

TURNS, SINGLES = 20, 60


def _seconds(shop: Shop) -> tuple[float, float]:
    return sum(shop.play(BATCH)), float(np.median([sum(shop.play(1)) for _ in range(SINGLES)]))


def main() -> None:
    print(f"A rollout at one half, over none: batches of {BATCH}, then single rounds")
    for kind in ("numbers", "must_act", "open"):
        rollout = {"share": 0.5, "baseline": "none" if kind == "open" else DECLARED[0], "baseline_spending": "capped"}
        plain, split = Shop(kind), Shop(kind, {"rollout": rollout})
        batches, singles = np.median([np.divide(_seconds(split), _seconds(plain)) for _ in range(TURNS)], axis=0)
        print(f"{KINDS[kind]:44} {batches:.2f}  {singles:.2f}", flush=True)
