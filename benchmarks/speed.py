"""Speed and memory in process, and how they grow with the problem: python -m benchmarks.speed."""

import resource
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

from satchel import Agent, Campaign, Decision

BATCH, DISTINCT_CONTEXTS = 500, 2000
WHOLE_RUN, SINGLE_DECIDES = 100_000, 2000
# A sweep learns from this many rounds, and then times batches under one policy.
LEARNED_ROUNDS, TIMED_BATCHES = 3000, 15
SWEEPS = {"actions": (2, 10, 50, 200), "features": (10, 100, 1000), "resources": (1, 5, 20, 50)}
OPEN_WINDOWS = (1000, 10_000, 100_000, 1_000_000)
HORIZON = 10_000_000


class Traffic:
    """An agent, and clicks that earn 1 and cost 1 of every resource. The budgets pay for one in ten rounds."""

    def __init__(self, actions: int = 5, features: int = 20, resources: int = 1, horizon: int = HORIZON) -> None:
        random = np.random.default_rng(1)
        x = random.normal(size=(DISTINCT_CONTEXTS, features)).round(4)
        chances = 1 / (1 + np.exp(2 - x[:, :10] @ random.normal(size=(10, actions)) / 3))
        names, budgets = [f"a{i}" for i in range(actions)], [f"r{i}" for i in range(resources)]
        self._features = [{f"x{i}": value for i, value in enumerate(row)} for row in x.tolist()]
        self._chances = dict(zip(names, chances.T.tolist(), strict=True))
        self._luck = random.random(100_003).tolist()
        self._costs = dict.fromkeys(budgets, 0.0), dict.fromkeys(budgets, 1.0)
        campaign = {
            "name": "speed",
            "horizon": horizon,
            "budgets": dict.fromkeys(budgets, horizon / 10),
            "actions": {name: {"max_cost": self._costs[1]} for name in names},
        }
        self.agent, self.rounds = Agent(Campaign.model_validate(campaign), seed=1), 0

    def decide(self, count: int, now: float = 0) -> list[Decision]:
        numbers = range(self.rounds, self.rounds + count)
        self.rounds += count
        contexts = [{"id": str(n), "features": self._features[n % DISTINCT_CONTEXTS]} for n in numbers]
        return self.agent.decide(contexts, now)

    def outcomes(self, decisions: Sequence[Decision]) -> list[dict[str, Any]]:
        outcomes = []
        for decision in decisions:
            if decision.action != "none":
                n = int(decision.id)
                click = self._luck[n % len(self._luck)] < self._chances[decision.action][n % DISTINCT_CONTEXTS]
                outcomes.append({"id": decision.id, "reward": float(click), "cost": self._costs[click], "final": True})
        return outcomes

    def play(self, batches: int, size: int = BATCH) -> list[float]:
        """CPU seconds a round, by batch, building the events included."""
        seconds = []
        for _ in range(batches):
            began = time.process_time()
            self.agent.observe(self.outcomes(self.decide(size)), 0)
            seconds.append((time.process_time() - began) / size)
        return seconds

    def learn(self) -> None:
        self.play(3, LEARNED_ROUNDS // 3)
        self.agent._learner.due = lambda: False  # type: ignore[method-assign]


def headline() -> None:
    traffic = Traffic(horizon=WHOLE_RUN + SINGLE_DECIDES * 2)
    seconds = traffic.play(WHOLE_RUN // BATCH)
    serving, whole = 1 / np.median(seconds[len(seconds) // 2 :]), 1 / np.mean(seconds)
    print(f"rounds per CPU second: {serving:,.0f} between solves, {whole:,.0f} with them")
    singles = []
    for _ in range(SINGLE_DECIDES):
        began = time.perf_counter()
        decisions = traffic.decide(1)
        singles.append(1e6 * (time.perf_counter() - began))
        traffic.agent.observe(traffic.outcomes(decisions), 0)
    print(f"one context: median {np.median(singles):.0f} µs, 90th percentile {np.quantile(singles, 0.9):.0f} µs")


def report(name: str, sizes: Sequence[int], seconds: Sequence[float]) -> None:
    """The last step's exponent is the telling one, since fixed costs flatten the fit."""
    x, y = np.log(sizes), np.log(seconds)
    points = ", ".join(f"{size:,}: {1e6 * taken:.1f}" for size, taken in zip(sizes, seconds, strict=True))
    fitted, last = np.polyfit(x, y, 1)[0], (y[-1] - y[-2]) / (x[-1] - x[-2])
    print(f"µs a round by {name}: {points}; exponent {fitted:.2f}, of the last step {last:.2f}", flush=True)


def sweep(name: str, sizes: Sequence[int]) -> None:
    seconds = []
    for size in sizes:
        traffic = Traffic(**{name: size})
        traffic.learn()
        seconds.append(float(np.median(traffic.play(TIMED_BATCHES))))
    report(name, sizes, seconds)


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def open_windows() -> None:
    """Times rounds while this many others wait for their outcomes."""
    traffic = Traffic(resources=0)
    traffic.learn()
    before, seconds = _peak_bytes(), []
    for size in OPEN_WINDOWS:
        while (missing := size - traffic.agent.status().open_windows) > 0:
            traffic.decide(min(missing, 5000))
        seconds.append(float(np.median(traffic.play(TIMED_BATCHES))))
    report("open windows", OPEN_WINDOWS, seconds)
    peak = _peak_bytes()
    print(f"{OPEN_WINDOWS[-1]:,} open windows: {(peak - before) / 1e6:.0f} MB, in a process of {peak / 1e6:.0f} MB")


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that the peak of memory is its own
        fresh.submit(open_windows).result()
    headline()
    for name, sizes in SWEEPS.items():
        sweep(name, sizes)


if __name__ == "__main__":
    main()
