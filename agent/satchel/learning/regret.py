"""Bounds on what the best policy gains in a round, from rounds that its model never saw.

Each solve names the policy that its model thinks best. The next solve values that policy on the rounds in between,
doubly robustly, with spending above or below the rates put right at its prices. A model that overfits gains nothing
by it. That value is a floor. By duality, the optimum exceeds it by no more than the best action's score exceeds the
chosen one's, and that gap is drawn from the model's own doubt.
"""

import msgspec
import numpy as np

from satchel.learning import barrier
from satchel.learning.arrays import Floats
from satchel.learning.trial import Trial

STANDARD_ERRORS = 2.6
GAP_MARGIN = 2.0
MAX_WEIGHT = 20.0
MEMORY_SHARE = 0.3  # of the rounds so far: older trials fade, as their policies knew less
MIN_ROUNDS = 100


class Ideal(msgspec.Struct):
    """The best policy by a model. It plays the action with the largest `weights · outcomes`, or else none."""

    weights: Floats  # by quantity: the objective's slopes, less the prices
    sharpness: float
    constant: float  # its objective, less `weights` times its mean outcome


class Regret(msgspec.Struct, frozen=True):
    """The first four are sums over the trials' rounds, each faded by its age."""

    rounds: float = 0.0
    value: float = 0.0
    variance: float = 0.0
    gap: float = 0.0
    spread: float = 0.0  # of one round's gain
    # Up to the last change in the world or the budgets: the rounds, and the optimum's low, middle and high over them.
    past_rounds: int = 0
    past: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def optimum(self, rounds: int) -> tuple[float, float, float] | None:
        """The low, middle and high of its sum over this many rounds from the start."""
        if self.rounds < MIN_ROUNDS:
            return None
        since, value, gap = max(rounds - self.past_rounds, 0), self.value / self.rounds, self.gap / self.rounds
        # The luck of the rounds played is added, so that the bounds hold the expected regret as well.
        error = STANDARD_ERRORS * (self.variance / self.rounds**2 + self.spread**2 / max(since, 1)) ** 0.5
        low, middle, high = self.past
        return (
            low + since * (value - error),
            middle + since * (value + gap),
            high + since * (value + GAP_MARGIN * gap + error),
        )

    def in_sample(self, rounds: int, best: float) -> float:
        """In place of `optimum`, until that is known. `best` is for a round since the last change."""
        return self.past[1] + (rounds - self.past_rounds) * best

    def after_a_change(self, rounds: int) -> "Regret":
        past = self.optimum(rounds)
        return Regret(past_rounds=rounds, past=past) if past else Regret(past_rounds=self.past_rounds, past=self.past)

    def after(self, trial: Trial, ideal: Ideal, new_rounds: int, age: int) -> "Regret":
        scores = np.tensordot(ideal.weights, trial.expected, 1)
        played = barrier.distribution(scores, trial.allowed, ideal.sharpness)[:-1]
        values = (played * scores).sum(axis=0)
        propensities = np.array([trial.examples[place].propensity for place in trial.acted.tolist()])
        surprises = ideal.weights @ trial.surprises
        values[trial.acted] += np.minimum(played[trial.actions, trial.acted] / propensities, MAX_WEIGHT) * surprises

        # Each draw beside its mirror image, so that their noise cancels in the mean.
        noise = trial.doubt * np.random.default_rng(age).standard_normal(scores.shape)
        best = sum(np.where(trial.allowed, scores + sign * noise, 0).max(axis=0, initial=0) for sign in (1, -1)) / 2
        gap = max(float(np.sum(best) - (played * scores).sum()), 0)
        fade, count = float(np.exp(-new_rounds / (MEMORY_SHARE * age))), len(values)
        return msgspec.structs.replace(
            self,
            rounds=fade * self.rounds + count,
            value=fade * self.value + float(values.sum()) + count * ideal.constant,
            variance=fade**2 * self.variance + count * float(values.var()),
            gap=fade * self.gap + gap,
            spread=float((trial.surprises[0] ** 2).sum() / count) ** 0.5 * abs(float(ideal.weights[0])),
        )
