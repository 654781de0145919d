"""The barrier solver's decision rule: a model, and the dual problem that turns targets into weights on its forecasts.

Budgets, holds, constraints and the objective's tangents are all limits on a mean, each with a non-negative multiplier.
Two quadratic terms let one solver handle them all. The first makes constraints soft, so that constraints which cannot
all be met are missed by the least sum of squares. The second keeps the sum of the tangents' multipliers at 1, which
makes their weighted sum a supergradient of the objective.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats
from satchel.learning.models.model import Forecast, Model
from satchel.learning.policies.barrier import solver
from satchel.learning.policies.barrier.least_cost import highest_price
from satchel.learning.policy import Cheapest, Duals, PacingTargets
from satchel.learning.problem.costs import FIRST_COST_SHARE, by_action
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import RunProgress
from satchel.learning.problem.objectives import Tangents, stacked
from satchel.learning.problem.offers import Mask, Offers

UNIT_SHARE = 0.1  # the solver's tolerance is measured in this share of a limited quantity's usual size
CONSTRAINT_SOFTNESS = 0.05  # small enough that a feasible constraint is missed by less than its noise
TANGENT_STIFFNESS = 10.0  # keeps the tangents' multipliers near a sum of 1 and the problem well conditioned
OBJECTIVE_TOLERANCE = 5e-4  # as a share of the objective's scale
MAX_NEW_TANGENTS = 12  # bounds the work; the next renewal goes on from these


class _Limits(NamedTuple):
    """The limits E[costs] <= rates. The fields are arguments of `solver.solve_dual`, in its order."""

    costs: Floats  # (limits, actions, rounds)
    rates: Floats  # (limits,)
    units: Floats  # (limits,)
    start: Floats  # (limits,): the multipliers to start from
    stiffness: Floats  # (limits, limits)

    def joined(self, more: "_Limits") -> "_Limits":
        costs, rates, units, start = (np.concatenate(pair) for pair in zip(self[:4], more[:4], strict=True))
        count = len(self.rates)
        stiffness = np.zeros((len(rates), len(rates)))
        stiffness[:count, :count] = self.stiffness
        stiffness[count:, count:] = more.stiffness
        return _Limits(costs, rates, units, start, stiffness)


class BarrierRule(msgspec.Struct, dict=True):
    model: Model | None  # None before the first solve, when `sample` serves as every forecast
    sharpness: float  # γ: the higher it is, the less the rule explores
    # Forecasts for recent traffic, with which a shard renews prices without waiting for a solve.
    sample: Forecast
    allowed: Bools  # (actions, the sample's rounds)
    floor_prices: Floats  # (resources,): the lowest prices, however much budget is left

    @property
    def oracle_calls(self) -> int:
        return 0

    def _outcomes(self, problem: Problem) -> Floats:
        """Shape (quantities, actions, rounds): the sample's outcomes. Cached, as each renewal of prices needs them."""
        if "outcomes" not in self.__dict__:
            self.__dict__["outcomes"] = self.sample.outcomes(problem)
        return np.asarray(self.__dict__["outcomes"])

    def _largest_costs(self, costs: Floats) -> Floats:
        """Shape (resources, 1, 1): the sample's largest cost of each resource."""
        if "largest_costs" not in self.__dict__:
            self.__dict__["largest_costs"] = costs.max(axis=(1, 2), initial=0, keepdims=True)
        return np.asarray(self.__dict__["largest_costs"])

    def appraise(
        self, problem: Problem, offers: Offers, duals: Duals, _billed_shares: list[float]
    ) -> "BarrierAppraisal":
        if self.model:
            forecast = self.model.forecast(problem, offers)
        else:
            cells = offers.allowed if problem.actions.share_a_model else None
            rounds, guess = len(offers.contexts) if cells is None else int(cells.sum()), self.sample
            rewards, bonus, values = (
                part.repeat(rounds, axis=-1) for part in (guess.rewards, guess.bonus, guess.values)
            )
            forecast = Forecast.guessed(rewards, bonus, values, problem.costs.bounds(offers), FIRST_COST_SHARE)
            forecast = forecast if cells is None else forecast.in_cells(cells)
        return BarrierAppraisal(self, forecast, self.scores(problem, forecast, duals), problem.must_act, {})

    def cheapest(self, problem: Problem) -> list[Cheapest]:
        sample, resources = self.sample, len(problem.resources)
        costs, holds = self._outcomes(problem)[1 : 1 + resources], sample.table(sample.held, resources)
        return [Cheapest.of(*pair, self.allowed) for pair in zip(costs, holds, strict=True)]

    def scores(self, problem: Problem, forecast: Forecast, duals: Duals) -> Floats:
        """Shape (actions, rounds): what each action adds to the objective, less its priced costs and holds."""
        weights, resources = duals.quantity_weights, len(problem.resources)
        prices = np.array([price - weight for price, weight in zip(duals.prices, weights[1:], strict=False)])
        charges = prices.take(forecast.resource)[:, None] * forecast.costs
        if any(duals.hold_prices):
            charges += np.array(duals.hold_prices)[forecast.resource, None] * forecast.held
        scores = np.float64(weights[0]) * forecast.rewards + forecast.bonus
        scores -= by_action(forecast.action, charges, len(scores))
        if len(forecast.values):
            scores += np.tensordot(weights[1 + resources :], forecast.values, 1)
        return np.asarray(scores)

    def played(self, problem: Problem, duals: Duals) -> Floats:
        """Shape (actions, rounds): the actions' probabilities on the sample."""
        scores = self.scores(problem, self.sample, duals) + problem.worth_of_acting
        return solver.distribution(scores, self.allowed, self.sharpness)[:-1]

    def spending(self, problem: Problem, duals: Duals) -> Floats:
        """Shape (resources, rounds): the sample's expected costs."""
        costs = self._outcomes(problem)[1 : 1 + len(problem.resources)]
        return np.asarray(np.einsum("qar,ar->qr", costs, self.played(problem, duals)))

    def mean_outcome(self, problem: Problem, duals: Duals) -> Floats:
        """Shape (quantities,): the expected outcome of a round."""
        played = self.played(problem, duals)
        return np.asarray(np.tensordot(self._outcomes(problem), played) / played.shape[1])

    def solve_duals(self, problem: Problem, targets: PacingTargets, last: Duals) -> Duals:
        """A concave objective is handled by cutting planes: tangents are added until they match it at the solution."""
        goal, outcomes = problem.goal, self._outcomes(problem)
        if goal.least_cost:
            return self._cheapest_duals(problem, outcomes, targets, last)
        if goal.is_reward:
            return self._solve(problem, outcomes, targets, last, None)[0]
        points = [np.array(point) for point in last.tangent_points] or [outcomes.mean(axis=(1, 2))]
        for _ in range(MAX_NEW_TANGENTS):
            parts = [goal.tangents(point, targets.progress) for point in points]
            last, shares = self._solve(problem, outcomes, targets, last, stacked(parts))
            mean = self.mean_outcome(problem, last)
            gap = stacked(parts).min_at(mean) - goal.tangents(mean, targets.progress).min_at(mean)
            points = [point for point, share in zip(points, np.split(shares, len(parts)), strict=True) if share.any()]
            if gap <= OBJECTIVE_TOLERANCE * _objective_scale(parts[-1].slopes, outcomes):
                break
            points.append(mean)
        return msgspec.structs.replace(last, tangent_points=[point.tolist() for point in points])

    def _cheapest_duals(self, problem: Problem, outcomes: Floats, targets: PacingTargets, last: Duals) -> Duals:
        """The price that just keeps the reward is a floor, above which the budgets are met as ever."""
        thrift = problem.goal.thrift
        wanted = problem.goal.remaining_reward(targets.progress, outcomes[0], self.allowed)
        start = msgspec.structs.replace(last, prices=[0.0] * len(thrift))

        def at(price: float) -> Duals:
            rule = msgspec.structs.replace(self, floor_prices=np.maximum(self.floor_prices, price * thrift))
            return rule._solve(problem, outcomes, targets, start, None)[0]

        costs = np.tensordot(thrift, outcomes[1 : 1 + len(thrift)], 1)
        return at(highest_price(lambda price: self.mean_outcome(problem, at(price))[0] - wanted, outcomes[0], costs))

    def _solve(
        self, problem: Problem, outcomes: Floats, targets: PacingTargets, last: Duals, tangents: Tangents | None
    ) -> tuple[Duals, Floats]:
        """The duals, and each tangent's multiplier. Without tangents, the objective is the reward."""
        goal, resources = problem.goal, len(problem.resources)
        weights = np.zeros(len(outcomes))
        if tangents is None:
            weights[0] = 1
        costs = outcomes[1 : 1 + resources]
        largest_holds = np.zeros(resources)
        np.maximum.at(largest_holds, self.sample.resource, self.sample.held.max(axis=1))
        tight = targets.holding < largest_holds  # (resources,): whether the limit on holds can bind
        units = solver.rate_units(self._largest_costs(costs), targets.spending)
        limits = _budget_limits(costs, units, np.maximum(last.prices - self.floor_prices, 0))
        if tight.any():
            holds = self.sample.table(self.sample.held, resources)[tight]
            units = solver.rate_units(holds, targets.holding[tight])
            limits = limits.joined(_budget_limits(holds, units, np.array(last.hold_prices)[tight]))
        first_bound = len(limits.rates)
        if tangents or len(goal.rows):
            scale = _objective_scale(tangents.slopes if tangents else weights[None], outcomes)
            limits = limits.joined(_constraint_limits(problem, outcomes, targets.progress, last, scale))
            if tangents:
                limits = limits.joined(_tangent_limits(tangents, outcomes, scale))
        base = weights[0] * outcomes[0] + self.sample.bonus + problem.worth_of_acting
        if self.floor_prices.any():
            base -= (self.floor_prices @ costs.reshape(resources, -1)).reshape(base.shape)
        leeway = targets.tolerance if goal.is_plain else 0.0
        multipliers = solver.solve_dual(base, self.allowed, self.sharpness, *limits, leeway)

        first_tangent = first_bound + len(goal.rows)
        prices = self.floor_prices + multipliers[:resources]
        hold_prices = np.zeros(resources)
        hold_prices[tight] = multipliers[resources:first_bound]
        constraint_prices = multipliers[first_bound:first_tangent]
        shares = multipliers[first_tangent:]
        weights = (shares @ tangents.slopes if tangents else weights) - constraint_prices @ goal.rows
        return Duals(prices.tolist(), hold_prices.tolist(), weights.tolist(), constraint_prices.tolist()), shares


class BarrierAppraisal(NamedTuple):
    rule: BarrierRule
    forecast: Forecast
    scores: Floats
    must_act: bool
    by_resource: dict[int, Floats]  # the costs that have been asked for

    @property
    def rewards(self) -> Floats:
        return self.forecast.rewards

    def holds(self, resource: int) -> Floats:
        pairs = self.forecast.resource == resource
        return by_action(self.forecast.action[pairs], self.forecast.held[pairs], len(self.scores))

    def costs(self, resource: int) -> Floats:
        if resource not in self.by_resource:
            pairs = self.forecast.resource == resource
            self.by_resource[resource] = own = np.zeros(self.scores.shape)
            own[self.forecast.action[pairs]] = self.forecast.costs[pairs]
        return self.by_resource[resource]

    def scores_in(self, column: int) -> list[float]:
        return cast("list[float]", self.scores[:, column].tolist())

    def costs_in(self, resource: int, column: int) -> list[float]:
        return cast("list[float]", self.costs(resource)[:, column].tolist())

    def probabilities(self, rounds: slice, allowed: Bools, charges: Floats | None) -> Floats:
        scores = self.scores[:, rounds] if charges is None else self.scores[:, rounds] - charges
        return (solver.acting_distribution if self.must_act else solver.distribution)(
            scores, allowed, self.rule.sharpness
        )

    def probabilities_in(self, column: int, allowed: Mask, charges: Sequence[float] | None) -> list[float] | None:
        if len(allowed) > solver.FEW_ACTIONS:
            return None
        return solver.one_round(self.scores_in(column), allowed, charges, self.rule.sharpness, self.must_act)


def _typical_sizes(rows: Floats, outcomes: Floats) -> Floats:
    """Shape (rows,): the typical size of each row's weighted sum of the quantities."""
    return np.asarray(np.maximum(np.abs(rows) @ np.abs(outcomes).max(axis=1).mean(axis=1), 1e-100))


def _objective_scale(slopes: Floats, outcomes: Floats) -> float:
    return float(np.median(_typical_sizes(slopes, outcomes)))


def _budget_limits(costs: Floats, rates: Floats, start: Floats) -> _Limits:
    return _Limits(costs, rates, rates, start, np.zeros((len(rates), len(rates))))


def _constraint_limits(problem: Problem, outcomes: Floats, progress: RunProgress, last: Duals, scale: float) -> _Limits:
    goal = problem.goal
    units = UNIT_SHARE * np.maximum(_typical_sizes(goal.rows, outcomes), 0.01 * goal.scales(np.zeros(len(outcomes))))
    start = np.array(last.constraint_prices or [0.0] * len(units))
    stiffness = np.diag(CONSTRAINT_SOFTNESS * units**2 / scale)
    return _Limits(np.tensordot(goal.rows, outcomes, 1), goal.remaining_bounds(progress), units, start, stiffness)


def _tangent_limits(tangents: Tangents, outcomes: Floats, scale: float) -> _Limits:
    count = len(tangents.heights)
    stiffness = TANGENT_STIFFNESS * scale
    level = tangents.min_at(outcomes.mean(axis=(1, 2)))
    return _Limits(
        -np.tensordot(tangents.slopes, outcomes, 1),
        tangents.heights - level - stiffness,
        np.full(count, UNIT_SHARE * scale),
        np.full(count, 1 / count),
        np.full((count, count), stiffness),
    )
