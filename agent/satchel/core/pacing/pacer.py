"""Renews the prices between solves, so that what is left of a budget lasts the rounds that are left.

Each resource has two prices. One is on spending, and keeps it to an even rate. The other is on holding: open rounds
hold their max_cost, and where those holds would take all that is left, this price gives the money to the rounds that
earn most for it.
"""

import math
import warnings
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.core.pacing.headroom import headroom_to_leave
from satchel.learning.arrays import Floats
from satchel.learning.policy import Duals, PacingTargets, Policy
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import RunProgress

# Prices are renewed after this share of the rounds played or of the rounds left, whichever are fewer.
RENEWAL_SHARE = 0.04
# Past this many rounds luck evens out and prices stay good for longer, so the interval grows by this share too.
LONG_ROUNDS, LONG_SHARE = 4000, 0.12
MIN_RENEWAL_ROUNDS = 10
MAX_RENEWAL_ROUNDS = 10_000
# Money that is still held at the end can never be spent. So spending runs ahead by this share of the surplus holds,
LEAD = 0.5
MAX_AHEAD = 0.08  # but by no more than this share of the budget.
MIN_CATCH_UP_SHARE = 0.03  # of the horizon: over fewer rounds, making up for a goal would only chase noise
SMOOTHING = 0.3
MAX_TOLERANCE = 0.04


class Allowance(NamedTuple):
    """The budgets that a shard paces itself by, and the round that they must last to."""

    budgets: Floats  # (resources,)
    horizon: float | None
    first_round: int = 0  # of the period
    stale_at: float = math.inf  # in a period, the time by which the prices must be renewed


class Commitments(NamedTuple):
    """What the period has used so far."""

    spent: Floats  # (resources,)
    open_rounds: Floats  # (the policy's actions,): those not billed yet
    held: Floats | None  # (resources,), under expected holds only


class RunSoFar(NamedTuple):
    rounds: int
    closed_rounds: int
    closed_outcomes: Floats  # (quantities,): their sum
    released_holds: int
    held_rounds: int  # how long those holds lasted, in rounds, added up


class PacerState(msgspec.Struct, frozen=True):
    """Lists are by resource, in the campaign's order."""

    duals: Duals
    burn: list[float]  # recent spend over the pace that would just last
    hold_rounds: float  # how many rounds a hold has lately lasted
    due_at: int  # the round of the next renewal
    # These four are as they stood at the last renewal.
    renewed_at: int
    used: list[float]  # spent, or expected of open rounds
    released_holds: int
    held_rounds: int
    headroom: dict[str, dict[str, float]] = {}  # by action and resource: what it must leave free for cheaper actions
    stale_at: float = math.inf
    progress: float = 0.0  # the share of the rounds that has been played
    forecast_costs: list[list[float]] = []  # under expected holds, by action and resource: an open round's cost

    @classmethod
    def initial(cls, resources: int) -> "PacerState":
        return cls(Duals.initial(resources), [0.0] * resources, 0.0, 0, 0, [0.0] * resources, 0, 0)

    def in_a_new_period(self, rounds: int) -> "PacerState":
        zeros = [0.0] * len(self.used)
        return msgspec.structs.replace(self, due_at=rounds, used=zeros, burn=zeros, progress=0)


def renew(
    last: PacerState, problem: Problem, policy: Policy, commitments: Commitments, run: RunSoFar, allowance: Allowance
) -> PacerState:
    rounds, budgets, (spent, open_rounds, held) = run.rounds, allowance.budgets, commitments
    horizon = allowance.horizon or _open_ended_horizon(rounds)
    if rounds >= horizon:  # the bank may yet grant this shard more rounds
        wait = min(max(rounds - int(horizon), MIN_RENEWAL_ROUNDS), MAX_RENEWAL_ROUNDS)
        return msgspec.structs.replace(last, due_at=rounds + wait, stale_at=allowance.stale_at)
    rounds_left = horizon - rounds
    interval = _renewal_interval(min(rounds, rounds_left))
    # A short stretch, such as the one between two quick solves, is noisy and counts for less.
    smoothing = SMOOTHING * min((rounds - last.renewed_at) / interval, 1)

    expected = open_rounds @ policy.costs.mean
    used = spent + expected
    available = np.maximum(budgets - used, 0)
    surplus_holds = np.maximum((open_rounds @ problem.costs.max if held is None else held) - expected, 0)
    spending = _spending_rates(budgets, horizon - allowance.first_round, available, surplus_holds, rounds_left)

    hold_rounds = _hold_rounds(last, run, smoothing)
    # Until the first hold ends, all that is known is that holds last at least as long as the campaign has run.
    holding = np.maximum(budgets - spent, 0) / max(hold_rounds or rounds, 1)
    if held is not None:
        holding = np.full(len(budgets), np.inf)
    # What is spent until the next renewal varies by at least this share, so finer prices would be wasted work.
    tolerance = min(interval**-0.5, MAX_TOLERANCE)
    progress = _progress(run, _open_ended_horizon(rounds) if problem.budgets.period_seconds else horizon)
    duals = _solve_duals(problem, policy, PacingTargets(spending, holding, progress, tolerance), last.duals)

    return PacerState(
        duals=duals,
        burn=_burn(last, rounds, used, available / rounds_left, smoothing),
        hold_rounds=hold_rounds,
        due_at=rounds + (interval if duals.is_solved else MIN_RENEWAL_ROUNDS),
        renewed_at=rounds,
        used=used.tolist(),
        released_holds=run.released_holds,
        held_rounds=run.held_rounds,
        headroom=headroom_to_leave(problem, open_rounds, held, surplus_holds, rounds_left / max(hold_rounds, 1)),
        stale_at=allowance.stale_at,
        progress=(rounds - allowance.first_round) / (horizon - allowance.first_round),
        forecast_costs=[] if held is None else _forecast_costs(problem, policy, duals, last, rounds),
    )


def _open_ended_horizon(rounds: int) -> int:
    """A campaign with no horizon makes up for its past over as many rounds again."""
    return rounds + max(rounds, 1000)


def _renewal_interval(rounds: float) -> int:
    interval = int(RENEWAL_SHARE * rounds + LONG_SHARE * max(rounds - LONG_ROUNDS, 0))
    return min(max(interval, MIN_RENEWAL_ROUNDS), MAX_RENEWAL_ROUNDS)


def _spending_rates(
    budgets: Floats, horizon: float, available: Floats, surplus_holds: Floats, rounds_left: float
) -> Floats:
    """Per round. `surplus_holds` is what open rounds hold beyond their expected cost. All arrays are (resources,)."""
    even = budgets / horizon
    lead_rounds = LEAD * surplus_holds / np.maximum(even, 1e-300)
    hurried = available / np.maximum(rounds_left - lead_rounds, rounds_left / 3)
    ahead = even * rounds_left - available
    fastest = even + (MAX_AHEAD * budgets - ahead) / (0.1 * horizon)
    return np.asarray(np.maximum(np.minimum(hurried, fastest), available / rounds_left))


def _hold_rounds(last: PacerState, run: RunSoFar, smoothing: float) -> float:
    if not (released := run.released_holds - last.released_holds):
        return last.hold_rounds
    latest = (run.held_rounds - last.held_rounds) / released
    return last.hold_rounds + (smoothing if last.hold_rounds else 1) * (latest - last.hold_rounds)


def _progress(run: RunSoFar, end: float) -> RunProgress:
    rounds = max(end, run.closed_rounds + MIN_CATCH_UP_SHARE * end)
    return RunProgress(run.closed_outcomes / rounds, 1 - run.closed_rounds / rounds)


def _burn(last: PacerState, rounds: int, used: Floats, lasting_rates: Floats, smoothing: float) -> list[float]:
    burn = np.array(last.burn)
    if rounds > last.renewed_at:
        recent = np.maximum(used - last.used, 0) / (rounds - last.renewed_at)
        latest = np.minimum(recent / np.maximum(lasting_rates, 1e-200), 1000)
        burn += (smoothing if last.renewed_at else 1) * (latest - burn)
    return list(burn.tolist())


def _solve_duals(problem: Problem, policy: Policy, targets: PacingTargets, last: Duals) -> Duals:
    """Raising would only fail again after each restart. So a failure costs a few rounds of none, and a fresh start."""
    try:
        with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
            return policy.solve_duals(problem, targets, last)
    except Exception as error:  # a user's objective runs here too
        warnings.warn(f"renewing the prices failed with {error!r}; none is taken until it works", RuntimeWarning, 1)
        return Duals.initial(len(problem.resources))


def _forecast_costs(problem: Problem, policy: Policy, duals: Duals, last: PacerState, rounds: int) -> list[list[float]]:
    """Lower prices give an action more expensive rounds at once, and those stay open after the prices rise again."""
    if not duals.is_solved:
        return []
    means = policy.costs_under(problem, duals)
    if len(last.forecast_costs) == len(means):
        still_open = math.exp((last.renewed_at - rounds) / max(last.hold_rounds, 1))
        means += still_open * np.maximum(last.forecast_costs - means, 0)
    return list(means.tolist())
