"""Renews the prices between solves, so that what is left of each campaign-wide account lasts the rounds that are left.

Each resource has two prices, set by the tightest of its accounts. One is on spending, and keeps it to an even rate.
The other is on holding: open rounds hold their max_cost, and where those holds would take all that is left, this price
gives the money to the rounds that earn most for it.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.core.pacing.calibration import Calibration, Plan
from satchel.core.pacing.headroom import Headroom
from satchel.learning.arrays import Floats
from satchel.learning.policy import Duals, PacingTargets, Policy
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import RunProgress

# Prices are renewed after this share of the rounds played or of the rounds left, whichever are fewer.
RENEWAL_SHARE = 0.04
# Past this many rounds luck evens out and prices stay good for longer, so the interval grows by this share too.
LONG_ROUNDS, LONG_SHARE = 4000, 0.12
MIN_RENEWAL_ROUNDS = 10  # fewer tell nothing new, and a renewal costs as much as many decisions
MAX_RENEWAL_ROUNDS = 10_000  # so that a drift in the traffic is still followed
# Money that is still held at the end can never be spent. So spending runs ahead by this share of the surplus holds,
LEAD = 0.5
EXPECTED_LEAD = 1.0  # a margin for bad luck shrinks only with the root of the spending, so it needs an earlier end
MAX_AHEAD = 0.08  # but by no more than this share of the amount.
MIN_CATCH_UP_SHARE = 0.03  # of the horizon: over fewer rounds, making up for a goal would only chase noise
HEADROOM_SHARE = 0.2  # of a turnover of the cheapest action's holds, and of expected holds' margin for bad luck
SMOOTHING = 0.3  # the weight of the latest interval in the burn and in the holds' length, as one is noisy
MAX_TOLERANCE = 0.04  # a larger error in the rates would add up to a visible gap before it is made good


class PacedAccount(NamedTuple):
    """One campaign-wide account, and the rounds that it must last."""

    name: str
    resource: str
    amount: float
    spent: float
    hold: float
    billed_share: float | None  # of the hold, where a review of expected holds has estimated it
    first_round: int
    last_round: float | None
    leaving: float = 0.0  # under a rolling cap: what is not counted in `spent`, as it leaves before the last round


class PacingHorizon(NamedTuple):
    accounts: Sequence[PacedAccount]
    last_rounds: dict[str, float]  # by period, with "" for the horizon: the shard's round at which it should end
    stale_at: float  # the time by which the prices must be renewed
    holds_are_expected: bool
    share: float  # of the rounds that the policy decides. The accounts are scaled up as if it decided all
    rolling_ahead: dict[str, float]  # by rolling schedule: the seconds until its last round
    clump: float  # see `TrafficForecast.clump`
    watched: float  # the seconds of recent traffic that the forecast rests on


class RoundTotals(NamedTuple):
    rounds: int
    closed_rounds: int
    scored_rounds: int  # those of them that the policy decided
    closed_outcomes: Floats  # (quantities,): their sum
    released_holds: int
    held_rounds: int  # how long those holds lasted, in rounds, added up
    calibration: Calibration
    baseline_reward: float | None = None  # the baseline group's mean


class PacerState(msgspec.Struct, frozen=True):
    """Lists follow `resources`, which are those of the policy being served."""

    resources: list[str]
    duals: Duals
    burn: list[float]  # recent spend over the pace that would just last
    used: list[float]  # spent, or expected of open rounds, at the last renewal
    hold_rounds: float = 0.0  # how many rounds a hold has lately lasted
    due_at: int = 0  # the round of the next renewal
    stale_at: float = math.inf
    last_rounds: dict[str, float] = {}
    headroom: Headroom = Headroom()
    # These three are as they stood at the last renewal.
    renewed_at: int = 0
    released_holds: int = 0
    held_rounds: int = 0
    plans: dict[str, Plan] = {}  # by resource that may bind: what the prices are meant to spend
    # These three are for the accounts by key.
    rolling_ahead: dict[str, float] = {}
    clump: float = 0.0
    watched: float = 0.0

    @classmethod
    def initial(cls, resources: list[str]) -> "PacerState":
        return cls(resources, Duals.initial(len(resources)), [0.0] * len(resources), [0.0] * len(resources))

    def in_a_new_period(self) -> "PacerState":
        zeros = [0.0] * len(self.used)
        return msgspec.structs.replace(self, used=zeros, burn=zeros)


def renew(last: PacerState, problem: Problem, policy: Policy, horizon: PacingHorizon, run: RoundTotals) -> PacerState:
    rounds, ends = run.rounds, horizon.last_rounds
    if rounds >= ends.get("", math.inf):  # the bank may yet grant this shard more rounds
        wait = min(max(rounds - int(ends[""]), MIN_RENEWAL_ROUNDS), MAX_RENEWAL_ROUNDS)
        return msgspec.structs.replace(last, due_at=rounds + wait, stale_at=horizon.stale_at)
    to_first_end = max(min(ends.values(), default=math.inf) - rounds, 0)
    interval = _renewal_interval(min(rounds, to_first_end))
    # A short stretch, such as the one between two quick solves, is noisy and counts for less.
    smoothing = SMOOTHING * min((rounds - last.renewed_at) / interval, 1)
    hold_rounds = _hold_rounds(last, run, smoothing)

    places = {resource: place for place, resource in enumerate(problem.resources)}
    spending, holding, lasting = np.full((3, len(places)), np.inf)
    used: dict[str, float] = {}
    margins: dict[str, float] = {}
    kept_back: dict[str, float] = {}
    holds: dict[str, float] = {}
    cheapest = policy.cheapest(problem) if problem.must_act else None
    lead = EXPECTED_LEAD if horizon.holds_are_expected else LEAD
    for account in horizon.accounts:
        if (place := places.get(account.resource)) is not None:
            share = policy.billed_shares[place] if account.billed_share is None else account.billed_share
            expected = share * account.hold
            used.setdefault(account.resource, account.spent + expected)  # a budget comes before its limits
            holds[account.resource] = max(account.hold, holds.get(account.resource, 0))
            rounds_left = max((account.last_round or _open_ended_horizon(rounds)) - rounds, 1)
            lasting[place] = min(lasting[place], max(account.amount - account.spent - expected, 0) / rounds_left)
            if cheapest:
                needed = cheapest[place].to_serve(rounds_left, hold_rounds or rounds)
                kept_back[account.name] = max(needed - account.leaving, 0)
                # The last rounds need room for their own holds and for those still open. Put by only at the end, it
                # would bar every dearer action there.
                room = cheapest[place].largest + 2 * cheapest[place].hold * min(hold_rounds, rounds_left)
                account = account._replace(amount=account.amount - room)
            spending[place] = min(spending[place], _spending_rate(account, expected, lead, rounds, rounds_left))
            if horizon.holds_are_expected:
                margins[account.resource] = max(account.hold - expected, margins.get(account.resource, 0))
            else:
                # Until the first hold ends, all that is known is that holds last as long as the campaign has run.
                turnover = max(account.amount - account.spent, 0) / max(hold_rounds or rounds, 1)
                holding[place] = min(holding[place], turnover)

    shares = np.array([run.calibration.share(name) for name in problem.resources])
    rates, spending, holding = spending, spending / shares, holding / shares
    # What is spent until the next renewal varies by at least this share, so finer prices would be wasted work.
    tolerance = min(interval**-0.5, MAX_TOLERANCE)
    progress = _progress(run, ends.get("") or _open_ended_horizon(rounds), horizon.share)
    duals = _solve_duals(problem, policy, PacingTargets(spending, holding, progress, tolerance), last.duals)
    used_now = [used[resource] for resource in problem.resources]
    spare = min(HEADROOM_SHARE, to_first_end / max(hold_rounds, 1))  # it shrinks to nothing at the end
    return PacerState(
        resources=problem.resources,
        duals=duals,
        burn=_burn(last, rounds, np.array(used_now), lasting, smoothing),
        used=used_now,
        hold_rounds=hold_rounds,
        due_at=rounds + (interval if duals.is_solved else MIN_RENEWAL_ROUNDS),
        stale_at=horizon.stale_at,
        last_rounds=ends,
        headroom=Headroom(
            horizon.share * spare * hold_rounds,
            {name: horizon.share * spare * margin for name, margin in margins.items()},
            {name: horizon.share * needed for name, needed in kept_back.items()},
            {name: horizon.share * spare * hold for name, hold in holds.items()},
        ),
        renewed_at=rounds,
        released_holds=run.released_holds,
        held_rounds=run.held_rounds,
        plans=_plans(problem, policy, duals, rates),
        rolling_ahead=horizon.rolling_ahead,
        clump=horizon.clump,
        watched=horizon.watched,
    )


def _plans(problem: Problem, policy: Policy, duals: Duals, rates: Floats) -> dict[str, Plan]:
    if not (any(duals.prices) and (costs := policy.spending(problem, duals)).size):
        return {}
    plans = zip(problem.resources, costs.mean(axis=1).tolist(), costs.var(axis=1).tolist(), rates.tolist(), strict=True)
    return {name: (mean, variance) for name, mean, variance, rate in plans if mean > rate * policy.turns / 2}


def _open_ended_horizon(rounds: int) -> int:
    """A campaign with no horizon makes up for its past over as many rounds again."""
    return rounds + max(rounds, 1000)


def _renewal_interval(rounds: float) -> int:
    interval = int(RENEWAL_SHARE * rounds + LONG_SHARE * max(rounds - LONG_ROUNDS, 0))
    return min(max(interval, MIN_RENEWAL_ROUNDS), MAX_RENEWAL_ROUNDS)


def _spending_rate(account: PacedAccount, expected: float, lead: float, rounds: int, rounds_left: float) -> float:
    """Per round. `expected` is what the open rounds are expected to be billed."""
    available = max(account.amount - account.spent - expected, 0)
    length = rounds + rounds_left - account.first_round
    even = account.amount / length
    lead_rounds = lead * (account.hold - expected) / max(even, 1e-300)
    hurried = available / max(rounds_left - lead_rounds, rounds_left / 3)
    ahead = even * rounds_left - available
    fastest = even + (MAX_AHEAD * account.amount - ahead) / (0.1 * length)
    return max(min(hurried, fastest), available / rounds_left)


def _hold_rounds(last: PacerState, run: RoundTotals, smoothing: float) -> float:
    if not (released := run.released_holds - last.released_holds):
        return last.hold_rounds
    latest = (run.held_rounds - last.held_rounds) / released
    return last.hold_rounds + (smoothing if last.hold_rounds else 1) * (latest - last.hold_rounds)


def _progress(run: RoundTotals, end: float, share: float) -> RunProgress:
    rounds = run.scored_rounds + (share or 1) * max(end - run.closed_rounds, MIN_CATCH_UP_SHARE * end)
    return RunProgress(run.closed_outcomes / rounds, 1 - run.scored_rounds / rounds, run.baseline_reward)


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
