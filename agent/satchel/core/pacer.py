"""Renews the prices between solves, so that what is left lasts the rounds that are left.

Each resource has two. One is on spending, and holds it to an even rate. The other is on reserving:
open rounds hold their max_cost, and where those holds would take all that is left, it gives the
room to the rounds that earn most for it.
"""

import math
import warnings
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.core.join import Join
from satchel.core.room import room_to_leave
from satchel.learning.arrays import Floats
from satchel.learning.barrier_policy import BarrierPolicy
from satchel.learning.goal import Standing
from satchel.learning.policy import Policy
from satchel.learning.problem import Problem
from satchel.learning.steering import Steering, Targets

# Prices are renewed after this share of the rounds played or of the rounds left, whichever are fewer.
RENEWAL_SHARE = 0.04
# Over many rounds luck evens out, and prices stay good for longer.
LONG_ROUNDS, LONG_SHARE = 4000, 0.12
MIN_RENEWAL_ROUNDS = 10
MAX_RENEWAL_ROUNDS = 10_000
# What is still held at the end cannot be spent, so a part of it is spent early, within a share of the budget.
LEAD = 0.5
MAX_AHEAD = 0.08
MIN_CATCH_UP_SHARE = 0.03  # of the horizon: over fewer rounds, making up for a goal would only chase noise
SMOOTHING = 0.3
MAX_LEEWAY = 0.04


class Outlook(NamedTuple):
    """The budgets that a shard paces itself by, and the round of its own that they must last to."""

    budgets: Floats
    horizon: float | None
    first_round: int = 0  # of the period
    stale_at: float = math.inf  # in a period, the time by which it must be looked at again


class Exposure(NamedTuple):
    """The period's books, by resource, and its open rounds by the policy's actions."""

    spent: Floats
    open_rounds: Floats
    held: Floats | None  # where that is a quantile, and not their worst case


class Pace(msgspec.Struct, frozen=True):
    """Lists are by resource, in the campaign's order."""

    steering: Steering
    burn: list[float]  # recent spend over the pace that would just last
    delay: float  # the rounds that a hold has lately lasted
    due_at: int
    # As they stood at the last renewal:
    renewed_at: int
    used: list[float]  # spent, or expected of open rounds
    released: int
    held_rounds: int
    room: dict[str, dict[str, float]] = {}  # by action: what it must leave free for cheaper ones
    stale_at: float = math.inf
    progress: float = 0.0  # the share of the rounds that had been played
    foreseen: list[list[float]] = []  # for expected holds, by action and resource: an open round's cost at these prices

    @classmethod
    def initial(cls, resources: int) -> "Pace":
        return cls(Steering.initial(resources), [0.0] * resources, 0.0, 0, 0, [0.0] * resources, 0, 0)


def renew(pace: Pace, problem: Problem, policy: Policy, exposure: Exposure, join: Join, outlook: Outlook) -> Pace:
    totals, rounds = join.totals, join.totals.rounds
    # A campaign with no horizon makes up for its past over as many rounds again.
    budgets, horizon = outlook.budgets, outlook.horizon or rounds + max(rounds, 1000)
    if rounds >= horizon:  # a shard may yet be granted more
        return msgspec.structs.replace(
            pace, due_at=rounds + min(max(rounds - int(horizon), 10), MAX_RENEWAL_ROUNDS), stale_at=outlook.stale_at
        )
    rounds_left = horizon - rounds
    fewer = min(rounds, rounds_left)
    interval = min(
        max(int(RENEWAL_SHARE * fewer + LONG_SHARE * max(fewer - LONG_ROUNDS, 0)), MIN_RENEWAL_ROUNDS),
        MAX_RENEWAL_ROUNDS,
    )
    # A brief stretch, as between two quick solves, is noisy and counts for less.
    smoothing = SMOOTHING * min((rounds - pace.renewed_at) / interval, 1)

    spent, open_rounds, held = exposure
    expected = open_rounds @ policy.mean_learned_cost
    used = spent + expected
    available = np.maximum(budgets - used, 0)
    stranded = np.maximum((open_rounds @ problem.max_cost if held is None else held) - expected, 0)
    rates = _spending_rates(budgets, horizon - outlook.first_round, available, stranded, rounds_left)

    delay = pace.delay
    if released := totals.released - pace.released:
        delay += (smoothing if delay else 1) * ((totals.held_rounds - pace.held_rounds) / released - delay)
    # Until the first hold ends, all that is known is that they last at least as long as the campaign has.
    holding_rates = np.maximum(budgets - spent, 0) / max(delay or rounds, 1)
    if held is not None:
        holding_rates = np.full(len(budgets), np.inf)
    end = rounds + max(rounds, 1000) if problem.period_seconds else horizon
    whole = max(end, join.closed_rounds + MIN_CATCH_UP_SHARE * end)
    standing = Standing(join.closed_sums(problem.goal.names) / whole, 1 - join.closed_rounds / whole)
    # What is spent until the next renewal varies by at least this share, so finer prices would be wasted work.
    leeway = min(interval**-0.5, MAX_LEEWAY)
    steering = _steer(problem, policy, Targets(rates, holding_rates, standing, leeway), pace.steering)
    if not steering.is_set:
        interval = MIN_RENEWAL_ROUNDS

    burn = np.array(pace.burn)
    if rounds > pace.renewed_at:
        recent = np.maximum(used - pace.used, 0) / (rounds - pace.renewed_at)
        latest = np.minimum(recent / np.maximum(available / rounds_left, 1e-200), 1000)
        burn += (smoothing if pace.renewed_at else 1) * (latest - burn)
    return Pace(
        steering,
        burn.tolist(),
        delay,
        rounds + interval,
        rounds,
        used.tolist(),
        totals.released,
        totals.held_rounds,
        room_to_leave(problem, open_rounds, held, stranded, rounds_left / max(delay, 1)),
        outlook.stale_at,
        (rounds - outlook.first_round) / (horizon - outlook.first_round),
        [] if held is None else _foreseen(problem, policy, steering, pace, rounds),
    )


def _foreseen(problem: Problem, policy: Policy, steering: Steering, last: Pace, rounds: int) -> list[list[float]]:
    """Lower prices give an action dearer rounds at once, and they stay open for a while after prices rise again."""
    if not steering.is_set:
        return []
    if isinstance(policy.rule, BarrierPolicy):
        means = policy.rule.mean_learned_cost(problem, steering)
    else:  # a mixture knows only its total, so all of a rise is put down to dearer rounds
        means = np.minimum(policy.mean_learned_cost * policy.rule.cost_growth(problem, steering), problem.max_cost)
    if len(last.foreseen) == len(means):
        still_open = math.exp((last.renewed_at - rounds) / max(last.delay, 1))
        means += still_open * np.maximum(last.foreseen - means, 0)
    return list(means.tolist())


def _steer(problem: Problem, policy: Policy, targets: Targets, last: Steering) -> Steering:
    """A failure would come back after every restart, so it costs a few rounds of none and a try from scratch."""
    try:
        with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
            return policy.rule.steer(problem, targets, last)
    except Exception as error:  # a user's objective runs here too
        warnings.warn(f"renewing the prices failed with {error!r}; none is taken until it works", RuntimeWarning, 1)
        return Steering.initial(len(problem.resources))


def _spending_rates(budgets: Floats, horizon: float, available: Floats, stranded: Floats, rounds_left: float) -> Floats:
    """`stranded` is what open rounds hold beyond their expected cost."""
    rates = budgets / horizon
    lead = LEAD * stranded / np.maximum(rates, 1e-300)
    hurried = available / np.maximum(rounds_left - lead, rounds_left / 3)
    ahead = rates * rounds_left - available
    limit = rates + (MAX_AHEAD * budgets - ahead) / (0.1 * horizon)
    return np.asarray(np.maximum(np.minimum(hurried, limit), available / rounds_left))
