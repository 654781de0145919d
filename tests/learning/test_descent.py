"""Algorithm 2 against (OP), as judged by a computation that lists every policy and shares no code with it."""

from math import log

import numpy as np
import pytest
from scipy.optimize import linprog

from satchel.learning.features.inputs import fit_inputs
from satchel.learning.policies.paper.descent import PolicyPool, solve_op
from satchel.learning.policies.paper.estimates import Estimates
from satchel.learning.policies.paper.master import PenalisedObjective
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem
from support.campaigns import campaign
from support.lengths import seeds

OBJECTIVES = {
    "budgets": None,
    "max_min": {"kind": "max_min", "of": ["u", "v"]},
    "log": {"kind": "log", "of": {"u": 1, "v": 2}},
    "distance": {"kind": "distance", "target": {"u": 1.5, "v": 0.2}},
}


class Instance:
    """Random estimates, a random table of policies, and the same table written as rules in a campaign."""

    def __init__(self, kind, seed):
        random = np.random.default_rng(seed)
        self.kind, self.k, self.n = kind, int(random.integers(3, 6)), int(random.integers(2, 9))
        names = [*(f"a{action}" for action in range(self.k - 1)), "none"]
        self.table = np.vstack(
            [random.integers(self.k, size=(random.integers(3, 25), self.n)), np.full(self.n, self.k - 1)]
        )
        self.rate, self.z = random.uniform(0.1, 0.4), random.uniform(1, 8)
        self.mu, self.psi = random.uniform(0.02, 0.5) / self.k, random.choice([0.01, 1, 100])
        counts = random.integers(1, 9, self.n).astype(float)
        self.shares = counts / counts.sum()
        outcomes = random.uniform(0.05, 1.5, (3, self.k, self.n)) * self.shares  # importance weights pass 1
        outcomes[:, -1] = 0
        self.means = outcomes[:, self.table, np.arange(self.n)].sum(axis=2).T

        rules = [
            [{"when": {"x": x}, "action": names[a]} for x, a in enumerate(row)] for row in self.table[:-1].tolist()
        ]
        learner = {"solver": "descent", "policies": [{"rules": policy_rules} for policy_rules in rules]}
        if kind == "budgets":
            fields = {
                "budgets": dict.fromkeys("uv", 1000 * self.rate),
                "actions": {name: {"max_cost": {"u": 1, "v": 1}} for name in names[:-1]},
            }
        else:
            fields = {
                "budgets": {},
                "actions": {name: {} for name in names[:-1]},
                "values": dict.fromkeys("uv", (0, 1)),
            }
        self.problem = Problem(campaign(learner=learner, objective=OBJECTIVES[kind], **fields))
        contexts = [ContextView({"x": x}) for x in range(self.n)]
        self.pool = PolicyPool(
            self.problem, Estimates(contexts, counts, outcomes), {1: fit_inputs(contexts, ["a0"] * self.n)}
        )
        self.objective = PenalisedObjective(
            self.problem, np.full(3, 0.5), np.ones(3), self.problem.budgets.rates, self.z, 0
        )
        # The paper's divisor of the regret: Z + 1, or L·‖1‖ in the maximum norm at the first tangents' point.
        self.divisor = {"budgets": self.z + 1, "max_min": 1, "log": 6, "distance": 1.3 / np.hypot(1, 0.3)}[kind]

    def solve(self, start=(0.0,), max_iterations=np.inf):
        return solve_op(
            self.pool, self.objective, self.mu, self.psi, self.pool.padded(np.array(start)), True, max_iterations
        )

    def value(self, mean):
        reward, u, v = mean
        return {
            "budgets": lambda: reward - self.z * max(u - self.rate, v - self.rate, 0),
            "max_min": lambda: min(u, v),
            "log": lambda: log(max(u, 1e-300)) + 2 * log(max(v, 1e-300)),
            "distance": lambda: -np.hypot(u - 1.5, v - 0.2),
        }[self.kind]()

    def maximum(self, gains):
        """The maximum over all mixes P of gains·P + value(P), or a bound just above it from a dense net of planes."""
        reward, u, v = self.means.T
        if self.kind == "log":
            grid = np.geomspace(1e-3, 2, 1500)
            parts = [w * (np.log(grid)[:, None] - 1 + y / grid[:, None]) for w, y in ((1, u), (2, v))]
        elif self.kind == "distance":
            angles = np.linspace(0, 2 * np.pi, 3000)[:, None]
            parts = [np.cos(angles) * (u - 1.5) + np.sin(angles) * (v - 0.2)]
        elif self.kind == "max_min":
            parts = [np.array([u, v])]
        else:
            parts = [np.array([reward, reward - self.z * (u - self.rate), reward - self.z * (v - self.rate)])]
        rows = np.vstack([np.c_[-part, np.tile(np.eye(len(parts))[i], (len(part), 1))] for i, part in enumerate(parts)])
        whole, bounds = [[1] * len(u) + [0] * len(parts)], [(0, 1)] * len(u) + [(None, None)] * len(parts)
        return -linprog(-np.r_[gains, np.ones(len(parts))], rows, np.zeros(len(rows)), whole, [1], bounds).fun

    def slack(self, solution):
        """By how much each of (OP)'s constraints holds, in the objective's units."""
        weights = np.zeros(len(self.table))
        for member, weight in zip(self.pool.members, solution.exploring, strict=True):
            weights[int(member.data or -1)] += weight
        assert weights.sum() <= 1 + 1e-9
        played = np.array([weights @ (self.table == action) for action in range(self.k)])
        variances = (self.shares / ((1 - self.k * self.mu) * played + self.mu))[self.table, np.arange(self.n)].sum(
            axis=1
        )
        unit, best = self.divisor * self.psi * self.mu, self.maximum(0 * weights)  # b_P = (best − value) / unit
        regret = weights.sum() * (best - self.value(weights @ self.means / weights.sum())) if weights.any() else 0
        return 2 * self.k * unit - regret, 2 * self.k * unit + best - self.maximum(unit * variances)


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_both_constraints_of_op_hold_within_the_papers_bound_on_iterations(kind):
    instances, stepped = [Instance(kind, seed) for seed in seeds(quick=10, long=25)], 0
    for instance in instances:
        solution = instance.solve()
        assert min(instance.slack(solution)) >= -3e-5  # the error of the net of planes
        assert solution.iterations <= 4 * log(1 / (instance.k * instance.mu)) / instance.mu
        best = instance.value(solution.default @ instance.pool.means)
        assert best == pytest.approx(instance.maximum(np.zeros(len(instance.table))), abs=3e-5)
        stepped += solution.iterations > 0
    assert stepped >= 0.8 * len(instances)


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_the_check_catches_a_descent_that_stops_at_once(kind):
    instances = [Instance(kind, seed) for seed in range(10)]
    assert sum(instance.slack(instance.solve(max_iterations=0))[1] < -1e-3 for instance in instances) >= 5


def test_a_warm_start_saves_iterations_and_oracle_calls():
    cold = warm = np.zeros(2)
    for instance in (Instance("budgets", seed) for seed in range(10)):
        first = instance.solve()
        calls, instance.mu = instance.pool.oracle_calls, 0.9 * instance.mu
        second = instance.solve(first.exploring)
        assert min(instance.slack(second)) >= -3e-5
        cold = np.add(cold, [first.iterations, calls])
        warm = np.add(warm, [second.iterations, instance.pool.oracle_calls - calls])
    assert (warm < cold / 2).all()
