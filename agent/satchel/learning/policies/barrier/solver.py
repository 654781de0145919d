"""The `barrier` solver of the paper's (OP), over all policies and a model's estimates.

With scores s = reward − prices·cost, it plays Q(a|x) = w(a) / (ν(x) + γ·(max s − s(a))), where ν makes
Q sum to 1. That Q maximises Σ Q·s + (1/γ) Σ w·ln Q, and the prices λ minimise the dual

    E_x[ Σ Q·s + (1/γ) Σ w·ln Q ] + λ·ρ,

so what is really played, exploration included, spends at the rates ρ. docs/explanation/paper.md shows why this
solves (OP). Names: `sharpness` is γ, `prices` λ, `rates` ρ and `weights` w.
"""

from collections.abc import Sequence
from itertools import compress
from operator import sub
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from satchel.learning.arrays import Bools, Floats

NONE_WEIGHT = 1e-3  # none's outcome is known and needs no exploring, but a small weight keeps the dual smooth
RATE_TOLERANCE = 0.01  # well below the sampling error of the contexts that prices are set on
POLISH_CELLS = 20_000  # a tighter tolerance applies while steps × actions × rounds is within this
SUM_TOLERANCE = 1e-7  # how far above 1 the shares may sum before they are scaled to it
MAX_NEWTON_STEPS = 300  # a guard against a loop; a few steps are usual
MAX_LINE_STEPS = 40  # each at least halves the bracket, so more would be below rounding
FEW_ACTIONS = 100  # for one round with no more than these, NumPy's calls cost more than the arithmetic
_MIN_RATE_SHARE = 1e-7  # the lowest rate, as a share of the largest cost. A rate of 0 would need an infinite price


def _weights(allowed: Bools) -> Floats:
    weights = np.empty((len(allowed) + 1, allowed.shape[1]))
    weights[:-1], weights[-1] = allowed, NONE_WEIGHT
    return weights


def distribution(scores: Floats, allowed: Bools, sharpness: float) -> Floats:
    """Q, of shape (actions + 1, rounds), with none last. Masked actions get exactly 0."""
    return _distribution(scores, allowed, _weights(allowed), sharpness, SUM_TOLERANCE)


def one_round(
    scores: list[float], allowed: bytes, charges: Sequence[float] | None, sharpness: float, must_act: bool
) -> list[float]:
    """`distribution` or `acting_distribution` in plain floats, for a round that allows some action."""
    if charges is not None:
        scores = list(map(sub, scores, charges))
    own = list(compress(scores, allowed))
    top = max(own)
    best, none_weight = (top, 0.0) if must_act else (max(top, 0.0), NONE_WEIGHT)
    none_gap = 0.0 if must_act else sharpness * best
    gaps = [sharpness * (best - score) for score in own]
    level = max(1 - sharpness * (best - top), none_weight - none_gap)
    while True:
        total = of_none = none_weight / (level + none_gap)
        slope = of_none / (level + none_gap)
        for gap in gaps:
            share = 1 / (level + gap)
            total += share
            slope += share * share
        if not total > 1 + SUM_TOLERANCE:
            break
        level += total * (total - 1) / slope
    shares = [1 / (level + gap) / total for gap in gaps]
    if len(shares) < len(allowed):
        take = iter(shares).__next__
        shares = [take() if is_allowed else 0.0 for is_allowed in allowed]
    shares.append(of_none / total)
    return shares


def acting_distribution(scores: Floats, allowed: Bools, sharpness: float) -> Floats:
    """The same, where none is taken only if nothing is allowed."""
    weights = np.vstack([allowed, ~allowed.any(axis=0)]).astype(float)
    above_none = scores - np.where(allowed, scores, np.inf).min(axis=0, initial=0) + 1 / sharpness
    return _distribution(above_none, allowed, weights, sharpness, SUM_TOLERANCE)


def best_scores(scores: Floats, allowed: Bools) -> Floats:
    """Shape (rounds,): the best score among the allowed actions and none, which scores 0."""
    return np.asarray(np.where(allowed, scores, 0).max(axis=0, initial=0))


def _distribution(scores: Floats, allowed: Bools, weights: Floats, sharpness: float, tolerance: float) -> Floats:
    gaps = np.zeros(weights.shape)
    # A masked action keeps none's score of 0, so it never exceeds the best allowed score.
    np.copyto(gaps[:-1], scores, where=np.count_nonzero(allowed) == allowed.size or allowed)
    np.subtract(gaps.max(axis=0), gaps, out=gaps)
    gaps *= sharpness
    shares = _shares(weights, gaps, (weights - gaps).max(axis=0), tolerance)
    shares /= shares.sum(axis=0)
    return shares


def _shares(weights: Floats, gaps: Floats, level: Floats, tolerance: float) -> Floats:
    """Solve for ν by Newton's method, from a `level` below it.

    1/ΣQ is concave and nearly linear, so the steps rise to ν without passing it.
    """
    distance, shares, ones = np.empty_like(gaps), np.empty_like(gaps), np.ones(len(gaps))
    while True:
        np.add(level, gaps, out=distance)
        total = ones @ np.divide(weights, distance, out=shares)
        unsettled = (total > 1 + tolerance).nonzero()[0]
        if not len(unsettled):
            return shares
        level = level + total * (total - 1) / (ones @ np.divide(shares, distance, out=distance))
        if 3 * len(unsettled) < len(level):  # the few rounds near a tie need most of the steps, so go on with those
            shares[:, unsettled] = _shares(
                weights.take(unsettled, 1), gaps.take(unsettled, 1), level[unsettled], tolerance
            )
            return shares


class _Point(NamedTuple):
    prices: Floats  # (limits,)
    gradient: Floats  # (limits,)
    played: Floats  # (actions + 1, rounds)


class _Dual:
    """The dual function. Inside this class, each limit's rate and price are rescaled to its entry of `units`."""

    def __init__(
        self,
        rewards: Floats,
        allowed: Bools,
        sharpness: float,
        costs: Floats,
        rates: Floats,
        units: Floats,
        stiffness: Floats,
        leeway: float,
    ) -> None:
        self._tolerance = max(SUM_TOLERANCE, leeway / 30)
        self._rewards, self._allowed, self._sharpness = rewards, allowed, sharpness
        self._units = units
        self._rates = rates / units
        self._stiffness = stiffness / units / units[:, None]
        self._costs, self._flat_costs = costs, costs.reshape(len(costs), -1)
        self._weights = _weights(allowed)
        self._rounds = rewards.shape[1]
        self.largest_reward = float(np.abs(rewards).max())

    def at(self, prices: Floats) -> _Point:
        scores = self._rewards - (prices / self._units @ self._flat_costs).reshape(self._rewards.shape)
        played = _distribution(scores, self._allowed, self._weights, self._sharpness, self._tolerance)
        used = self._flat_costs @ played[:-1].ravel() / (self._rounds * self._units)
        return _Point(prices, self._rates + self._stiffness @ prices - used, played)

    def newton_target(self, point: _Point) -> Floats:
        """The non-negative prices that minimise the dual's quadratic model."""
        response = point.played**2  # Q²/w. Only none's weight is neither 0 nor 1
        response[-1] /= NONE_WEIGHT
        weighted = self._costs * response[:-1]
        mean = weighted.sum(axis=1)
        squares = weighted.reshape(self._flat_costs.shape) @ self._flat_costs.T
        gain = self._sharpness / self._rounds / self._units / self._units[:, None]
        hessian = gain * (squares - (mean / response.sum(axis=0)) @ mean.T) + self._stiffness
        # Resources that are used in proportion, or not at all, would leave the Hessian singular.
        ridge = 1e-9 * (gain * squares + self._stiffness).diagonal() + 1e-12 * self._sharpness
        hessian.flat[:: len(hessian) + 1] += ridge
        root, failed = dpotrf(hessian)  # on so small a matrix, SciPy's wrappers take longer than LAPACK itself
        if failed:
            raise np.linalg.LinAlgError("the dual's curvature is not positive")
        wanted = root @ point.prices - dtrtrs(root, point.gradient, trans=1)[0]
        return np.asarray(nnls(root, wanted, maxiter=100 * len(root))[0])

    def descend(self, point: _Point) -> _Point | None:
        """A Newton step, shortened until the slope along it is nearly level. None if no step lowers the dual."""
        step = self.newton_target(point) - point.prices
        # Limit the step. The dual is nearly piecewise linear, so on a flat piece it would go far past the next kink.
        reach = 4 * point.prices.max() + self.largest_reward + 1 / self._sharpness
        step *= reach / max(np.abs(step).max(), reach)
        if (start := float(point.gradient @ step)) >= 0:
            return None
        # The dual is convex, so the slope rises along the step. Secants are kept well inside the bracket.
        best, low, high, low_slope, high_slope, share = None, 0.0, 1.0, start, 0.0, 1.0
        for _ in range(MAX_LINE_STEPS):
            candidate = self.at(np.maximum(point.prices + share * step, 0))
            slope = float(candidate.gradient @ step)
            if abs(slope) <= -start / 2 or (slope < 0 and share == 1):
                return candidate
            if slope < 0:
                best, low, low_slope = candidate, share, slope
            else:
                high, high_slope = share, slope
            share = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.1), 0.5)
        return best


def rate_units(costs: Floats, rates: Floats) -> Floats:
    """Shape (limits,): the rates, raised where they are too near 0 to serve as units."""
    return np.asarray(np.maximum(np.maximum(rates, _MIN_RATE_SHARE * costs.max(axis=(1, 2), initial=0)), 1e-100))


def solve_dual(
    rewards: Floats,
    allowed: Bools,
    sharpness: float,
    costs: Floats,
    rates: Floats,
    units: Floats,
    start: Floats,
    stiffness: Floats,
    leeway: float = 0.0,
) -> Floats:
    """Prices at which `distribution` uses no limit above its rate, and each priced one at its rate.

    `rewards` and `allowed` have the shape (actions, rounds), and `costs` (limits, actions, rounds). Errors are measured
    in `units`, and one within `leeway` is accepted. `stiffness` adds half its quadratic form to the dual, so that a
    limit loosens as its price rises.
    """
    if not len(rates):
        return start
    dual = _Dual(rewards, allowed, sharpness, costs, rates, units, stiffness, leeway)
    point = dual.at(start * units)
    # (OP) weighs an error in the rates by γ, so prices are polished further for as long as that is cheap.
    exact = min(1e-3, 0.1 / (sharpness * max(dual.largest_reward, 1e-100)))
    for step in range(1, MAX_NEWTON_STEPS):
        tolerance = max(exact if step * rewards.size <= POLISH_CELLS else RATE_TOLERANCE, leeway)
        error = np.where(point.prices > 0, np.abs(point.gradient), -point.gradient)
        if error.max() <= tolerance or (better := dual.descend(point)) is None:
            break
        point = better
    return np.asarray(point.prices / units)
