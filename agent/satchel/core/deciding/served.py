"""A policy as a shard serves it. After an edit, the campaign may have actions that the policy does not know yet."""

import math
from collections.abc import Sequence

import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.learning.arrays import Bools, Floats
from satchel.learning.policy import CostEvidence, Duals, Policy
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem


class ServedPolicy:
    """`problem` has only the policy's own actions. `indices` gives their places among the campaign's."""

    def __init__(self, campaign: Campaign, whole: Problem, policy: Policy) -> None:
        self._whole, self.policy, self.number = whole, policy, policy.number
        self.indices: list[int] | slice = slice(whole.actions.count)
        self.problem = whole
        if policy.actions != whole.actions.names:
            self.indices = [whole.actions.index[name] for name in policy.actions]
            own_actions = {name: campaign.actions[name] for name in policy.actions}
            self.problem = Problem(campaign.model_copy(update={"actions": own_actions}))
        self._only_none = np.r_[np.zeros(whole.actions.count), 1.0][:, None]
        policy.prepare(self.problem)

    def probabilities(self, contexts: Sequence[ContextView], allowed: Bools, duals: Duals) -> Floats:
        """Shape (the campaign's actions + 1, rounds), with none last."""
        if not (duals.is_solved and (allowed := allowed[self.indices]).any()):
            return np.repeat(self._only_none, len(contexts), axis=1)
        with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
            probabilities = self.policy.probabilities(self.problem, contexts, allowed, duals)
        if self.problem is not self._whole:
            own, probabilities = probabilities, np.zeros((self._whole.actions.count + 1, len(contexts)))
            probabilities[self.indices], probabilities[-1] = own[:-1], own[-1]
        # A draw from NaN would ignore the masks, and so the budgets.
        if not math.isfinite(probabilities.sum()):
            probabilities[:, ~np.isfinite(probabilities.sum(axis=0))] = self._only_none
        return np.asarray(probabilities)

    def cost_evidence(self, forecast_costs: Sequence[Sequence[float]]) -> CostEvidence:
        """For the campaign's actions, raised to the pacer's forecast. An unknown action is taken at its max_cost."""
        evidence = CostEvidence(self._whole.costs.max.copy(), np.zeros(self._whole.actions.count))
        if known := self.policy.costs.cautious:
            mean = np.maximum(known.mean, forecast_costs) if len(forecast_costs) == len(known.mean) else known.mean
            evidence.mean[self.indices], evidence.rounds[self.indices] = mean, known.rounds
        return evidence
