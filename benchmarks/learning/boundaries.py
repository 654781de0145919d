"""Small scenarios, each with one shape that a straight line cannot fit."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from benchmarks.scenarios import Scenario
from satchel.learning.arrays import Floats


def _scenario(random: np.random.Generator, x: Floats, chances: Floats) -> Scenario:
    contexts = [{"features": {f"x{i}": value for i, value in enumerate(row)}} for row in x.round(3).tolist()]
    rewards, costs = (random.random((len(x), 1)) < chances).astype(float), np.ones((*chances.shape, 1))
    return Scenario(contexts, chances, costs, rewards, costs, [2.0])


def ring(seed: int, rounds: int, features: int) -> Scenario:
    """One action suits the middle of a plane, and one its outskirts. Any further features are noise."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rounds, features))
    inside = 2 * (1.2 - np.hypot(x[:, 0], x[:, 1]))
    return _scenario(random, x, expit(np.c_[inside, -inside]))


def thresholds(seed: int, rounds: int) -> Scenario:
    """Sharp rules on three of six features say which of three actions works."""
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, (rounds, 6))
    right = np.where(np.abs(x[:, 0]) < 0.3, 0, 1 + ((x[:, 1] > 0.4) ^ (x[:, 2] > -0.3)))
    return _scenario(random, x, np.where(right[:, None] == np.arange(3), 0.9, 0.2))


def classes(seed: int, rounds: int) -> Scenario:
    """One of twenty actions is right. Each owns three clusters in eight of twelve features, which hardly overlap."""
    random = np.random.default_rng(seed)
    cluster = random.integers(60, size=rounds)
    x = np.c_[random.normal(size=(60, 8))[cluster], np.zeros((rounds, 4))] + random.normal(0, 0.4, (rounds, 12))
    return _scenario(random, x, 1.0 * (cluster[:, None] % 20 == np.arange(20)))


def priced_classes(seed: int, rounds: int) -> Scenario:
    """One of twenty actions is right. Their clouds overlap, their prices differ, and the budget buys about half."""
    random = np.random.default_rng(seed)
    right = random.integers(20, size=rounds)
    x = random.normal(size=(20, 10))[right] + random.normal(0, 0.8, (rounds, 10))
    prices = np.tile(random.uniform(0.5, 1.5, (20, 1)).round(2), (rounds, 1, 1))
    scenario = _scenario(random, x, 1.0 * (right[:, None] == np.arange(20)))
    return replace(scenario, mean_cost=prices, cost=prices, rates=[0.5])
