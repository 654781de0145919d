"""How often the lift's interval misses the truth, when it is read after every batch: make bench-rollout.

Both groups play the same policy in every run, so the true lift is 0.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from satchel import Agent, Campaign

DAY, BAR = 86_400, 0.08
Batches = Iterator[tuple[float, list[int], list[float]]]  # the time, and each round's user and reward
World = tuple[dict[str, Any], Batches]


def rewards_of(random: np.random.Generator, users: int) -> Callable[[int], tuple[list[int], list[float]]]:
    """Some users come far more often than others, each has a chance of their own, and the sizes may be skewed."""
    chances, spread = random.beta(1, random.choice([1, 5, 20]), users), random.choice([0, 1])

    def draw(count: int) -> tuple[list[int], list[float]]:
        who = (users * random.random(count) ** 2).astype(int)
        sizes = np.minimum(random.lognormal(0, spread, count), 100)
        return who.tolist(), ((random.random(count) < chances[who]) * sizes).tolist()

    return draw


def steady(random: np.random.Generator) -> World:
    draw = rewards_of(random, random.choice([2000, 100_000]))
    return {"horizon": 8000, "budgets": {"usd": 80_000}}, ((60.0 * batch, *draw(400)) for batch in range(20))


def daily_cap(random: np.random.Generator) -> World:
    """The money buys a fraction of each day's rounds. The baseline spends it early, and Satchel over the whole day."""
    draw, usual = rewards_of(random, random.choice([2000, 100_000])), random.integers(100, 200)
    hours = np.arange(0.5, 24 * 5, 2)
    counts = random.poisson(usual * (1 + random.uniform(0, 0.8) * np.sin(2 * np.pi * (hours / 24 + random.random()))))
    fields = {"period": "1d", "budgets": {"usd": round(12 * usual * random.uniform(0.2, 0.6))}}
    return fields, ((DAY + 3600 * hour, *draw(count)) for hour, count in zip(hours, counts, strict=True))


def misses(world: Callable[[np.random.Generator], World], seed: int) -> bool | None:
    """None if there never was an interval."""
    random = np.random.default_rng(seed)
    fields, batches = world(random)
    rollout = {"baseline": "act", "share": random.choice([0.2, 0.5, 0.8]), "baseline_spending": "capped"}
    fields |= {"name": f"run{seed}", "subject": "user", "max_reward": 100, "rollout": rollout}
    agent, played = Agent(Campaign.model_validate(fields | {"actions": {"act": {"cost": {"usd": 1}}}}), seed), 0
    had_interval = False
    for now, users, rewards in batches:
        decisions = agent.decide([{"id": played + n, "features": {"user": f"u{u}"}} for n, u in enumerate(users)], now)
        pairs, played = zip(decisions, rewards, strict=True), played + len(users)
        agent.observe([{"id": d.id, "reward": reward, "final": True} for d, reward in pairs if d.action != "none"], now)
        lift = agent.status().lift["reward"]
        if lift.low is not None and lift.high is not None:
            if not lift.low <= 0 <= lift.high:
                return True
            had_interval = True
    return False if had_interval else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int, default=100)
    arguments, worst = parser.parse_args(), 0.0
    warnings.simplefilter("ignore")
    for world in (daily_cap, steady):
        runs = [misses(world, seed) for seed in range(arguments.first, arguments.first + arguments.runs)]
        print(
            f"{world.__name__}: of {len(runs)} runs, {runs.count(True)} missed and {runs.count(None)} had no interval"
        )
        worst = max(worst, runs.count(True) / len(runs))
    sys.exit(worst > BAR)


if __name__ == "__main__":
    main()
