"""Reward and spend on eight shards, evenly and unevenly loaded, beside one shard's: make bench-shards."""

import asyncio

import numpy as np

from support.sharded import play

ROUNDS, SEEDS = 20_000, (1, 2, 3)


def main() -> None:
    single = 0.0
    for name, shards, hot_share in (("one shard", 1, 1), ("eight, even", 8, 1 / 8), ("eight, 90% on one", 8, 0.9)):
        runs = [asyncio.run(play(ROUNDS, shards, hot_share, seed)) for seed in SEEDS]
        reward = float(np.mean([status.reward for status in runs]))
        single = single or reward
        spent = {key: f"{min(run.spent[key] / run.budgets[key] for run in runs):.1%}" for key in runs[0].budgets}
        print(f"{name}: reward {reward:,.0f} ({reward / single:.1%} of one shard's), least spent {spent}", flush=True)


if __name__ == "__main__":
    main()
