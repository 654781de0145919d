"""The best mix of known policies: the small linear programme at the centre of column generation."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from satchel.learning.arrays import Floats
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import FROM_SCRATCH, RunProgress
from satchel.learning.problem.objectives import Tangents, stacked

HARD = 1000.0  # a penalty that no gain outweighs
TOLERANCE = 1e-7  # that of the linear programme's solver
MAX_NEW_TANGENTS = 60  # a guard against a loop


class Mix(NamedTuple):
    weights: Floats  # (policies,)
    direction: Floats  # (quantities,): a new policy helps only if it beats the known ones in this direction
    prices: Floats  # (resources,)


class PenalisedObjective:
    """The paper's penalised value, f(y)/L − Z·φ(y, B), less a like penalty on each constraint.

    `steepness` is L·‖1‖, and `budget_penalty` is Z. The budgets are scaled to be equal, with costs of at most 1.
    The objective's first tangents are taken at the mean outcome `around`. `usual` is each quantity's typical size.
    """

    def __init__(
        self,
        problem: Problem,
        around: Floats,
        usual: Floats,
        rates: Floats,
        budget_penalty: float,
        constraint_penalty: float,
        progress: RunProgress = FROM_SCRATCH,
    ) -> None:
        goal = self._goal = problem.goal
        self._progress = progress
        self._resources = len(rates)
        self._tangents = goal.tangents(around, progress)
        self.steepness = float((np.abs(self._tangents.slopes) @ goal.sizes).max()) or 1
        self._budget_rows = np.eye(len(around))[1 : 1 + len(rates)] * problem.budgets.scales[:, None]
        self._rates = rates * problem.budgets.scales
        sizes = goal.scales(usual)
        self._rows, self._bounds = goal.rows / sizes[:, None], goal.remaining_bounds(progress) / sizes
        self._budget_penalty, self._constraint_penalty = budget_penalty, constraint_penalty
        # A shortfall in value, divided by this, is the paper's empirical regret. With budgets alone it is Z + 1.
        self.norm = 1 + budget_penalty * problem.budgets.scales.any() + constraint_penalty * len(self._bounds)

    def __call__(self, mean: Floats) -> float:
        overspend = (self._budget_rows @ mean - self._rates).max(initial=0)
        missed = np.maximum(self._rows @ mean - self._bounds, 0).sum()
        value = self._goal.tangents(mean, self._progress).min_at(mean) / self.steepness
        return float(value - self._budget_penalty * overspend - self._constraint_penalty * missed)

    def maximise(self, means: Floats, bonus: Floats, max_weights: Floats | None = None) -> Mix:
        """The weights, each up to `max_weights`, that maximise `bonus·weights` plus the value of `weights·means`.

        `means` has the shape (policies, quantities), and the other two (policies,).
        """
        for _ in range(MAX_NEW_TANGENTS):
            mix = self._solve(means, bonus, np.ones(len(means)) if max_weights is None else max_weights)
            mean = mix.weights @ means
            touching = self._goal.tangents(mean, self._progress)
            if self._tangents.min_at(mean) - touching.min_at(mean) <= 10 * TOLERANCE * self.steepness:
                break
            self._tangents = stacked([Tangents(*(part[-200:] for part in self._tangents)), touching])
        return mix

    def _solve(self, means: Floats, bonus: Floats, max_weights: Floats) -> Mix:
        """The programme's variables are the weights, the objective's value, the overspend and each violation."""
        heights, slopes = (part / self.steepness for part in self._tangents)
        planes, resources, constraints = len(heights), self._resources, len(self._bounds)
        rows = np.vstack([-slopes, self._budget_rows, self._rows])
        others = np.zeros((len(rows), 2 + constraints))
        others[:planes, 0] = 1
        others[planes : planes + resources, 1] = -1
        others[planes + resources :, 2:] = -np.eye(constraints)
        costs = np.r_[-bonus, -1, self._budget_penalty, np.full(constraints, self._constraint_penalty)]
        sum_of_weights = np.r_[np.ones(len(means)), np.zeros(2 + constraints)][None]
        bounds = [*((0, top) for top in max_weights.tolist()), (None, None), *[(0, None)] * (1 + constraints)]
        limits = np.r_[heights, self._rates, self._bounds]
        result = linprog(costs, np.hstack([rows @ means.T, others]), limits, sum_of_weights, [1], bounds)
        if result.x is None:
            raise ArithmeticError(f"the master problem was not solved: {result.message}")
        duals = result.ineqlin.marginals
        weights = np.maximum(result.x[: len(means)], 0)
        prices = -self.steepness * duals[planes : planes + resources] @ self._budget_rows
        return Mix(weights / weights.sum(), duals @ rows, prices[1 : 1 + resources])
