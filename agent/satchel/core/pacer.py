"""Renews the prices between solves, so that what is left lasts the rounds that are left."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.contract.amounts import from_units
from satchel.core.ledger import Ledger
from satchel.learning.arrays import Floats
from satchel.learning.policy import Policy
from satchel.learning.problem import Problem

# Prices are renewed after this share of the rounds played or of the rounds left, whichever are fewer.
RENEWAL_SHARE = 0.04
MIN_RENEWAL_ROUNDS = 10
MAX_RENEWAL_ROUNDS = 10_000
# Reservations in flight at the end cannot be spent, so spending aims to finish early by up to this share.
MAX_LEAD_SHARE = 0.08
BURN_SMOOTHING = 0.3


class Pace(msgspec.Struct, frozen=True):
    """By resource, in the campaign's order."""

    prices: list[float]  # reward given up for one unit
    burn: list[float]  # recent spend over the pace that would just last
    used: list[float]  # spent, or expected of open rounds, at the last renewal
    renewed_at: int = 0
    due_at: int = 0

    @classmethod
    def initial(cls, resources: int) -> "Pace":
        return cls([0.0] * resources, [0.0] * resources, [0.0] * resources)


def _amounts(units: dict[str, int]) -> Floats:
    return np.array([from_units(amount) for amount in units.values()])


def renew(pace: Pace, problem: Problem, policy: Policy, ledger: Ledger, unreported: Sequence[int], rounds: int) -> Pace:
    if problem.horizon is None or rounds >= problem.horizon or not problem.resources:
        return msgspec.structs.replace(pace, due_at=rounds + MAX_RENEWAL_ROUNDS)
    rounds_left = problem.horizon - rounds
    open_rounds = np.array(unreported[: problem.actions], float)
    expected = open_rounds @ policy.mean_learned_cost
    used = _amounts(ledger.spent) + expected
    available = np.maximum(problem.budgets - used, 0)

    even_rate = available / rounds_left
    stranded = open_rounds @ problem.max_cost - expected
    lead = np.minimum(stranded / np.maximum(problem.rates, 1e-300), MAX_LEAD_SHARE * problem.horizon)
    rates = available / np.maximum(rounds_left - lead, rounds_left / 2)
    prices = policy.prices(problem, rates, np.array(pace.prices))

    burn = np.array(pace.burn)
    if (played := rounds - pace.renewed_at) > 0:
        recent = np.maximum(used - pace.used, 0) / played
        latest = np.minimum(recent / np.maximum(even_rate, 1e-200), 1000)
        # Brief intervals, as between two quick solves, are noisy and count for less.
        weight = 1 if pace.renewed_at == 0 else BURN_SMOOTHING * min(played / _interval(rounds, rounds_left), 1)
        burn += weight * (latest - burn)
    return Pace(prices.tolist(), burn.tolist(), used.tolist(), rounds, rounds + _interval(rounds, rounds_left))


def _interval(rounds: int, rounds_left: int) -> int:
    return min(max(int(RENEWAL_SHARE * min(rounds, rounds_left)), MIN_RENEWAL_ROUNDS), MAX_RENEWAL_ROUNDS)
