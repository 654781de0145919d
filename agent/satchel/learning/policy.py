"""All that the core knows of a policy: one protocol, and the plain data that passes through it.

A policy is fitted once an epoch. Between fits, the core's pacer works out what each round may spend, and asks the
policy for the dual prices that meet those targets. Decisions are then drawn from the policy at those prices.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import FROM_SCRATCH, RunProgress
from satchel.learning.problem.offers import Mask, Offers


class PacingTargets(NamedTuple):
    """What the rounds to come should keep to."""

    spending: Floats  # (resources,): the amount spent per round
    holding: Floats  # (resources,): the amount newly held per round
    progress: RunProgress = FROM_SCRATCH
    tolerance: float = 0.0  # the share by which a rate may be missed, since later renewals make up for it

    def by_choice(self, turns: float) -> "PacingTargets":
        """Where one choice is for this many rounds. What a round holds is still one round's."""
        done, to_come, baseline = self.progress
        choices = 1 - to_come + to_come / turns
        progress = RunProgress(done / choices, to_come / turns / choices, baseline and baseline * turns)
        return self._replace(spending=self.spending * turns, progress=progress)


class Duals(msgspec.Struct, frozen=True):
    """The dual variables that make a policy meet its targets. Each kind of policy fills the fields that it uses."""

    prices: list[float]  # by resource: how much of the objective one unit spent must bring
    hold_prices: list[float]  # by resource: the same for one unit held
    quantity_weights: list[float] = []  # by quantity: its weight in an action's score
    constraint_prices: list[float] = []  # by bound of a constraint
    tangent_points: list[list[float]] = []  # the mean outcomes at which the objective's tangents were needed
    member_weights: list[float] = []  # by member of a mixture

    @property
    def is_solved(self) -> bool:
        return bool(self.quantity_weights or self.member_weights)

    @classmethod
    def initial(cls, resources: int) -> "Duals":
        return cls([0.0] * resources, [0.0] * resources)


class Cheapest(NamedTuple):
    """What a round's cheapest action needs of one resource."""

    mean: float
    deviation: float
    hold: float  # the mean
    largest: float  # cost or hold

    @classmethod
    def of(cls, costs: Floats, holds: Floats, allowed: Bools) -> "Cheapest":
        """The arrays have the shape (rows, a sample of rounds)."""
        cost, hold = (np.where(allowed, each, each.max()).min(axis=0) * allowed.any(axis=0) for each in (costs, holds))
        return cls(float(cost.mean()), float(cost.std()), float(hold.mean()), float(max(cost.max(), hold.max())))

    def by_round(self, turns: float) -> "Cheapest":
        return self._replace(mean=self.mean / turns, deviation=self.deviation / math.sqrt(turns))

    def to_serve(self, rounds: float, hold_rounds: float) -> float:
        """What so many rounds need at three standard deviations, with room for the holds of the last of them."""
        return (
            rounds * self.mean
            + 3 * math.sqrt(rounds) * self.deviation
            + min(rounds, hold_rounds) * self.hold
            + self.largest
        )


class Assessment(NamedTuple):
    """What a policy can say for the campaign's status."""

    # The best policy's total objective over the rounds in question: a lower bound, an estimate and an upper bound.
    optimum: tuple[float | None, float | None, float | None]
    infeasible: bool  # whether even the best policy misses a constraint
    changes: int  # how often the learner has found that the world changed
    oracle_calls: int


class Appraisal(Protocol):
    """A policy's view of one batch of contexts, at fixed duals."""

    @property
    def scores(self) -> Floats | None:
        """Shape (actions, rounds): each action's gain over none, net of the prices. None where there are no scores."""

    @property
    def rewards(self) -> Floats | None:
        """Shape (actions, rounds): the forecast reward. None where there are no forecasts."""

    def holds(self, resource: int) -> Floats:
        """Shape (actions, rounds), or (actions, 1): the max_cost."""

    def costs(self, resource: int) -> Floats:
        """Shape (actions, rounds): the forecast cost."""

    def probabilities(self, rounds: slice, allowed: Bools, charges: Floats | None) -> Floats:
        """Shape (actions + 1, those rounds), with none last. `charges` are taken off the scores first."""

    def scores_in(self, column: int) -> list[float] | None:
        """One round's, by row."""

    def costs_in(self, resource: int, column: int) -> list[float]: ...

    def probabilities_in(self, column: int, allowed: Mask, charges: Sequence[float] | None) -> list[float] | None:
        """`probabilities` for one round that allows some action. None if the policy has no quicker way to that."""


class Policy(Protocol):
    """In each call, `problem` has exactly the policy's own `actions` and `resources`."""

    @property
    def number(self) -> int:
        """How many policies have been learned, up to and with this one."""

    @property
    def learned_from(self) -> int:
        """The number of rounds that had closed when it was fitted."""

    @property
    def actions(self) -> list[str]:
        """The actions that it was fitted for. An edit may have given the campaign more since."""

    @property
    def resources(self) -> list[str]:
        """The same for the resources."""

    @property
    def billed_shares(self) -> list[float]:
        """By resource: the share of what rounds hold that they have lately been billed."""

    @property
    def turns(self) -> float:
        """The mean rounds of one choice, which is 1 without episodes. Its forecasts are for all of them."""

    def prepare(self, problem: Problem) -> None:
        """Load what serving needs, or raise CampaignError."""

    def solve_duals(self, problem: Problem, targets: PacingTargets, last: Duals) -> Duals:
        """The duals that meet the targets. The search starts from `last`."""

    def appraise(self, problem: Problem, offers: Offers, duals: Duals) -> Appraisal: ...

    def spending(self, problem: Problem, duals: Duals) -> Floats:
        """Shape (resources, the rounds that the duals are solved on): the expected costs. Empty if it cannot tell."""

    def cheapest(self, problem: Problem) -> list[Cheapest]:
        """By resource, on recent traffic. Empty if the policy cannot tell."""

    def assess(self, rounds: int) -> Assessment: ...
