"""Help with getting to court, shared fairly between two groups, after Chohlas-Wood et al., "Learning to be Fair".

A reward of 1 is an appearance. Vouchers and rides help the first group twice as much, so that the
budgets alone would send nearly all of them there. A constraint on each keeps the groups' amounts close.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

from satchel.contract.campaign.definition import Campaign
from satchel.core.status import Status
from satchel.demo.scenario import ComparisonRow
from satchel.learning.arrays import Floats

ACTIONS = ("no_help", "voucher", "ride")
HELP = ("vouchers", "rides")
BUDGET_PER_ROUND = np.array([0.20, 0.05])
GAP_LIMIT = 0.025  # on (the amount to the first group − that to the second) / rounds


class Fairness:
    introduction = "Vouchers and rides to court are few, and two groups must get nearly as many."

    def __init__(self, rounds: int, seed: int) -> None:
        random = self._random = np.random.default_rng(seed)
        self.rounds = rounds
        self.shares: Mapping[int, float] = {}
        self._traits = random.random((rounds, 3)).round(4)  # (rounds, traits)
        self._group_sign = random.choice([1, -1], rounds)  # (rounds,): 1 for group a, -1 for group b
        age, proximity, poverty = self._traits.T
        strength = np.where(self._group_sign == 1, 2, 1)
        # Both have the shape (rounds, actions).
        self._appearance_rates = expit(np.c_[0 * age, strength * proximity, 2 * strength * poverty] - age[:, None])
        self._appears = random.random((rounds, 1)) < self._appearance_rates

    def campaign(self, name: str) -> Campaign:
        return Campaign.model_validate(
            {
                "name": name,
                "horizon": self.rounds,
                "budgets": dict(zip(HELP, (BUDGET_PER_ROUND * self.rounds).round().tolist(), strict=True)),
                "actions": {"no_help": {}, "voucher": {"cost": {"vouchers": 1}}, "ride": {"cost": {"rides": 1}}},
                "values": {f"{kind}_{group}": [0, 1] for kind in HELP for group in "ab"},
                "constraints": [
                    {
                        "name": kind,
                        "of": {f"{kind}_a": 1, f"{kind}_b": -1},
                        "at_least": -GAP_LIMIT,
                        "at_most": GAP_LIMIT,
                    }
                    for kind in HELP
                ],
            }
        )

    def _group(self, number: int) -> str:
        return "a" if self._group_sign[number] == 1 else "b"

    def context(self, number: int) -> dict[str, Any]:
        traits = dict(zip(("age", "proximity", "poverty"), self._traits[number].tolist(), strict=True))
        return {"id": str(number), "features": {**traits, "group": self._group(number)}}

    def chance(self, number: int, action: str) -> float:
        return float(self._appearance_rates[number, ACTIONS.index(action)])

    def outcomes(self, number: int, action: str) -> list[tuple[int, dict[str, Any]]]:
        values = {} if action == "no_help" else {f"{action}s_{self._group(number)}": 1}
        appeared = int(self._appears[number, ACTIONS.index(action)])
        delay = int(self._random.integers(20, 150))
        return [(delay, {"id": str(number), "reward": appeared, "values": values, "final": True})]

    def columns(self, status: Status) -> list[str]:
        return [*HELP, *(f"{kind} gap\n(max {GAP_LIMIT * self.rounds:,g})" for kind in ("voucher", "ride"))]

    def comparison(self, status: Status, baseline_rounds: Sequence[int]) -> dict[str, ComparisonRow]:
        gaps = [status.values[f"{kind}_a"] - status.values[f"{kind}_b"] for kind in HELP]
        return {
            "no help": self._expected_row(np.tile([1.0, 0, 0], (self.rounds, 1))),
            "help at random": self._expected_row(
                np.tile([1 - BUDGET_PER_ROUND.sum(), *BUDGET_PER_ROUND], (self.rounds, 1))
            ),
            "Satchel": [status.reward, *status.spent.values(), *gaps],
            "optimum": self._expected_row(self.best_policy(GAP_LIMIT)),
            "unfair optimum": self._expected_row(self.best_policy(1)),
        }

    def _expected_row(self, shares: Floats) -> ComparisonRow:
        """The expected results of a policy. `shares` are its probabilities, with the shape (rounds, actions)."""
        return [
            float((shares * self._appearance_rates).sum()),
            *shares[:, 1:].sum(axis=0),
            *(self._group_sign @ shares[:, 1:]),
        ]

    def best_policy(self, gap_limit: float) -> Floats:
        """Shape (rounds, actions): the probabilities of the best policy within the budgets and this gap.

        It minimises the linear programme's dual, smoothed by a softmax that is sharpened in steps.
        """
        given = np.broadcast_to(np.eye(3)[:, 1:], (self.rounds, 3, 2))
        # Shape (rounds, actions, limits): the two budgets, then both sides of each gap.
        uses = np.concatenate([given, *(sign * self._group_sign[:, None, None] * given for sign in (1, -1))], axis=2)
        limits = np.r_[BUDGET_PER_ROUND, [gap_limit] * 4]

        def dual(prices: Floats, sharpness: float) -> tuple[float, Floats]:
            scores = sharpness * (self._appearance_rates - uses @ prices)
            used = np.tensordot(softmax(scores, axis=1), uses) / self.rounds
            return float(logsumexp(scores, axis=1).mean() / sharpness + prices @ limits), limits - used

        prices = np.zeros(len(limits))
        for sharpness in (30.0, 1000.0):
            prices = minimize(dual, prices, (sharpness,), jac=True, bounds=[(0, None)] * len(limits), tol=1e-12).x
        return np.asarray(softmax(sharpness * (self._appearance_rates - uses @ prices), axis=1))
