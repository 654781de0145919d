"""What random campaigns with a limit by key spend and earn, beside the best plan in hindsight: make bench-keyed."""

import argparse
import heapq
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

from satchel import Agent, Campaign

DAY, START, TICK = 86_400, 1_800_057_600, 300
SPENT_AT_LEAST, RUNS_AT_LEAST, RISK = 0.9, 0.98, 0.01
LEAST_BOUNDS = 10  # in an account: the room for one more max_cost, which hindsight does not need, is then at most 10%


class Played(NamedTuple):
    served: np.ndarray  # by round
    agent: Agent


class World:
    """One action, whose worth is a feature. Each key has an amount for each day."""

    def __init__(self, seed: int, days: int = 4, daily: int = 1200) -> None:
        random = np.random.default_rng(seed)
        self.seed, self.days, self.keys = seed, days, int(10 ** random.uniform(0, 3) + 0.5)
        self.is_bursty, self.billing = random.random() < 0.5, random.choice(["early", "late", "on success"])
        self.window = int(random.choice([600, 1800, 3600]))
        self.reserve = "expected" if self.billing != "early" and random.random() < 0.5 else "max"
        weights = 1 / np.arange(1, self.keys + 1) ** random.uniform(0, 1.2)
        weights /= weights.sum()
        self._arrive(random, weights, daily)
        rounds = len(self.time)
        self.worth = random.uniform(0.1, 1, rounds).round(3)
        if self.billing == "on success":
            chance = self.worth * random.uniform(0.3, 0.9)
            self.mean_cost, self.cost = chance, (random.random(rounds) < chance) * 1.0
            self.mean_reward, self.reward = chance * self.worth, self.cost * self.worth
        else:
            low = random.choice([0.2, 1])
            self.mean_cost, self.cost = np.full(rounds, (1 + low) / 2), random.uniform(low, 1, rounds).round(3)
            self.mean_reward = self.reward = self.worth
        self.delay = random.uniform(0, self.window - TICK, rounds) * (self.billing != "early")
        demand = (
            daily * self.mean_cost.mean() * (weights if random.random() < 0.5 else np.full(self.keys, 1 / self.keys))
        )
        self.amounts = np.maximum(demand * random.uniform(0.15, 0.9), LEAST_BOUNDS).round()
        # Some campaigns have a budget too, which may or may not be the tighter.
        self.budget = round(self._best(np.inf)[0] / days * random.uniform(0.6, 1.5)) if random.random() < 0.3 else None

    def _arrive(self, random: np.random.Generator, weights: np.ndarray, daily: int) -> None:
        """A burst is a session of one key: 5 to 60 requests on average, over 5 to 60 minutes."""
        size, seconds = (random.uniform(5, 60), random.uniform(300, 3600)) if self.is_bursty else (1, 0)
        ticks = np.arange(0, self.days * DAY, TICK)
        shape = 1 + random.uniform(0, 0.8) * np.sin(2 * np.pi * (ticks / DAY + random.random()))
        starts = random.choice(ticks, random.poisson(self.days * daily / size), p=shape / shape.sum())
        sizes = random.geometric(1 / size, len(starts))
        time = starts.repeat(sizes) + random.uniform(0, seconds + TICK, sizes.sum())
        key = random.choice(self.keys, len(starts), p=weights).repeat(sizes)
        order = np.argsort(time)[: (time < self.days * DAY).sum()]
        self.time, self.key = (time[order] // TICK * TICK).astype(int), key[order]
        self.account = self.time // DAY * self.keys + self.key

    def __str__(self) -> str:
        traffic, budget = "bursty" if self.is_bursty else "steady", ", a budget" * bool(self.budget)
        return f"{self.keys} keys, {traffic}, bills {self.billing}, window {self.window}, {self.reserve} holds{budget}"

    def campaign(self) -> dict[str, Any]:
        amounts = dict(enumerate(self.amounts.tolist()))
        fields = {"name": "keyed", "period": "1d", "window": self.window, "reserve": self.reserve}
        return fields | {
            "overshoot_risk": RISK,
            "budgets": {"usd": self.budget} if self.budget else {},
            "limits": {"keys": {"resource": "usd", "per": "key", "amount": 0, "amounts": amounts}},
            "actions": {"serve": {"max_cost": {"usd": 1}}},
        }

    def _best(self, budget: float) -> tuple[float, float]:
        """It knows the traffic, and takes the rounds that promise most for their cost while their real bills fit."""
        left, budgets = np.tile(self.amounts, self.days).tolist(), [budget] * self.days
        spent = earned = 0.0
        for row in np.argsort(-self.mean_reward / self.mean_cost).tolist():
            account, cost = self.account[row], self.cost[row]
            if max(cost, 1e-9) <= min(left[account], budgets[account // self.keys]):
                left[account] -= cost
                budgets[account // self.keys] -= cost
                spent, earned = spent + cost, earned + self.reward[row]
        return spent, earned

    def best(self) -> tuple[float, float]:
        """What the best plan in hindsight spends and earns."""
        return self._best(self.budget or np.inf)

    def most_with_holds(self) -> float:
        """What a player spends that takes every round it safely can, and knows the true chances and delays.

        Hindsight knows which rounds will fail, and no player does. Where a burst brings more rounds within a window
        than its account could pay for, this is therefore much less.
        """
        spent, opened, total = Counter[int](), defaultdict[int, list[int]](list), 0.0
        ends = self.time + np.where(self.cost > 0, self.delay // TICK * TICK, self.window)
        for row, now in enumerate(self.time.tolist()):
            caps = {self.account[row]: self.amounts[self.key[row]]} | (
                {-1 - now // DAY: self.budget} if self.budget else {}
            )
            for account in caps:
                is_open = {each: ends[each] > now or self.time[each] == now for each in opened[account]}
                spent[account] += sum(self.cost[each] for each, still in is_open.items() if not still)
                opened[account] = [each for each, still in is_open.items() if still]
            if all(spent[each] + self._hold([*opened[each], row], now) <= amount for each, amount in caps.items()):
                total += self.cost[row]
                for account in caps:
                    opened[account].append(row)
        return total

    def _hold(self, rows: list[int], now: int) -> float:
        """Under expected holds it is a normal quantile, which is a little less than would be safe."""
        if self.reserve == "max":
            return len(rows)
        means = self.mean_cost[rows]
        variance = len(rows) * self.cost.var()
        if self.billing == "on success":
            billed = np.minimum((now - self.time[rows]) / (self.window - TICK), 1)
            means = means * (1 - billed) / (1 - means * billed)
            variance = means @ (1 - means)
        return float(min(len(rows), means.sum() + norm.isf(RISK) * variance**0.5))

    def play(self, campaign: dict[str, Any], each_tick: Callable[[Agent, int], None] | None = None) -> Played:
        agent, served = Agent(Campaign.model_validate(campaign), self.seed), np.zeros(len(self.time), bool)
        due: list[tuple[float, int]] = []
        ticks, firsts = np.unique(self.time, return_index=True)
        for tick, rows in zip(ticks.tolist(), np.split(np.arange(len(self.time)), firsts[1:]), strict=True):
            while due and due[0][0] <= tick:
                self._report(agent, due)
            if each_tick:
                each_tick(agent, tick)
            contexts = [
                {"id": n, "features": {"key": f"{self.key[n]}", "worth": self.worth.item(n)}} for n in rows.tolist()
            ]
            for row, decision in zip(rows.tolist(), agent.decide(contexts, START + tick), strict=True):
                served[row] = decision.action != "none"
                if served[row] and self.cost[row]:  # a failure is silent
                    heapq.heappush(due, (tick + self.delay[row] // TICK * TICK, row))
        while due:
            self._report(agent, due)
        return Played(served, agent)

    def _report(self, agent: Agent, due: list[tuple[float, int]]) -> None:
        now, outcomes = due[0][0], []
        while due and due[0][0] == now:
            row = heapq.heappop(due)[1]
            outcomes.append(
                {"id": row, "reward": self.reward.item(row), "cost": {"usd": self.cost.item(row)}, "final": True}
            )
        agent.observe(outcomes, START + now)

    def fullness(self, served: np.ndarray) -> np.ndarray:
        """The share spent of each account, and of each day's budget."""
        accounts = np.bincount(self.account, self.cost * served, self.days * self.keys) / np.tile(
            self.amounts, self.days
        )
        return np.r_[accounts, np.bincount(self.time // DAY, self.cost * served) / (self.budget or np.inf)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--below", type=float, default=SPENT_AT_LEAST, help="list the runs that spend less than this")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "learning is stuck|limits.keys")
    shares, short, passed, tight = [], 0, {"max": 0, "expected": 0}, {"max": 0, "expected": 0}
    for seed in range(options.first, options.first + options.runs):
        world = World(seed)
        served = world.play(world.campaign()).served
        shares.append(np.array([world.cost @ served, world.reward @ served]) / world.best())
        passed[world.reserve] += int((world.fullness(served) > 1 + 1e-9).sum())
        tight[world.reserve] += int((world.fullness(served) > 0.8).sum())
        if shares[-1][0] < options.below:
            with_holds = world.cost @ served / world.most_with_holds()
            short += max(shares[-1][0], with_holds) < SPENT_AT_LEAST
            facts = f"spent {shares[-1][0]:.3f}, ({with_holds:.3f} with holds) and earned {shares[-1][1]:.3f}"
            print(f"seed {seed}: {facts}, with {world}", flush=True)
    spent, earned = np.transpose(shares)
    good = 1 - short / len(spent)
    print(f"Of {len(spent)} runs, {(spent >= SPENT_AT_LEAST).mean():.1%} spent {SPENT_AT_LEAST:.0%} of the best plan,")
    print(f"and {good:.1%} spent that or {SPENT_AT_LEAST:.0%} of what holds allow any player.")
    print(f"Spent: median {np.median(spent):.3f}, least {spent.min():.3f}. Earned: mean {earned.mean():.3f}")
    for reserve in passed:
        print(
            f"With {reserve} holds, {passed[reserve]} accounts were passed, of {tight[reserve]} that were over 80% full"
        )
    raise SystemExit(bool(good < RUNS_AT_LEAST or passed["max"] or passed["expected"] > RISK * tight["expected"]))


if __name__ == "__main__":
    main()
