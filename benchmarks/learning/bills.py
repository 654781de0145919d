"""Problems without features, where only the amounts make it hard. Each gives a share of what the best policy gets."""

from collections import deque
from typing import NamedTuple

import numpy as np

from satchel import Agent, Campaign

ROUNDS, BATCH = 4000, 20


class Offer(NamedTuple):
    chance: float
    cost: float = 0.0  # the mean
    max_cost: float = 0.0
    is_per_success: bool = False  # whether a success is billed `cost`, and a failure nothing
    scatter: float = 0.0  # of the logarithm of a success's reward


def _play(offers: dict[str, Offer], budget: float, delay: int, seed: int) -> tuple[float, float]:
    """The mean expected reward, and the share of the budget that was spent."""
    actions = {name: {"max_cost": {"usd": offer.max_cost}} for name, offer in offers.items()}
    fields = {"name": "bills", "horizon": ROUNDS, "budgets": {"usd": budget}, "actions": actions}
    agent, random, earned = Agent(Campaign.model_validate(fields), seed), np.random.default_rng(seed), 0.0
    waiting = deque[list[dict[str, object]]]()
    for first in range(0, ROUNDS, BATCH):
        waiting.append([])
        for decision in agent.decide([{"id": number} for number in range(first, first + BATCH)], now=0):
            if offer := offers.get(decision.action):
                earned += offer.chance
                reward, bill = int(random.random() < offer.chance), offer.cost * random.uniform(0.2, 1.8)
                bill = offer.cost * reward if offer.is_per_success else bill
                size = min(random.lognormal(-4, offer.scatter), 1) if offer.scatter else 1
                waiting[-1].append({"id": decision.id, "reward": reward * size, "cost": {"usd": bill}, "final": True})
        if len(waiting) * BATCH > delay:
            agent.observe(waiting.popleft(), now=0)
    return earned / ROUNDS, agent.status().spent["usd"] / budget


def hidden_bargain(seed: int) -> float:
    """The best action is also cheap, but declares a max_cost a hundred times its bills."""
    offers = {"free": Offer(0.3), "usual": Offer(0.6, 0.02, 0.04), "loose": Offer(0.9, 0.005, 0.5)}
    return float(np.mean([_play(offers, 40, 0, 4 * seed + each)[0] for each in range(4)])) / 0.9


def money_kept(seed: int) -> float:
    """A paid action is no better than a free one, so the best policy keeps the whole budget."""
    offers = {"free": Offer(0.5), "paid": Offer(0.5, 0.5, 1)}
    return 1 - float(np.mean([_play(offers, 600, 0, 4 * seed + each)[1] for each in range(4)]))


def orders(seed: int) -> float:
    """The actions differ in the chance of an order, whose value scatters widely."""
    offers = {f"a{n}": Offer(chance, scatter=1.0) for n, chance in enumerate((0.1, 0.12, 0.14, 0.2))}
    return float(np.mean([_play(offers, 1, 0, 4 * seed + each)[0] for each in range(4)])) / 0.2


def vouchers(seed: int) -> float:
    """Only successes are billed, so under a tight budget the cheapest action is the best, whatever its chance."""
    offers = {f"off{face}": Offer(0.04 + 0.01 * face, face, face, True) for face in (1, 2, 3, 5)}
    runs = [_play(offers, 100, 0, 4 * seed + each)[0] for each in range(4)]
    return float(np.mean(runs)) * ROUNDS / 100


def large_holds(seed: int) -> float:
    """The holds of a dearer action can take all the money that a cheap one was about to need."""
    offers = {"small": Offer(0.7, 0.001, 0.01), "large": Offer(0.9, 0.02, 0.3)}
    return _play(offers, 20, 100, seed)[0] / (0.7 + 0.2 * 16 / 76)
