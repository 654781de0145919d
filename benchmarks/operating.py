"""Renewing budgets, a change of rewards, expected holds and the regret bounds: make bench-operating."""

import argparse
from collections import deque
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from satchel import Agent, Campaign
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example

ZONE = "Europe/Berlin"


def optimum(gains: np.ndarray, costs: np.ndarray, rate: float) -> float:
    """A round's mean under one budget, by duality. Arrays are rounds by actions."""

    def dual(price: float) -> float:
        return float(np.maximum(gains - price * costs, 0).max(axis=1).mean() + price * rate)

    return minimize_scalar(dual, bounds=(0, 20), method="bounded").fun


class Day(NamedTuple):
    spent: float  # of the budget
    left_for_last_hour: float
    reward: float  # expected, over the best policy's for that day's traffic


def fortnight(seed: int, volume: int) -> list[Day]:
    """Traffic peaks in the afternoon at five times the night's, clocks change on day 5, and rewards swap on day 7."""
    random, budget, costs = np.random.default_rng(seed), 0.3 * volume, np.array([1.0, 1.0])
    actions = {name: {"max_cost": {"usd": 1.5}} for name in "ab"}
    fields = {"name": "days", "period": "1d", "time_zone": ZONE, "window": "1h", "budgets": {"usd": budget}}
    agent, days, pending = Agent(Campaign.model_validate(fields | {"actions": actions}), seed), [], []
    midnights = [datetime(2027, 3, 24, tzinfo=ZoneInfo(ZONE)).toordinal() + day for day in range(15)]
    midnights = [datetime.fromordinal(day).replace(tzinfo=ZoneInfo(ZONE)).timestamp() for day in midnights]
    for day in range(14):
        level, spent, earned, every, left = random.uniform(0.7, 1.3), 0.0, 0.0, [], None
        for now in np.arange(midnights[day] + 1, midnights[day + 1], 300):
            hour = 24 - (midnights[day + 1] - now) / 3600
            if hour >= 23 and left is None:
                left = 1 - (spent / budget)
            x = random.normal(
                size=random.poisson(level * volume / 288 * (1 + 2 / 3 * np.cos((hour - 15) / 12 * np.pi)))
            )
            chances = expit(np.c_[0.5 + x, -1 - x / 2])[:, :: -1 if day >= 6 else 1]
            agent.observe(pending, now)
            decisions = agent.decide(
                [{"id": f"{now}-{n}", "features": {"x": own}} for n, own in enumerate(x.tolist())], now
            )
            pending, every = [], [*every, chances]
            for decision, own in zip(decisions, chances, strict=True):
                if decision.action != "none":
                    chance, cost = own["ab".index(decision.action)], round(random.uniform(0.5, 1.5), 4)
                    outcome = {"reward": int(random.random() < chance), "cost": {"usd": cost}, "final": True}
                    pending.append({"id": decision.id, **outcome})
                    spent, earned = spent + cost, earned + chance
        gains = np.concatenate(every)
        days.append(Day(spent / budget, left, earned / len(gains) / optimum(gains, costs, budget / len(gains))))
    return days


def pay_per_click(seed: int, reserve: str, risk: float, rounds: int) -> float:
    """The share of the budget spent. Showing every ad costs twice the budget, and no click is reported by silence."""
    random, budget = np.random.default_rng(seed), 0.05 * rounds
    window = rounds // 5  # one round a second; so long that worst-case holds leave half the budget unspent
    actions = {name: {"max_cost": {"usd": 1}} for name in "ab"}
    fields = {"name": "ads", "horizon": rounds, "window": window, "reserve": reserve, "overshoot_risk": risk}
    agent, clicks = Agent(Campaign.model_validate(fields | {"budgets": {"usd": budget}, "actions": actions}), seed), []
    for now in range(0, rounds, 20):
        x = random.normal(size=20)
        decisions = agent.decide([{"id": now + n, "features": {"x": own}} for n, own in enumerate(x.tolist())], now)
        for decision, own in zip(decisions, x, strict=True):
            if decision.action != "none" and random.random() < expit(
                -2.2 + (0.3 if decision.action == "a" else -0.3) * own
            ):
                clicks.append((now + random.uniform(0, window - 21), decision.id))
        due, clicks = [name for at, name in clicks if at <= now], [click for click in clicks if click[0] > now]
        agent.observe([{"id": name, "reward": 1, "cost": {"usd": 1}, "final": True} for name in due], now)
    agent.observe([{"id": name, "reward": 1, "cost": {"usd": 1}, "final": True} for _, name in clicks], now)
    return agent.status().spent["usd"] / budget


def posted_prices(seed: int, rounds: int) -> float:
    """The share of the stock sold, under expected holds. An offer's chance of a sale depends on who is given it."""
    random, stock, offers = np.random.default_rng(seed), rounds / 4, {str(2**n): 2**n for n in range(6)}
    actions = {name: {"max_cost": {"stock": 1}} for name in offers}
    fields = {"name": "shop", "horizon": rounds, "max_reward": 32, "reserve": "expected", "budgets": {"stock": stock}}
    agent, pending = Agent(Campaign.model_validate(fields | {"actions": actions}), seed), deque()
    for first in range(0, rounds, 20):
        x = random.normal(size=20)
        decisions = agent.decide([{"id": first + n, "features": {"x": own}} for n, own in enumerate(x.tolist())], 0)
        worth = np.exp(1.3 + x + random.normal(0, 0.2, 20))
        pending.append([])
        for decision, own in zip(decisions, worth, strict=True):
            if offer := offers.get(decision.action):
                sold = int(offer <= own)
                pending[-1].append({"id": decision.id, "reward": sold * offer, "cost": {"stock": sold}, "final": True})
        agent.observe(pending.popleft() if len(pending) > 10 else [], 0)
    agent.observe([outcome for outcomes in pending for outcome in outcomes], 0)
    return agent.status().spent["stock"] / stock


class Bounds(NamedTuple):
    """Each as a share of the optimum."""

    low: float
    truth: float
    high: float


def regret_bounds(seed: int, rounds: int, is_uniform: bool) -> Bounds:
    """Three actions with logistic rewards of three features, drawn anew for each seed, under one budget."""
    random, costs, rate = np.random.default_rng(seed), np.array([0.2, 0.5, 1.0]), 0.45
    weights = random.normal(size=(3, 3)) * 0.7

    def chances_of(x: np.ndarray) -> np.ndarray:
        return expit(x @ weights + [-1, -0.3, 0.3])

    best = optimum(chances_of(random.normal(size=(400_000, 3))), costs, rate)
    actions = {name: {"cost": {"usd": cost}} for name, cost in zip("abc", costs.tolist(), strict=True)}
    campaign = Campaign.model_validate(
        {"name": "r", "horizon": rounds, "budgets": {"usd": rate * rounds}, "actions": actions}
    )
    agent, learner, turns, policy = Agent(campaign, seed), Learner(Problem(campaign)), [0] * 4, None
    pending, expected, earned = deque(), 0.0, 0
    for first in range(0, rounds, 100):
        x = random.normal(size=(100, 3)).round(3)
        contexts = [{"id": first + n, "features": {"x": own}} for n, own in enumerate(x.tolist())]
        chances = np.c_[chances_of(x), np.zeros(100)]
        chosen = (
            random.integers(4, size=100)
            if is_uniform
            else ["abcn".index(d.action[0]) for d in agent.decide(contexts, 0)]
        )
        own = chances[np.arange(100), chosen]
        rewards = (random.random(100) < own).astype(int).tolist()
        expected, earned = expected + own.sum(), earned + sum(rewards)
        if is_uniform:  # the service's learner reads any history, whoever decided it
            for context, action, reward in zip(contexts, chosen.tolist(), rewards, strict=True):
                body, cost = str(context).replace("'", '"').encode(), {"usd": float([*costs, 0][action])}
                learner.absorb([Example(0, action, context["id"], turns[action], 0.25, body, reward, cost)])
                turns[action] += 1
            policy = learner.solve() if learner.due() else policy
        else:
            pending.append(
                [
                    {"id": c["id"], "reward": r, "final": True}
                    for c, r, a in zip(contexts, rewards, chosen, strict=True)
                    if a < 3
                ]
            )
            while len(pending) > (first + 100 < rounds):
                agent.observe(pending.popleft(), 0)
    if is_uniform:
        low, _, high = (bound - earned for bound in policy.regret.optimum(rounds))
    else:
        low, high = agent.status().regret_low, agent.status().regret_high
    return Bounds(*(np.array([low, best * rounds - expected, high]) / (best * rounds)).tolist())


def _show_periods(seeds: range) -> None:
    runs = np.array([fortnight(seed, 3000) for seed in seeds])
    print(f"a day's budget spent: at most {runs[:, :, 0].max():.2%}; from day 3 at least {runs[:, 2:, 0].min():.2%}")
    print(f"least left for the last hour, from the third day: {runs[:, 2:, 1].min():.2%}")
    print("lowest reward, by day:", *(f"{share:.2f}" for share in runs[:, :, 2].min(axis=0)), flush=True)


def _show_spent(title: str, shares: list[float]) -> None:
    spread = f"mean {np.mean(shares):.1%}, least {min(shares):.1%}, most {max(shares):.1%}"
    print(f"{title}: {spread}; {sum(share > 1 for share in shares)} of {len(shares)} passed", flush=True)


def _show_holds(seeds: range) -> None:
    large = [("max", 0.01, 40_000, 2), ("expected", 0.01, 40_000, 10)]
    for reserve, risk, rounds, count in [*large, ("expected", 0.01, 4000, len(seeds)), ("expected", 0.2, 4000, 50)]:
        shares = [pay_per_click(seed, reserve, risk, rounds) for seed in seeds[:count]]
        _show_spent(f"clicks, {reserve}, risk {risk}, {rounds:,} rounds", shares)
    _show_spent("stock, expected, risk 0.01, 3,000 rounds", [posted_prices(seed, 3000) for seed in seeds[:100]])


def _show_regret(seeds: range) -> None:
    for is_uniform in (False, True):
        low, truth, high = np.array([regret_bounds(seed, 100_000, is_uniform) for seed in seeds]).T
        held = (
            f"{((low <= truth) & (truth <= high)).sum()} of {len(seeds)} hold the truth, {truth.mean():.1%} on average"
        )
        print(
            f"{'uniform' if is_uniform else 'Satchel'}: {held}; widest {(high - low).max():.1%} of the optimum",
            flush=True,
        )


def main() -> None:
    parts = {"periods": (_show_periods, 5), "holds": (_show_holds, 200), "regret": (_show_regret, 20)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        show, seeds = parts[name]
        show(range(1, seeds + 1))


if __name__ == "__main__":
    main()
