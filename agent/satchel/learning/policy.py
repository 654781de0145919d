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
    best_reward: float | None  # of the best policy within the budgets, per round

    def prices(self, problem: Problem, rates: Floats, start: Floats) -> Floats:
        costs = problem.costs(self.sample.learned_costs)
        rewards = self.sample.rewards.astype(float)
        return barrier.solve_prices(rewards, costs, self.sample_allowed, self.sharpness, rates, start)

    def probabilities(
        self, problem: Problem, situations: Sequence[Situation], allowed: Bools, prices: Floats
    ) -> Floats:
        """The actions and then none, by situations."""
        forecast = self.model.forecast(problem, situations) if self.model else self.sample
        scores = forecast.rewards - problem.charges(forecast.learned_costs, prices)
        return barrier.distribution(scores, allowed, self.sharpness)


def first_policy(problem: Problem) -> Policy:
    """Before any outcome: every action looks alike in reward, so the prices already favour the cheap ones."""
    span = problem.max_reward - problem.min_reward
    rewards = np.full((problem.actions, 1), max(problem.max_reward, span) / 2)
    sample = Forecast(rewards, FIRST_COST_SHARE * problem.learned_max[:, None])
    allowed = np.ones((problem.actions, 1), bool)
    return Policy(0, None, 10 * problem.actions / span, sample, allowed, FIRST_COST_SHARE * problem.max_cost, None)
