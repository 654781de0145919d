"""A policy as a shard serves it. After an edit, the campaign may have actions that the policy has yet to learn of."""

import math
from collections.abc import Sequence

import numpy as np

from satchel.contract.campaign import Campaign
from satchel.learning.arrays import Bools, Floats
from satchel.learning.policy import CostEvidence, Policy
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation
from satchel.learning.steering import Steering


class Served:
    """`problem` has the policy's own actions, which stand at `places` among the campaign's."""

    def __init__(self, campaign: Campaign, whole: Problem, policy: Policy) -> None:
        self._whole, self._policy = whole, policy
        self.places: list[int] | slice = slice(whole.actions)
        self.problem = whole
        if policy.actions != whole.action_names:
            self.places = [whole.action_index[name] for name in policy.actions]
            own = {name: campaign.actions[name] for name in policy.actions}
            self.problem = Problem(campaign.model_copy(update={"actions": own}))
        self._only_none = np.r_[np.zeros(whole.actions), 1.0][:, None]

    def probabilities(self, situations: Sequence[Situation], allowed: Bools, steering: Steering) -> Floats:
        """The campaign's actions and then none, by situations."""
        if not (steering.is_set and (allowed := allowed[self.places]).any()):
            return np.repeat(self._only_none, len(situations), axis=1)
        with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
            chances = self._policy.rule.probabilities(self.problem, situations, allowed, steering)
        if self.problem is not self._whole:
            own, chances = chances, np.zeros((self._whole.actions + 1, len(situations)))
            chances[self.places], chances[-1] = own[:-1], own[-1]
        # A draw from NaN would ignore the masks, and so the budgets.
        if not math.isfinite(chances.sum()):
            chances[:, ~np.isfinite(chances.sum(axis=0))] = self._only_none
        return np.asarray(chances)

    def cost_evidence(self, foreseen: Sequence[Sequence[float]]) -> CostEvidence:
        """By the campaign's actions. One that is not known yet is taken at its worst."""
        evidence = CostEvidence(self._whole.max_cost.copy(), np.zeros(self._whole.actions))
        if known := self._policy.costs:
            mean = np.maximum(known.mean, foreseen) if len(foreseen) == len(known.mean) else known.mean
            evidence.mean[self.places], evidence.rounds[self.places] = mean, known.rounds
        return evidence
