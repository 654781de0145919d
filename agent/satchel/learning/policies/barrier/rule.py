"""The barrier solver's policy: a model, and the dual problem that turns targets into weights on its forecasts.

Budgets, holds, constraints and the objective's tangents are all limits on a mean, each with a multiplier
that is never negative. Two quadratic terms keep it that simple. One lets a constraint give way, so that
those that cannot all be met are missed by the least sum of squares. The other holds the tangents'
multipliers to a sum of 1, which makes their mix a supergradient of the objective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats
from satchel.learning.models.model import Forecast, Model
from satchel.learning.policies.barrier import solver
from satchel.learning.policy import Duals, PacingTargets
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import RunProgress
from satchel.learning.problem.objectives import Tangents, stacked

UNIT_SHARE = 0.1  # of a limited quantity's usual size: the unit in which the solver's tolerance is taken
CONSTRAINT_GIVE = 0.05
TANGENT_STIFFNESS = 10.0
OBJECTIVE_TOLERANCE = 5e-4  # of its scale
MAX_NEW_TANGENTS = 12


class _Limits(NamedTuple):
    """E[costs] <= rates, with each row's unit and starting multiplier."""

    costs: Floats
    rates: Floats
    units: Floats
    start: Floats
    stiffness: Floats

    def joined(self, more: "_Limits") -> "_Limits":
        costs, rates, units, start = (np.concatenate(pair) for pair in zip(self[:4], more[:4], strict=True))
        stiffness, own = np.zeros((len(rates), len(rates))), len(self.rates)
        stiffness[:own, :own], stiffness[own:, own:] = self.stiffness, more.stiffness
        return _Limits(costs, rates, units, start, stiffness)


class BarrierRule(msgspec.Struct, dict=True):
    model: Model | None
    sharpness: float
    # Forecasts for recent traffic. With them the shard renews prices without waiting for a solve.
    sample: Forecast
    allowed: Bools
    floor_prices: Floats  # by resource, however much is left
    trials: list[float] = []  # by action, where a cost is in doubt: the share of rounds that it gets at any price

    @property
    def oracle_calls(self) -> int:
        return 0

    def _outcomes(self, problem: Problem) -> Floats:
        """Of the sample. Every renewal needs them."""
        if "outcomes" not in self.__dict__:
            self.__dict__["outcomes"] = self.sample.outcomes(problem)
        return np.asarray(self.__dict__["outcomes"])

    def _dearest(self, costs: Floats) -> Floats:
        """The sample's largest cost of each resource, in the shape of `costs`."""
        if "dearest" not in self.__dict__:
            self.__dict__["dearest"] = costs.max(axis=(1, 2), initial=0, keepdims=True)
        return np.asarray(self.__dict__["dearest"])

    def probabilities(self, problem: Problem, contexts: Sequence[ContextView], allowed: Bools, duals: Duals) -> Floats:
        """The actions and then none, by situations."""
        forecast = self.model.forecast(problem, contexts) if self.model else self.sample
        chances = solver.distribution(self.scores(problem, forecast, duals), allowed, self.sharpness)
        if self.trials:
            floors = np.array(self.trials)[:, None] * allowed
            chances *= 1 - floors.sum(axis=0)
            chances[:-1] += floors
        return chances

    def scores(self, problem: Problem, forecast: Forecast, duals: Duals) -> Floats:
        gains, resources = np.array(duals.quantity_weights), len(problem.resources)
        charges = problem.costs.priced(forecast.learned_costs, duals.prices - gains[1 : 1 + resources])
        scores = (
            gains[0] * forecast.rewards + forecast.bonus - charges - (problem.costs.max @ duals.hold_prices)[:, None]
        )
        if len(forecast.values):
            scores += np.tensordot(gains[1 + resources :], forecast.values, 1)
        return np.asarray(scores)

    def played(self, problem: Problem, duals: Duals) -> Floats:
        """The actions' probabilities, by the sample's rounds."""
        return solver.distribution(self.scores(problem, self.sample, duals), self.allowed, self.sharpness)[:-1]

    def mean_outcome(self, problem: Problem, duals: Duals) -> Floats:
        """What it expects of a round."""
        played = self.played(problem, duals)
        return np.asarray(np.tensordot(self._outcomes(problem), played) / played.shape[1])

    def costs_under(self, problem: Problem, duals: Duals, _overall: Floats) -> Floats:
        """Actions by resources: what it expects of the rounds that it gives to each action."""
        played, means = self.played(problem, duals)[problem.costs.learned_action], np.zeros_like(problem.costs.max)
        sums = (played * self.sample.learned_costs).sum(axis=1)
        means[problem.costs.learned_action, problem.costs.learned_resource] = sums / np.maximum(
            played.sum(axis=1), 1e-300
        )
        return means

    def solve_duals(self, problem: Problem, targets: PacingTargets, last: Duals) -> Duals:
        goal, outcomes = problem.goal, self._outcomes(problem)
        if goal.is_reward:
            return self._solve(problem, outcomes, targets, last, None)[0]
        touches = [np.array(touch) for touch in last.tangent_points] or [outcomes.mean(axis=(1, 2))]
        for _ in range(MAX_NEW_TANGENTS):
            parts = [goal.tangents(touch, targets.progress) for touch in touches]
            last, shares = self._solve(problem, outcomes, targets, last, stacked(parts))
            mean = self.mean_outcome(problem, last)
            gap = stacked(parts).lowest(mean) - goal.tangents(mean, targets.progress).lowest(mean)
            touches = [touch for touch, own in zip(touches, np.split(shares, len(parts)), strict=True) if own.any()]
            if gap <= OBJECTIVE_TOLERANCE * _scale(parts[-1].slopes, outcomes):
                break
            touches.append(mean)
        return msgspec.structs.replace(last, tangent_points=[touch.tolist() for touch in touches])

    def _solve(
        self, problem: Problem, outcomes: Floats, targets: PacingTargets, last: Duals, tangents: Tangents | None
    ) -> tuple[Duals, Floats]:
        """The steering, and each tangent's share in it. Without tangents the objective is the reward."""
        goal, resources = problem.goal, len(problem.resources)
        gains = np.zeros(len(outcomes))
        gains[0] = tangents is None
        costs, tight = outcomes[1 : 1 + resources], targets.holding < problem.costs.max.max(axis=0)
        units = solver.rate_units(self._dearest(costs), targets.spending)
        limits = _budget_limits(costs, units, np.maximum(last.prices - self.floor_prices, 0))
        if tight.any():
            holds = problem.costs.max.T[tight, :, None].repeat(outcomes.shape[2], axis=2)
            units = solver.rate_units(holds, targets.holding[tight])
            limits = limits.joined(_budget_limits(holds, units, np.array(last.hold_prices)[tight]))
        first_bound = len(limits.rates)
        if tangents or len(goal.rows):
            scale = _scale(tangents.slopes if tangents else gains[None], outcomes)
            limits = limits.joined(_constraint_limits(problem, outcomes, targets.progress, last, scale))
            if tangents:
                limits = limits.joined(_tangent_limits(tangents, outcomes, scale))
        base = gains[0] * outcomes[0] + self.sample.bonus
        if self.floor_prices.any():
            base -= (self.floor_prices @ costs.reshape(resources, -1)).reshape(base.shape)
        found = solver.solve_dual(base, self.allowed, self.sharpness, *limits, targets.tolerance * goal.is_plain)
        prices, on_holds = found[:resources], found[resources:first_bound]
        pressures, shares = found[first_bound:][: len(goal.rows)], found[first_bound + len(goal.rows) :]
        hold_prices = np.zeros(resources)
        hold_prices[tight] = on_holds
        gains = (shares @ tangents.slopes if tangents else gains) - pressures @ goal.rows
        return Duals(
            (self.floor_prices + prices).tolist(), hold_prices.tolist(), gains.tolist(), pressures.tolist()
        ), shares


def _usual(rows: Floats, outcomes: Floats) -> Floats:
    """How large each weighted sum tends to be."""
    return np.asarray(np.maximum(np.abs(rows) @ np.abs(outcomes).max(axis=1).mean(axis=1), 1e-100))


def _scale(slopes: Floats, outcomes: Floats) -> float:
    return float(np.median(_usual(slopes, outcomes)))


def _budget_limits(costs: Floats, rates: Floats, start: Floats) -> _Limits:
    return _Limits(costs, rates, rates, start, np.zeros((len(rates), len(rates))))


def _constraint_limits(problem: Problem, outcomes: Floats, standing: RunProgress, last: Duals, scale: float) -> _Limits:
    goal = problem.goal
    units = UNIT_SHARE * np.maximum(_usual(goal.rows, outcomes), 0.01 * goal.scales(np.zeros(len(outcomes))))
    start = np.array(last.constraint_prices or [0.0] * len(units))
    stiffness = np.diag(CONSTRAINT_GIVE * units**2 / scale)
    return _Limits(np.tensordot(goal.rows, outcomes, 1), goal.remaining_bounds(standing), units, start, stiffness)


def _tangent_limits(tangents: Tangents, outcomes: Floats, scale: float) -> _Limits:
    count, stiffness = len(tangents.heights), TANGENT_STIFFNESS * scale
    level = tangents.lowest(outcomes.mean(axis=(1, 2)))
    return _Limits(
        -np.tensordot(tangents.slopes, outcomes, 1),
        tangents.heights - level - stiffness,
        np.full(count, UNIT_SHARE * scale),
        np.full(count, 1 / count),
        np.full((count, count), stiffness),
    )
