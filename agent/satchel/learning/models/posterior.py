"""Bayesian logistic regression for several actions at once, by Laplace's approximation.

An action's weights are a part that all actions share plus a part of its own. The functions come in
groups, and each group has a prior variance for each part. Those are set by the evidence (MacKay, 1992),
so the data decides how much is shared, and whether anything but a straight line is needed.

Targets lie in [0, 1]. Where they are not all 0 or 1 the likelihood is quasi-binomial, with a
dispersion estimated for each action.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import expit

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.links import IndependentLogistic, IrlsTerms, curvature, loss

DRAWS = 16
MAX_STEPS = 8
MIN_STEPS = 2
SETTLED = 0.03  # the change in the fitted means, over their spread, at which the steps stop
HYPERPRIOR = 1.0  # the usual variances count as this many well-determined weights
SKEW_CORRECTION = 0.6
MAX_GROWTH = 3.0
MAX_VARIANCE = 400.0


class Variances(msgspec.Struct):
    """By group of functions."""

    own: Floats
    shared: Floats


class Posterior(NamedTuple):
    weights: Floats  # actions by functions
    draws: Floats  # actions by draws by functions: deviations from the weights
    variances: Variances
    held_out: Floats  # each round's logit as if that round had been left out
    dispersion: Floats  # by action


def _inverse_root(precision: Floats) -> Floats:
    """R with Rᵀ·R the inverse."""
    # Sums in single precision can leave the matrix a hair short of positive definite.
    for jitter in (1e-6, 1e-4, 1e-2, 1):
        root, failed = dpotrf(precision + np.diag(jitter * np.diag(precision)), lower=True, overwrite_a=True)
        if not failed:
            break
    return np.asarray(dtrtri(root, lower=True, overwrite_c=True)[0])


class _Step:
    """One Newton step: a weighted least-squares fit, with the shared part solved for through its Schur complement."""

    def __init__(
        self, design: Floats, pulls: Sequence[IrlsTerms], own: Floats, shared: Floats, random: np.random.Generator
    ) -> None:
        self.roots, covariances = [], []
        for pull in pulls:
            weighted = design[:, pull.rounds] * np.sqrt(pull.weight).astype(np.float32)
            root = _inverse_root((weighted @ weighted.T) + np.diag(1 / own))
            self.roots.append(root.astype(np.float32))
            covariances.append(root.T @ root)
        moments = [pull.moment for pull in pulls]
        covariance = np.array(covariances)
        alone = (covariance @ np.array(moments, float)[:, :, None])[:, :, 0]
        shared_root = _inverse_root(
            np.diag(1 / shared + len(pulls) / own) - covariance.sum(axis=0) / np.outer(own, own)
        )
        self.shared = shared_root.T @ (shared_root @ (alone.sum(axis=0) / own))
        self.weights = alone + covariance @ (self.shared / own)

        shared_draws = shared_root.T @ random.standard_normal((len(own), DRAWS))
        self.inherited = covariance @ (shared_draws / own[:, None])  # actions by functions by draws
        own_variance = np.einsum("aff->af", covariance) + ((self.inherited - shared_draws) ** 2).mean(axis=2)
        self.own_freedom = (1 - own_variance / own).sum(axis=0)
        self.shared_freedom = 1 - (shared_root**2).sum(axis=0) / shared


class _Point(NamedTuple):
    weights: Floats
    shared: Floats
    scores: Floats


def _cut_back(
    start: _Point, end: _Point, link: IndependentLogistic, precision: Floats, own: Floats, shared: Floats
) -> _Point:
    """The best of a few points along a step. Rivals each step as if the others stood still, and so overshoot."""

    def cost(point: _Point) -> float:
        prior = ((point.weights - point.shared) ** 2 / own).sum() + (point.shared**2 / shared).sum()
        return float(loss(link.logits(point.scores), link.targets) @ precision + prior / 2)

    best, lowest = end, cost(end)
    for share in (0.6, 0.35, 0.15):
        point = _Point(*(before + share * (after - before) for before, after in zip(start, end, strict=True)))
        if (value := cost(point)) >= lowest:
            break
        best, lowest = point, value
    return best


def _revised(current: Floats, usual: Floats, groups: Ints, squares: Floats, freedom: Floats) -> Floats:
    total, determined = (np.bincount(groups, values, len(current)) for values in (squares, freedom))
    # The hyperprior pulls on the log scale, so that it holds a variance up as little as it holds it down.
    determined = np.maximum(determined, 1e-9)
    # Where logits are large the posterior is skewed, and Laplace's approximation sets the variance too low.
    skew = 1 + SKEW_CORRECTION * current / (current + 8)
    evidence = np.log(skew * np.maximum(total, 1e-300) / determined / current).clip(-3, 3)
    change = (determined * evidence + HYPERPRIOR * np.log(usual / current).clip(-1, 1)) / (determined + HYPERPRIOR)
    return np.asarray(np.clip(current * np.exp(change).clip(1 / MAX_GROWTH, MAX_GROWTH), 1e-5, MAX_VARIANCE))


def fit_posterior(
    link: IndependentLogistic,
    groups: Ints,
    scores: Floats,
    variances: Variances,
    usual: Variances,
    dispersion: Floats | None,
    random: np.random.Generator,
) -> Posterior:
    """`design` is functions by rounds, and `rows` each action's rounds. The last solve's results are the start."""
    design, rows, targets = link.design, link.rows, link.targets
    fitted = expit(link.logits(scores))
    sizes = np.array([part.stop - part.start for part in rows])
    noise = np.ones(len(rows)) if dispersion is None else dispersion
    settled = len(targets) and len(targets) * (SETTLED * targets.std() + 1e-6)
    point = None
    for number in range(1, MAX_STEPS + 1):
        means, precision = fitted, np.repeat(1 / noise, sizes)
        step = _Step(design, link.pulls(scores, precision), variances.own[groups], variances.shared[groups], random)
        reached = _Point(step.weights, step.shared, link.scores(step.weights))
        point = (
            _cut_back(point, reached, link, precision, variances.own[groups], variances.shared[groups])
            if point
            else reached
        )
        scores = point.scores
        logits = link.logits(scores)
        variances = Variances(
            _revised(
                variances.own, usual.own, groups, ((point.weights - point.shared) ** 2).sum(axis=0), step.own_freedom
            ),
            _revised(variances.shared, usual.shared, groups, point.shared**2, step.shared_freedom),
        )
        fitted = expit(logits)
        if dispersion is not None:
            freedom = step.own_freedom.sum() + step.shared_freedom.sum()
            noise = _dispersion(targets, fitted, sizes, freedom)
        if number >= MIN_STEPS and np.abs(fitted - means).sum() <= settled:
            break

    draws, spread = [], []
    for root, inherited, part in zip(step.roots, step.inherited.astype(np.float32), rows, strict=True):
        draws.append(random.standard_normal((DRAWS, len(root)), np.float32) @ root + inherited.T)
        own, common = root @ design[:, part], inherited.T @ design[:, part]
        spread.append(np.einsum("fn,fn->n", own, own) + (common**2).mean(axis=0))
    variance, weight = np.concatenate(spread), curvature(means, targets) * precision
    held_out = logits - variance * (targets - fitted) * precision / np.maximum(1 - weight * variance, 0.1)
    assert point is not None
    return Posterior(point.weights, np.array(draws), variances, held_out, noise)


def _dispersion(targets: Floats, means: Floats, sizes: Ints, freedom: float) -> Floats:
    """Each action's squared errors over the binomial's, leaning on the others' while it has few rounds."""
    action = np.repeat(np.arange(len(sizes)), sizes)
    errors = np.bincount(action, (targets - means) ** 2, len(sizes))
    binomial = np.bincount(action, means * (1 - means), len(sizes)) + 1e-12
    ratio = errors / binomial / max(1 - freedom / max(len(targets), 1), 0.2)
    pooled = (ratio @ sizes + 0.1) / (sizes.sum() + 1)
    return np.asarray(np.clip((ratio * sizes + 4 * pooled) / (sizes + 4), 1e-5, 1))
