"""The best policy that a solver could find, which regret is measured against."""

import msgspec

from satchel.learning.arrays import Floats
from satchel.learning.policy import Duals


class ReferencePolicy(msgspec.Struct):
    """The best policy according to a model. It plays the action with the largest `weights · outcomes`, or else none."""

    weights: Floats  # (quantities,): the objective's slopes, less the prices
    sharpness: float
    constant: float  # its objective, minus `weights` times its mean outcome


class Optimum(msgspec.Struct):
    """A solver's estimate of the best policy within the budgets and constraints."""

    value: float | None = None  # its objective, per round
    infeasible: bool = False  # whether it misses a constraint all the same
    policy: ReferencePolicy | None = None  # only the barrier solver provides it
    duals: Duals | None = None  # that policy's, for the next solve to start from
