"""Generated problems whose expectations are known, so that the best policy can be computed exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from satchel.learning.arrays import Floats


@dataclass
class Scenario:
    """Arrays run over rounds, then actions, then resources. A player sees the contexts and what it chose."""

    contexts: list[dict[str, Any]]
    mean_reward: Floats
    mean_cost: Floats
    reward: Floats
    cost: Floats
    rates: list[float]  # each budget over the rounds

    @property
    def budgets(self) -> Floats:
        return np.array(self.rates) * len(self.contexts)

    @property
    def max_cost(self) -> Floats:
        return np.asarray(self.cost.max(axis=0))


def _contexts(**columns: Any) -> list[dict[str, Any]]:
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [{"features": dict(zip(columns, row, strict=True))} for row in rows]


def _chance(random: np.random.Generator, chances: Floats) -> Floats:
    return (random.random((len(chances), 1)) < chances).astype(float)


def _fixed(rounds: int, costs: Any) -> Floats:
    return np.broadcast_to(np.array(costs, float), (rounds, *np.shape(costs)))


def coupons(seed: int, rounds: int = 20_000) -> Scenario:
    """No coupon or one of three, whose value is paid only on a purchase. Who responds follows sharp rules."""
    random = np.random.default_rng(seed)
    days, basket = random.exponential(30, rounds), random.lognormal(3.5, 0.8, rounds)
    channel = random.choice(["app", "web", "shop", "phone"], rounds, p=[0.4, 0.3, 0.2, 0.1])
    lapsed, online = (days > 25) & (days < 90), np.isin(channel, ["app", "web"])
    response = 0.15 + 1.1 * (lapsed & online) + 0.6 * ((basket < 25) & ~online)
    sizes = np.array([0, 2, 5, 10])
    buys = expit((-1.6 + 1.8 * (days < 7))[:, None] + response[:, None] * np.sqrt(sizes) * 0.7)
    bought = _chance(random, buys)
    contexts = _contexts(days_since_order=days, basket=basket, channel=channel, hour=random.integers(24, size=rounds))
    return Scenario(contexts, buys, (buys * sizes)[:, :, None], bought, (bought * sizes)[:, :, None], [0.8])


def bidding(seed: int, rounds: int = 20_000) -> Scenario:
    """Six bids in a second-price auction: a win earns the visit's value and pays the runner-up's bid."""
    random = np.random.default_rng(seed)
    site, intent, hour = random.integers(30, size=rounds), random.normal(size=rounds), random.uniform(0, 24, rounds)
    by_site = np.random.default_rng(0).normal(size=(2, 30))
    value = expit(intent + 0.8 * by_site[0, site] - 1)
    ceiling = np.exp(0.5 * by_site[1, site] + 0.4 * np.sin(hour / 24 * 2 * np.pi))  # rivals bid evenly below it
    bids, rival = np.array([0.1, 0.25, 0.5, 1, 2, 4]), random.uniform(0, ceiling)
    beaten, won = np.minimum(bids, ceiling[:, None]), rival[:, None] < bids
    mean_cost = beaten**2 / (2 * ceiling[:, None])
    contexts = _contexts(site=[f"site-{number}" for number in site], intent=intent, hour=hour)
    reward = won * value[:, None] * random.uniform(0.5, 1.5, (rounds, 1))
    mean_reward = beaten / ceiling[:, None] * value[:, None]
    return Scenario(contexts, mean_reward, mean_cost[:, :, None], reward, (won * rival[:, None])[:, :, None], [0.08])


def triage(seed: int, rounds: int = 12_000) -> Scenario:
    """Twelve teams in three departments, each with its hours. One team is right, told by a noisy embedding."""
    random, world = np.random.default_rng(seed), np.random.default_rng(0)
    topics = world.normal(size=(36, 24)) * 0.75  # three for each team
    topic = random.integers(36, size=rounds)
    text = topics[topic] + random.normal(size=(rounds, 24))
    belief = softmax(text @ topics.T - (topics**2).sum(axis=1) / 2, axis=1).reshape(rounds, 12, 3).sum(axis=2)
    hours = _fixed(rounds, np.eye(3)[np.arange(12) % 3] * world.uniform(0.5, 2, (12, 1)).round(1))
    right = (topic[:, None] // 3 == np.arange(12)).astype(float)
    return Scenario(_contexts(text=text.round(3)), belief, hours, right, hours, [0.15, 0.25, 0.3])


def catalogue(seed: int, rounds: int = 10_000) -> Scenario:
    """Eight slots whose items change every round, so that only the items' own features tell."""
    random = np.random.default_rng(seed)
    rating, discount = random.uniform(1, 5, (rounds, 8)), random.uniform(0, 0.5, (rounds, 8))
    genre, taste = random.integers(4, size=(rounds, 8)), random.integers(4, size=rounds)
    thrift = random.random(rounds)
    buys = expit(-4 + 0.5 * rating + 1.5 * (genre == taste[:, None]) + 5 * discount * thrift[:, None])
    contexts = _contexts(taste=[f"genre-{number}" for number in taste], thrift=thrift)
    for context, *items in zip(contexts, rating.tolist(), discount.tolist(), genre.tolist(), strict=True):
        context["action_features"] = {
            f"a{slot}": {"rating": stars, "discount": off, "genre": f"genre-{kind}"}
            for slot, (stars, off, kind) in enumerate(zip(*items, strict=True))
        }
    bought = _chance(random, buys)
    return Scenario(contexts, buys, (buys * discount)[:, :, None], bought, (bought * discount)[:, :, None], [0.06])


def dosing(seed: int, rounds: int = 5000) -> Scenario:
    """Five amounts of fertiliser, a noisy yield that is linear in 15 readings, and two supplies: a short, plain run."""
    random, world = np.random.default_rng(seed), np.random.default_rng(0)
    readings = random.normal(size=(rounds, 15))
    doses = np.arange(5.0)
    mean = 20 + readings @ world.normal(size=(15, 1)) + np.sqrt(doses) * (4 + readings @ world.normal(size=(15, 1)))
    supplies = _fixed(rounds, np.c_[doses, 0.2 + doses**2 / 10])
    contexts = _contexts(**{f"reading_{i}": readings[:, i] * 10.0 ** (i % 5) for i in range(15)})
    harvest = np.maximum(mean + random.normal(0, 4, (rounds, 1)), 0)
    return Scenario(contexts, mean, supplies, harvest, supplies, [1.2, 0.55])


SCENARIOS: dict[str, Callable[[int], Scenario]] = {
    make.__name__: make for make in (coupons, bidding, triage, catalogue, dosing)
}
