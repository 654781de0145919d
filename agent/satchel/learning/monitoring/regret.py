"""Bounds on what the best policy earns in a round, estimated from rounds that its model never saw.

Each solve records the reference policy, which is the best according to its model. The next solve makes a doubly robust
estimate of that policy's value on the rounds in between, and corrects for over- or underspending at the policy's
prices. As those rounds are held out, overfitting cannot raise the estimate, which is a lower bound on the optimum.

By duality, the optimum is higher by at most the gap between the best action's score and the chosen action's. That gap
is estimated by sampling scores with the model's standard errors.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.models.model import Model
from satchel.learning.policies.barrier import solver
from satchel.learning.policies.optimum import ReferencePolicy
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Sampled

STANDARD_ERRORS = 2.6  # the bounds' margin for sampling error
GAP_MARGIN = 2.0  # the upper bound allows for this multiple of the estimated gap
MAX_WEIGHT = 20.0  # importance weights are clipped to this
MEMORY_SHARE = 0.2  # the recent sums decay by a factor of e over this share of the rounds so far
MIN_ROUNDS = 100  # with fewer, a normal approximation says little


class Holdout(NamedTuple):
    """A model's forecasts for rounds that it has not seen. `acted` counts those whose action was not none."""

    allowed: Bools  # (actions, rounds)
    expected: Floats  # (quantities, actions, rounds)
    standard_errors: Floats  # (actions, rounds): of what the action adds to the objective
    acted: Ints  # (acted,): their places among the rounds
    actions: Ints  # (acted,)
    propensities: Floats  # (acted,)
    outcomes: Floats  # (quantities, acted)
    worth_of_acting: float

    @classmethod
    def of(cls, problem: Problem, model: Model, sampled: Sampled) -> "Holdout":
        offers, offered, acted, rows, propensities, table = sampled
        plain = msgspec.structs.replace(model, optimism=np.ones_like(model.optimism), cost_bonus=0 * model.cost_bonus)
        forecast = plain.forecast(problem, offers, offered)
        errors = np.abs(forecast.bonus)
        allowed = offers.allowed
        expected, outcomes = forecast.outcomes(problem), table.outcomes.copy()
        if not (is_rated := table.is_rated).all():  # the rated rounds' errors stand for the others' too
            guesses = expected[0, rows, acted]
            outcomes[0] = guesses + np.where(is_rated, outcomes[0] - guesses, 0) / (is_rated.mean() or 1)
        return cls(allowed, expected, errors, acted, rows, propensities, outcomes, problem.worth_of_acting)


class HoldoutSums(msgspec.Struct, frozen=True, array_like=True):
    """Sums over the held-out rounds on which a reference policy was evaluated."""

    rounds: float = 0.0
    value: float = 0.0
    gap: float = 0.0
    variance: float = 0.0  # of `value`

    def times(self, factor: float) -> "HoldoutSums":
        return HoldoutSums(factor * self.rounds, factor * self.value, factor * self.gap, factor**2 * self.variance)

    def plus(self, more: "HoldoutSums") -> "HoldoutSums":
        return HoldoutSums(
            self.rounds + more.rounds, self.value + more.value, self.gap + more.gap, self.variance + more.variance
        )


class Regret(msgspec.Struct, frozen=True):
    """Each epoch has a separate holdout evaluation, as traffic, outcomes and budgets may differ between epochs."""

    total: HoldoutSums = HoldoutSums()
    recent: HoldoutSums = HoldoutSums()  # decays with age, and stands in for the rounds not evaluated yet
    spread: float = 0.0  # the standard deviation of one round's gain
    largest_reward: float = 0.0

    def optimum(self, rounds: int) -> tuple[float, float, float] | None:
        """A lower bound, an estimate and an upper bound of the best policy's total over the first `rounds`."""
        if self.total.rounds < MIN_ROUNDS or not self.recent.rounds:
            return None
        sums = self.total.plus(self.recent.times((rounds - self.total.rounds) / self.recent.rounds))
        # Add the variance of the rounds played, so that the bounds also cover the expected regret.
        error = STANDARD_ERRORS * (sums.variance + rounds * self.spread**2) ** 0.5
        # Early models' large standard errors inflate the gap. So the estimate extrapolates from recent epochs,
        # clipped to the range that the sums allow.
        latest = rounds * (self.recent.value + self.recent.gap) / self.recent.rounds
        return (
            sums.value - error,
            min(max(latest, sums.value), sums.value + sums.gap),
            sums.value + GAP_MARGIN * sums.gap + error,
        )

    def in_sample(self, rounds: int, best: float) -> float:
        """A fallback for while `optimum` is unknown. `best` is the latest model's optimum for one round."""
        return self.total.value + self.total.gap + (rounds - self.total.rounds) * best

    def with_late_reward(self, reward: float) -> "Regret":
        """The held-out rounds were judged before this came. The best policy is taken to have got as much."""
        if not (reward and self.total.rounds):
            return self
        total = self.total.plus(HoldoutSums(value=reward))
        recent = self.recent.plus(HoldoutSums(value=reward * self.recent.rounds / (MEMORY_SHARE * total.rounds)))
        return msgspec.structs.replace(self, total=total, recent=recent)

    def under_new_budgets(self) -> "Regret":
        return msgspec.structs.replace(self, recent=HoldoutSums())

    def after(self, holdout: Holdout, reference: ReferencePolicy, new_rounds: int, age: int) -> "Regret":
        """Add an epoch of `new_rounds` rounds. `age` is the number of rounds since the world last changed."""
        largest = float(np.abs(holdout.outcomes[0]).max(initial=self.largest_reward))
        if reference.weights[0] and holdout.expected[0].max(axis=0).mean() > 2 * largest:
            # The forecasts still reflect a loose max_reward, and their error would stay in the sums forever.
            return msgspec.structs.replace(self, largest_reward=largest)
        scores = np.tensordot(reference.weights, holdout.expected, 1)  # (actions, rounds)
        worth = holdout.worth_of_acting
        played = solver.distribution(scores + worth, holdout.allowed, reference.sharpness)[:-1]
        values = (played * scores).sum(axis=0)  # (rounds,)
        residuals = holdout.outcomes - holdout.expected[:, holdout.actions, holdout.acted]
        values[holdout.acted] += np.minimum(
            played[holdout.actions, holdout.acted] / holdout.propensities, MAX_WEIGHT
        ) * (reference.weights @ residuals)

        # Antithetic sampling: each draw is also used with its sign flipped, which cancels noise in the mean.
        noise = holdout.standard_errors * np.random.default_rng(new_rounds).standard_normal(scores.shape)
        best = sum(solver.best_scores(scores + worth + sign * noise, holdout.allowed) for sign in (1, -1)) / 2
        gap = max(float(np.sum(best) - (played * (scores + worth)).sum()), 0)
        decay = float(np.exp(-new_rounds / (MEMORY_SHARE * max(age, 1))))
        count = len(values)
        epoch = HoldoutSums(count, float(values.sum()) + count * reference.constant, gap, count * float(values.var()))
        return Regret(
            self.total.plus(epoch.times(new_rounds / count)),
            self.recent.times(decay).plus(epoch),
            float((residuals[0] ** 2).sum() / count) ** 0.5 * abs(float(reference.weights[0])),
            largest,
        )
