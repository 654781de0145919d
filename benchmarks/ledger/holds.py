"""How often expected holds pass a budget, on randomly drawn problems: make bench-holds."""

import argparse
import heapq
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from satchel import Agent, Campaign

ROUNDS, BATCH = 2000, 20


@dataclass
class Seller:
    """One action: how much it bills, how often, and how late. Its bills follow the context by `slope`."""

    bound: float
    chance: float
    is_all_or_nothing: bool
    slope: float
    delay: str
    lost: float
    in_parts: bool

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Seller":
        return cls(
            bound=round(10 ** random.uniform(-1, 0.7), 2),
            chance=10 ** random.uniform(-1.5, -0.1),
            is_all_or_nothing=random.random() < 0.6,
            slope=random.choice([0, 0, -1, 1, 2]),
            delay=random.choice(["none", "fixed", "uniform", "exponential", "last moment", "dear ones later"]),
            lost=random.choice([0, 0, 0.05, 0.3]),
            in_parts=random.random() < 0.2,
        )

    def share(self, x: float, random: np.random.Generator) -> float:
        mean = float(expit(np.log(self.chance / (1 - self.chance)) + self.slope * x))
        return float(random.random() < mean) if self.is_all_or_nothing else random.beta(4 * mean, 4 * (1 - mean))

    def lateness(self, share: float, random: np.random.Generator) -> float:
        """As a share of the window."""
        by_kind = {"none": 0, "fixed": 0.3, "uniform": random.random(), "last moment": 0.9, "dear ones later": share}
        return 0.95 * min(by_kind.get(self.delay, random.exponential(0.1)), 1)


def share_spent(seed: int, risk: float) -> float:
    """Every bill that is sent comes within its window. One round is decided each second."""
    random = np.random.default_rng(seed)
    sellers = {f"a{number}": Seller.draw(random) for number in range(random.integers(1, 4))}
    window, missing = random.choice([100, 400, 800, 3000]), random.choice(["zero", "zero", "reserved"])
    is_silent_at_zero = missing == "zero" and random.random() < 0.7
    size_spread = random.choice([0, 0, 0.7])
    usual = np.mean([seller.bound * seller.chance for seller in sellers.values()])
    budget = round(max(random.uniform(0.1, 0.8) * usual * ROUNDS, 10), 2)
    fields = {"name": "holds", "horizon": ROUNDS, "window": int(window), "missing_cost": missing}
    actions = {name: {"max_cost": {"usd": seller.bound}} for name, seller in sellers.items()}
    fields |= {"reserve": "expected", "overshoot_risk": risk, "budgets": {"usd": budget}, "actions": actions}
    agent, pending = Agent(Campaign.model_validate(fields), seed), list[tuple[float, int, dict[str, Any]]]()
    for now in range(0, ROUNDS + window + BATCH, BATCH):
        due = []
        while pending and pending[0][0] <= now:
            due.append(heapq.heappop(pending)[2])
        agent.observe(due, now)
        if now >= ROUNDS:
            continue
        contexts = []
        for number in range(now, now + BATCH):
            size = random.lognormal(0, size_spread)
            offers = [{"id": name, "max_cost": {"usd": round(each.bound * size, 6)}} for name, each in sellers.items()]
            contexts.append({"id": number, "features": {"x": round(random.normal(), 2)}, "actions": offers})
        for context, decision in zip(contexts, agent.decide(contexts, now), strict=True):
            if not (seller := sellers.get(decision.action)):
                continue
            share, bound = seller.share(context["features"]["x"], random), context["actions"][int(decision.action[1])]
            if random.random() < seller.lost or (is_silent_at_zero and not share):
                continue
            bill, at = (
                int(share * bound["max_cost"]["usd"] * 1e6) / 1e6,
                now + (window - BATCH) * seller.lateness(share, random),
            )
            if seller.in_parts:
                heapq.heappush(pending, (now, -1 - context["id"], {"id": decision.id, "cost": {"usd": bill / 4}}))
            rest = {"usd": bill * (0.75 if seller.in_parts else 1)}
            heapq.heappush(
                pending, (at, context["id"], {"id": decision.id, "reward": share, "cost": rest, "final": True})
            )
    return agent.status().spent["usd"] / budget


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--risk", type=float, default=0.01)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "learning is stuck")  # many of the problems are meant to be hopeless
    seeds = range(options.first, options.first + options.runs)
    shares = np.array([share_spent(seed, options.risk) for seed in seeds])
    passed = {seed: round(share, 3) for seed, share in zip(seeds, shares.tolist(), strict=True) if share > 1}
    print(f"{len(passed)} of {len(seeds)} runs passed the budget at a risk of {options.risk}: {passed}")
    print(f"Share of the budget spent: median {np.median(shares):.1%}, mean {shares.mean():.1%}")
    raise SystemExit(len(passed) > options.risk * len(seeds))


if __name__ == "__main__":
    main()
