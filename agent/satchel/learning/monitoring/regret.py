"""Bounds on what the best policy gains in a round, from rounds that its model never saw.

Each solve names the policy that its model thinks best. The next solve values that policy on the rounds in between,
doubly robustly, with spending above or below the rates put right at its prices. A model that overfits gains nothing
by it. That value is a floor. By duality, the optimum exceeds it by no more than the best action's score exceeds the
chosen one's, and that gap is drawn from the model's own doubt.
"""

import msgspec
import numpy as np

from satchel.learning.monitoring.holdout import HoldoutEvaluation
from satchel.learning.policies.barrier import solver
from satchel.learning.policies.optimum import ReferencePolicy

STANDARD_ERRORS = 2.6
GAP_MARGIN = 2.0
MAX_WEIGHT = 20.0
MEMORY_SHARE = 0.2  # of the rounds so far
MIN_ROUNDS = 100


class HoldoutSums(msgspec.Struct, frozen=True, array_like=True):
    """Over rounds that the best policy was valued on."""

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
    """Each epoch is judged by its own trial, as traffic, outcomes and budgets may all change from one to the next."""

    whole: HoldoutSums = HoldoutSums()
    recent: HoldoutSums = HoldoutSums()  # faded by age. It stands in for the rounds that no trial has covered yet
    spread: float = 0.0  # of one round's gain
    largest_reward: float = 0.0

    def optimum(self, rounds: int) -> tuple[float, float, float] | None:
        """The low, middle and high of its sum over this many rounds from the start."""
        if self.whole.rounds < MIN_ROUNDS or not self.recent.rounds:
            return None
        sums = self.whole.plus(self.recent.times((rounds - self.whole.rounds) / self.recent.rounds))
        # The luck of the rounds played is added, so that the bounds hold the expected regret as well.
        error = STANDARD_ERRORS * (sums.variance + rounds * self.spread**2) ** 0.5
        # Early doubts overstate the gap, so the middle is the latest trials' word wherever the sums allow it.
        latest = rounds * (self.recent.value + self.recent.gap) / self.recent.rounds
        return (
            sums.value - error,
            min(max(latest, sums.value), sums.value + sums.gap),
            sums.value + GAP_MARGIN * sums.gap + error,
        )

    def in_sample(self, rounds: int, best: float) -> float:
        """In place of `optimum`, while that is not known. `best` is the latest model's, for one round."""
        return self.whole.value + self.whole.gap + (rounds - self.whole.rounds) * best

    def under_new_budgets(self) -> "Regret":
        return msgspec.structs.replace(self, recent=HoldoutSums())

    def after(self, trial: HoldoutEvaluation, ideal: ReferencePolicy, new_rounds: int, age: int) -> "Regret":
        largest = float(np.abs(trial.outcomes[0]).max(initial=self.largest_reward))
        if ideal.weights[0] and trial.expected[0].max(axis=0).mean() > 2 * largest:
            # The model is still guessing from a loose max_reward, and its error would stay in the sums for good.
            return msgspec.structs.replace(self, largest_reward=largest)
        scores = np.tensordot(ideal.weights, trial.expected, 1)
        played = solver.distribution(scores, trial.allowed, ideal.sharpness)[:-1]
        values = (played * scores).sum(axis=0)
        propensities = np.array([trial.examples[place].propensity for place in trial.acted.tolist()])
        surprises = ideal.weights @ trial.residuals
        values[trial.acted] += np.minimum(played[trial.actions, trial.acted] / propensities, MAX_WEIGHT) * surprises

        # Each draw beside its mirror image, so that their noise cancels in the mean.
        noise = trial.standard_errors * np.random.default_rng(age).standard_normal(scores.shape)
        best = sum(solver.best_scores(scores + sign * noise, trial.allowed) for sign in (1, -1)) / 2
        gap = max(float(np.sum(best) - (played * scores).sum()), 0)
        fade, count = float(np.exp(-new_rounds / (MEMORY_SHARE * age))), len(values)
        tried = HoldoutSums(count, float(values.sum()) + count * ideal.constant, gap, count * float(values.var()))
        return Regret(
            self.whole.plus(tried.times(new_rounds / count)),
            self.recent.times(fade).plus(tried),
            float((trial.residuals[0] ** 2).sum() / count) ** 0.5 * abs(float(ideal.weights[0])),
            largest,
        )
