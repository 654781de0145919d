"""Bayesian logistic regression for several actions at once, by Laplace's approximation.

An action's weights are the sum of a part that all actions share and a part specific to the action. The basis functions
come in groups, and each group has a prior variance for each part. The variances maximise the evidence (MacKay, 1992),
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

DRAWS = 16  # samples from the posterior, from which standard errors are computed
MAX_STEPS = 8
MIN_STEPS = 2
TOLERANCE = 0.03  # Newton's method stops once the fitted means move by less than this share of the targets' spread
HYPERPRIOR = 1.0  # the default variances count as much as this many well-determined weights
SKEW_CORRECTION = 0.6
MAX_GROWTH = 3.0  # the largest factor by which one step may change a variance
MAX_VARIANCE = 400.0


class Variances(msgspec.Struct):
    """Prior variances of the two parts of the weights, each of shape (groups,)."""

    specific: Floats
    shared: Floats


class Posterior(NamedTuple):
    weights: Floats  # (actions, functions)
    draws: Floats  # (actions, draws, functions): deviations from the weights
    variances: Variances
    held_out: Floats  # (rounds,): leave-one-out logits
    dispersion: Floats  # (actions,)


def _inverse_root(precision: Floats) -> Floats:
    """A matrix R such that Rᵀ·R is the inverse of `precision`."""
    # Sums in single precision can leave the matrix just short of positive definite.
    for jitter in (1e-6, 1e-4, 1e-2, 1):
        root, failed = dpotrf(precision + np.diag(jitter * np.diag(precision)), lower=True, overwrite_a=True)
        if not failed:
            break
    return np.asarray(dtrtri(root, lower=True, overwrite_c=True)[0])


class _NewtonStep:
    """One Newton step: a weighted least-squares fit, with the shared part solved for through its Schur complement."""

    def __init__(
        self, design: Floats, terms: Sequence[IrlsTerms], specific: Floats, shared: Floats, random: np.random.Generator
    ) -> None:
        self.roots = []  # by action: (functions, functions)
        covariances = []
        for term in terms:
            weighted = design[:, term.rounds] * np.sqrt(term.weight).astype(np.float32)
            root = _inverse_root((weighted @ weighted.T) + np.diag(1 / specific))
            self.roots.append(root.astype(np.float32))
            covariances.append(root.T @ root)
        moments = [term.moment for term in terms]
        covariance = np.array(covariances)
        alone = (covariance @ np.array(moments, float)[:, :, None])[:, :, 0]
        shared_root = _inverse_root(
            np.diag(1 / shared + len(terms) / specific) - covariance.sum(axis=0) / np.outer(specific, specific)
        )
        self.shared = shared_root.T @ (shared_root @ (alone.sum(axis=0) / specific))
        self.weights = alone + covariance @ (self.shared / specific)

        shared_draws = shared_root.T @ random.standard_normal((len(specific), DRAWS))
        self.inherited = covariance @ (shared_draws / specific[:, None])  # (actions, functions, draws)
        specific_variance = np.einsum("aff->af", covariance) + ((self.inherited - shared_draws) ** 2).mean(axis=2)
        # Shape (functions,): the effective degrees of freedom of each part.
        self.specific_freedom = (1 - specific_variance / specific).sum(axis=0)
        self.shared_freedom = 1 - (shared_root**2).sum(axis=0) / shared


class _Point(NamedTuple):
    weights: Floats  # (actions, functions)
    shared: Floats  # (functions,)
    scores: Floats  # in the link's shape


def _line_search(
    start: _Point, end: _Point, link: IndependentLogistic, precision: Floats, specific: Floats, shared: Floats
) -> _Point:
    """Backtrack along a step. Under a softmax, each action steps as if the others stood still, and so overshoots."""

    def cost(point: _Point) -> float:
        prior = ((point.weights - point.shared) ** 2 / specific).sum() + (point.shared**2 / shared).sum()
        return float(loss(link.logits(point.scores), link.targets) @ precision + prior / 2)

    best, lowest = end, cost(end)
    for share in (0.6, 0.35, 0.15):
        point = _Point(*(before + share * (after - before) for before, after in zip(start, end, strict=True)))
        if (value := cost(point)) >= lowest:
            break
        best, lowest = point, value
    return best


def _updated_variances(current: Floats, default: Floats, groups: Ints, squares: Floats, freedom: Floats) -> Floats:
    """Shape (groups,): MacKay's update of the prior variances. `squares` and `freedom` have the shape (functions,)."""
    total, determined = (np.bincount(groups, values, len(current)) for values in (squares, freedom))
    # The hyperprior acts on the log scale, so that it resists a rise and a fall equally.
    determined = np.maximum(determined, 1e-9)
    # Where logits are large the posterior is skewed, and Laplace's approximation sets the variance too low.
    skew = 1 + SKEW_CORRECTION * current / (current + 8)
    evidence = np.log(skew * np.maximum(total, 1e-300) / determined / current).clip(-3, 3)
    change = (determined * evidence + HYPERPRIOR * np.log(default / current).clip(-1, 1)) / (determined + HYPERPRIOR)
    return np.asarray(np.clip(current * np.exp(change).clip(1 / MAX_GROWTH, MAX_GROWTH), 1e-5, MAX_VARIANCE))


def fit_posterior(
    link: IndependentLogistic,
    groups: Ints,
    scores: Floats,
    variances: Variances,
    default: Variances,
    dispersion: Floats | None,
    random: np.random.Generator,
) -> Posterior:
    """Start from the last solve's `scores`, `variances` and `dispersion`, which is None for binary targets.

    `groups` has the shape (functions,), and gives each basis function's group.
    """
    design, rows, targets = link.design, link.rows, link.targets
    fitted = expit(link.logits(scores))
    sizes = np.array([part.stop - part.start for part in rows])
    noise = np.ones(len(rows)) if dispersion is None else dispersion
    tolerance = len(targets) and len(targets) * (TOLERANCE * targets.std() + 1e-6)
    point = None
    for number in range(1, MAX_STEPS + 1):
        means = fitted
        precision = np.repeat(1 / noise, sizes)
        step = _NewtonStep(
            design, link.irls_terms(scores, precision), variances.specific[groups], variances.shared[groups], random
        )
        reached = _Point(step.weights, step.shared, link.scores(step.weights))
        point = (
            _line_search(point, reached, link, precision, variances.specific[groups], variances.shared[groups])
            if point
            else reached
        )
        scores = point.scores
        logits = link.logits(scores)
        variances = Variances(
            _updated_variances(
                variances.specific,
                default.specific,
                groups,
                ((point.weights - point.shared) ** 2).sum(axis=0),
                step.specific_freedom,
            ),
            _updated_variances(variances.shared, default.shared, groups, point.shared**2, step.shared_freedom),
        )
        fitted = expit(logits)
        if dispersion is not None:
            freedom = step.specific_freedom.sum() + step.shared_freedom.sum()
            noise = _dispersion(targets, fitted, sizes, freedom)
        if number >= MIN_STEPS and np.abs(fitted - means).sum() <= tolerance:
            break

    draws, logit_variances = [], []
    for root, inherited, part in zip(step.roots, step.inherited.astype(np.float32), rows, strict=True):
        draws.append(random.standard_normal((DRAWS, len(root)), np.float32) @ root + inherited.T)
        specific = root @ design[:, part]
        common = inherited.T @ design[:, part]
        logit_variances.append(np.einsum("fn,fn->n", specific, specific) + (common**2).mean(axis=0))
    variance = np.concatenate(logit_variances)
    weight = curvature(means, targets) * precision
    held_out = logits - variance * (targets - fitted) * precision / np.maximum(1 - weight * variance, 0.1)
    assert point is not None
    return Posterior(point.weights, np.array(draws), variances, held_out, noise)


def _dispersion(targets: Floats, means: Floats, sizes: Ints, freedom: float) -> Floats:
    """Shape (actions,): squared error over binomial variance, shrunk towards the pooled ratio where rounds are few."""
    action = np.repeat(np.arange(len(sizes)), sizes)
    errors = np.bincount(action, (targets - means) ** 2, len(sizes))
    binomial = np.bincount(action, means * (1 - means), len(sizes)) + 1e-12
    ratio = errors / binomial / max(1 - freedom / max(len(targets), 1), 0.2)
    pooled = (ratio @ sizes + 0.1) / (sizes.sum() + 1)
    return np.asarray(np.clip((ratio * sizes + 4 * pooled) / (sizes + 4), 1e-5, 1))
