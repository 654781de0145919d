"""The solver against the paper's (OP), as judged by exact linear programmes over all policies."""

import numpy as np
import pytest
from scipy.optimize import linprog

from satchel.learning.models.model import Forecast
from satchel.learning.policies.barrier import solver
from satchel.learning.policies.barrier.fitting import best_policy
from satchel.learning.problem.definition import Problem
from support.campaigns import campaign


class Instance:
    """A policy P is a share for each action and context; what it leaves goes to none."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.k, self.n, self.d = random.integers(2, 7), random.integers(1, 25), random.integers(1, 5)
        self.rewards = random.random((self.k, self.n))
        self.costs = random.random((self.d, self.k, self.n)) * (random.random((self.d, self.k, 1)) < 0.8)
        self.allowed = random.random((self.k, self.n)) < (1 if seed % 2 else 0.8)
        self.rate = random.uniform(0.03, 0.4)
        self.rates = np.full(self.d, self.rate)
        self.mu = 10 ** random.uniform(-4, 0) / (2 * self.k + 2)
        # Satchel sets γ, from 10·K in its first policy upwards, and ψ follows from γ = 1/(2ψμ(Z+1)).
        self.sharpness = 10 * self.k * 10 ** random.uniform(0, 4)

    def maximum(self, gains, penalty):
        """The maximum over P of E_P[gains] − penalty · (the most by which P passes a rate)."""
        shares = np.tile(np.eye(self.n), self.k)
        limits = np.block(
            [[self.costs.reshape(self.d, -1) / self.n, -np.ones((self.d, 1))], [shares, np.zeros((self.n, 1))]]
        )
        bounds = [(0, int(allowed)) for allowed in self.allowed.ravel()] + [(0, None if penalty else 0)]
        objective = np.r_[-gains.ravel() / self.n, penalty]
        return -linprog(objective, limits, np.r_[self.rates, np.ones(self.n)], bounds=bounds).fun

    def usage(self, played):
        return (self.costs * played).sum(axis=(1, 2)) / self.n

    def play(self, sharpness, start=0.0):
        starts, stiffness = np.full(self.d, start), np.zeros((self.d, self.d))
        prices = solver.solve_dual(
            self.rewards, self.allowed, sharpness, self.costs, self.rates, self.rates, starts, stiffness
        )
        scores = self.rewards - np.tensordot(prices, self.costs, 1)
        return prices, solver.distribution(scores, self.allowed, sharpness)[:-1]

    def slack(self, distort=lambda sharpness: sharpness):
        """By how much each of (OP)'s two constraints holds."""
        k = self.k + 1  # the paper's K counts the no-op
        z = max(4 * self.maximum(self.rewards, 0) / self.rate, 1)
        psi = 1 / (2 * self.sharpness * self.mu * (z + 1))
        _, played = self.play(distort(self.sharpness))
        scale = 1 / ((z + 1) * psi * self.mu)  # turns a shortfall into the paper's b
        best = self.maximum(self.rewards, z)
        value = (self.rewards * played).sum() / self.n - z * max(0, *(self.usage(played) - self.rates))
        smoothed = (1 - k * self.mu) * played + self.mu
        worst = self.maximum(1 / smoothed + scale * self.rewards, scale * z) - scale * best
        return 2 * k - scale * (best - value), 2 * k - worst


@pytest.mark.parametrize("seed", range(120))
def test_both_constraints_of_op_hold(seed):
    assert min(Instance(seed).slack()) >= 0


def test_the_check_catches_too_much_and_too_little_exploration():
    assert any(Instance(seed).slack(lambda sharpness: sharpness / 30)[0] < 0 for seed in range(20))
    assert any(Instance(seed).slack(lambda sharpness: sharpness * 300)[1] < 0 for seed in range(20))


@pytest.mark.parametrize("start", [0, 1000])
@pytest.mark.parametrize("sharpness", [3, 300, 30_000])
def test_what_is_played_spends_each_priced_resource_at_its_rate(sharpness, start):
    for instance in map(Instance, range(40)):
        prices, played = instance.play(sharpness, float(start))
        share = instance.usage(played) / instance.rates
        assert share.max() <= 1.002
        assert (share[prices > 0] >= 0.998).all()
        assert not played[~instance.allowed].any()


def test_the_regret_estimates_best_policy_is_the_linear_programmes():
    for instance in map(Instance, range(40)):
        budgets = {f"r{resource}": instance.rate for resource in range(instance.d)}
        actions = {f"a{action}": {"max_cost": dict.fromkeys(budgets, 1)} for action in range(instance.k)}
        problem = Problem(campaign(horizon=1, budgets=budgets, actions=actions))
        action, resource, _, held = problem.costs.bounds(problem.actions.offers([]))
        costs, values = instance.costs[resource, action], np.zeros((0, instance.k, instance.n))
        sample = Forecast(instance.rewards, 0 * instance.rewards, values, action, resource, costs, held)
        best = best_policy(problem, sample, instance.allowed, 0.5, None)
        assert best.value == pytest.approx(instance.maximum(instance.rewards, 0), rel=0.005)


@pytest.mark.parametrize("seed", range(20))
def test_a_round_alone_gets_the_probabilities_that_it_gets_in_a_batch(seed):
    instance = Instance(seed)
    scores, allowed = np.tile(instance.rewards - 0.5, 2), np.tile(instance.allowed, 2)
    together = solver.distribution(scores, allowed, instance.sharpness)
    for place in range(instance.n):
        alone = solver.distribution(scores[:, [place]], allowed[:, [place]], instance.sharpness)
        np.testing.assert_allclose(alone[:, 0], together[:, place], rtol=1e-5)
