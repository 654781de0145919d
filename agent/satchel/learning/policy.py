"""What a solve produces and a shard serves. It is plain data."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning import barrier
from satchel.learning.arrays import Bools, Floats
from satchel.learning.model import Forecast, Model
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation

FIRST_COST_SHARE = 0.5  # of max_cost, until a cost has been seen


class Policy(msgspec.Struct):
    learned_from: int  # rounds
    model: Model | None
    sharpness: float
    # Forecasts for recent traffic. With them the shard renews prices without waiting for a solve.
    sample: Forecast
    sample_allowed: Bools
    mean_learned_cost: Floats  # actions by resources: what an open round is expected to cost
    floor_prices: Floats  # by resource, however much is left
    best_reward: float | None  # of the best policy within the budgets, per round

    def prices(self, problem: Problem, spending_rates: Floats, holding_rates: Floats, start: Floats) -> Floats:
        """On spending each resource, and then on holding it."""
        rounds = self.sample.hopes.shape[1]
        tight = holding_rates < problem.max_cost.max(axis=0)
        holds = np.repeat(problem.max_cost.T[tight, :, None], rounds, axis=2)
        costs = np.concatenate([problem.costs(self.sample.learned_costs), holds])
        priced, prices = np.r_[np.ones(len(tight), bool), tight], np.r_[self.floor_prices, np.zeros(len(tight))]
        rates, hopes = (
            np.r_[spending_rates, holding_rates][priced],
            self.sample.hopes - np.tensordot(prices[priced], costs, 1),
        )
        above_floor = np.maximum(start - prices, 0)[priced]
        prices[priced] += barrier.solve_prices(hopes, costs, self.sample_allowed, self.sharpness, rates, above_floor)
        return np.asarray(prices)

    def probabilities(
        self, problem: Problem, situations: Sequence[Situation], allowed: Bools, prices: Floats
    ) -> Floats:
        """The actions and then none, by situations."""
        forecast = self.model.forecast(problem, situations) if self.model else self.sample
        on_spending, on_holding = prices.reshape(2, -1)
        charges = problem.charges(forecast.learned_costs, on_spending) + (problem.max_cost @ on_holding)[:, None]
        return barrier.distribution(forecast.hopes - charges, allowed, self.sharpness)


def first_policy(problem: Problem) -> Policy:
    """Before any outcome: every action looks alike in reward, so the prices already favour the cheap ones."""
    span = problem.max_reward - problem.min_reward
    rewards = np.full((problem.actions, 1), max(problem.max_reward, span) / 2)
    sample = Forecast(rewards, rewards, FIRST_COST_SHARE * problem.learned_max[:, None])
    allowed = np.ones((problem.actions, 1), bool)
    return Policy(
        0,
        None,
        10 * problem.actions / span,
        sample,
        allowed,
        FIRST_COST_SHARE * problem.max_cost,
        np.zeros(len(problem.resources)),
        None,
    )
