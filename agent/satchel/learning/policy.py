"""All that the core knows of a policy: one protocol, and the plain data that passes through it.

A policy is fitted once an epoch. Between fits, the core's pacer works out what each round may spend, and asks the
policy for the dual prices that meet those targets. Decisions are then drawn from the policy at those prices.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import msgspec

from satchel.learning.arrays import Bools, Floats
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import FROM_SCRATCH, RunProgress


class PacingTargets(NamedTuple):
    """What the rounds to come should keep to."""

    spending: Floats  # (resources,): the amount spent per round
    holding: Floats  # (resources,): the amount newly held per round
    progress: RunProgress = FROM_SCRATCH
    tolerance: float = 0.0  # the share by which a rate may be missed, since later renewals make up for it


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


class CostEvidence(msgspec.Struct):
    """A cautious estimate of each learned cost, for holds that must seldom be too small."""

    mean: Floats  # (actions, resources)
    rounds: Floats  # (actions,): how many rounds the mean rests on


class CostEstimates(msgspec.Struct):
    """What a round will be billed, for the costs that have a max_cost."""

    mean: Floats  # (actions, resources)
    cautious: CostEvidence | None = None  # None before the first solve


class Assessment(NamedTuple):
    """What a policy can say for the campaign's status."""

    # The best policy's total objective over the rounds in question: a lower bound, an estimate and an upper bound.
    optimum: tuple[float | None, float | None, float | None]
    infeasible: bool  # whether even the best policy misses a constraint
    changes: int  # how often the learner has found that the world changed
    oracle_calls: int


class Policy(Protocol):
    """In each call, `problem` has exactly the policy's own `actions`."""

    @property
    def number(self) -> int:
        """How many policies have been learned, up to and with this one."""

    @property
    def actions(self) -> list[str]:
        """The actions that it was fitted for. An edit may have given the campaign more since."""

    @property
    def costs(self) -> CostEstimates: ...

    def prepare(self, problem: Problem) -> None:
        """Load what serving needs, or raise CampaignError."""

    def solve_duals(self, problem: Problem, targets: PacingTargets, last: Duals) -> Duals:
        """The duals that meet the targets. The search starts from `last`."""

    def probabilities(self, problem: Problem, contexts: Sequence[ContextView], allowed: Bools, duals: Duals) -> Floats:
        """Shape (actions + 1, rounds), with none last. `allowed` has the shape (actions, rounds)."""

    def costs_under(self, problem: Problem, duals: Duals) -> Floats:
        """Shape (actions, resources): the mean learned cost of the rounds that each action gets at these duals."""

    def assess(self, rounds: int) -> Assessment: ...
