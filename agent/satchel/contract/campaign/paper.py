"""The constants of the paper's Algorithm 1. A campaign for which they leave no budget is refused."""

from collections.abc import Sequence
from math import ceil, log, sqrt

from satchel.contract.campaign.learner import LearnerSettings

PSI = 100  # ψ, which scales the regret in the constraints of the paper's problem (OP)
DEFAULT_LOG_POLICIES = 50.0


class PaperConstants:
    """The constants for one campaign, with these names for the paper's symbols.

    - `actions` is K, and counts the action none.
    - `budgets` are in units of each resource's most expensive action. The smallest is `budget`, or B.
    - `opening` is T₀, the number of rounds of pure exploration at the start. Without budgets it is 0, as in the
      paper's setting with concave rewards (CBwR).
    - `working_budget` is B′: what is left of B after the opening and a safety margin.
    """

    def __init__(self, actions: int, budgets: Sequence[float], horizon: int, learner: LearnerSettings) -> None:
        self.actions, self.resources, self.horizon = actions, len(budgets), horizon
        default = log(len(learner.policies) + 1) if learner.policies else DEFAULT_LOG_POLICIES
        self.log_policies = learner.log_policies or default
        self._log_term = self.log_policies - log(learner.delta)  # ln(|Π|/δ)
        self.budget = min(budgets, default=0.0)
        self.opening, self.margin = 0, 0.0
        if budgets:
            self.opening = ceil(
                12 * actions * horizon / max(self.budget, 1e-9) * (log(len(budgets) + 1) + self._log_term)
            )
            self.margin = learner.margin * sqrt(actions * horizon * (log(horizon) + self._log_term))
        self.working_budget = self.budget - self.opening - self.margin

    def floor(self, rounds: int) -> float:
        """μ_m, the lowest probability that any action gets, after τ_m = `rounds` rounds."""
        if rounds == 0:
            return 1 / (2 * self.actions)
        log_term = log(16 * rounds**2 * (self.resources + 1)) + self._log_term
        return min(1 / (2 * self.actions), sqrt(log_term / (self.actions * rounds)))

    def __str__(self) -> str:
        return (
            f"with K = {self.actions}, T = {self.horizon:,} and ln|Π| = {self.log_policies:.3g}, the opening is "
            f"T₀ = {self.opening:,} rounds; of a budget of B = {self.budget:,.0f} dearest actions, that and "
            f"a margin of {self.margin:,.0f} leave B′ = {self.working_budget:,.0f}"
        )

    def check(self) -> None:
        if self.resources and (self.working_budget <= 0 or self.opening >= self.horizon):
            raise ValueError(
                f"learner.solver: the horizon or a budget is too small for the paper's constants: {self}. "
                'It needs B′ > 0 and T₀ < T. Use solver = "descent", the same algorithm with constants that work'
            )
