"""Problems without features, where only the bills make it hard. Each gives a share of what the best policy gets."""

from collections import deque
from typing import NamedTuple

import numpy as np

from satchel import Agent, Campaign

ROUNDS, BATCH = 4000, 20


class Offer(NamedTuple):
    chance: float
    cost: float = 0.0  # the mean
    max_cost: float = 0.0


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
                waiting[-1].append({"id": decision.id, "reward": reward, "cost": {"usd": bill}, "final": True})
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


def large_holds(seed: int) -> float:
    """The holds of a dearer action can take all the money that a cheap one was about to need."""
    offers = {"small": Offer(0.7, 0.001, 0.01), "large": Offer(0.9, 0.02, 0.3)}
    return _play(offers, 20, 100, seed)[0] / (0.7 + 0.2 * 16 / 76)
