"""Bayesian logistic regression for several actions at once, by Laplace's approximation.

An action's weights are the sum of a part that all actions share and a part specific to the action. The basis functions
come in groups, and each group has a prior variance for each part. The variances maximise the evidence (MacKay, 1992),
so the data decides how much is shared, and whether anything but a straight line is needed.

Targets lie in [0, 1]. Where they are not all 0 or 1 the likelihood is quasi-binomial, with a dispersion by action.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import expit

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.links import IndependentLogistic, IrlsTerms, curvature, loss

DRAWS = 12  # samples from the posterior, from which standard errors are computed
MAX_STEPS = 8  # bounds the work; the next fit goes on from where this one stops
TOLERANCE = 0.03  # Newton's method stops once the fitted means move by less than this share of the targets' spread
HYPERPRIOR = 1.0  # the default variances count as much as this many well-determined weights
SKEW_CORRECTION = 2.0  # see `_updated_variances`. Without it, sharp boundaries are fitted too softly
MAX_VARIANCE = 400.0  # perfectly separated rounds would raise a variance for ever
# An action's dispersion starts at 1, with the weight of this much binomial variance. So a few equal outcomes do not
# make it certain, and doubt returns when its evidence fades.
DISPERSION_PRIOR = 0.05
POOLED_ROUNDS = 4  # it also borrows this many rounds' worth from the dispersion over all actions


class Variances(msgspec.Struct):
    """Prior variances of the two parts of the weights, each of shape (groups,)."""

    specific: Floats
    shared: Floats


def _inverse_root(precision: Floats) -> Floats:
    """A matrix R such that Rᵀ·R is the inverse of `precision`."""
    # Sums in single precision can leave the matrix just short of positive definite.
    for jitter in (1e-6, 1e-4, 1e-2, 1):
        padded = precision.astype(float)
        padded.flat[:: len(padded) + 1] *= 1 + jitter
        root, failed = dpotrf(padded.T, lower=True, overwrite_a=True)
        if not failed:
            break
    return np.asarray(dtrtri(root, lower=True, overwrite_c=True)[0])


def information_of(design: Floats, terms: Sequence[IrlsTerms]) -> Floats:
    """Shape (actions, functions, functions): the curvature of the likelihood."""
    weighted = (design[:, term.rounds] * np.sqrt(term.weight).astype(np.float32) for term in terms)
    return np.array([rows @ rows.T for rows in weighted])


class Gaussian:
    """The posterior for a quadratic likelihood, with the shared part solved for through its Schur complement."""

    def __init__(
        self, information: Floats, moments: Floats, specific: Floats, shared: Floats, random: np.random.Generator
    ) -> None:
        """`moments` has the shape (actions, functions), and the two prior variances (functions,)."""
        prior = np.diag(1 / specific)
        roots = np.array([_inverse_root(own + prior) for own in information])
        covariance = roots.transpose(0, 2, 1) @ roots
        alone = (covariance @ moments[:, :, None])[:, :, 0]
        shared_root = _inverse_root(
            np.diag(1 / shared) + len(roots) * prior - covariance.sum(axis=0) / np.outer(specific, specific)
        )
        self.shared = shared_root.T @ (shared_root @ (alone.sum(axis=0) / specific))
        self.weights = alone + covariance @ (self.shared / specific)

        shared_draws = shared_root.T @ random.standard_normal((len(specific), DRAWS))
        inherited = covariance @ (shared_draws / specific[:, None])  # (actions, functions, draws)
        self._roots, self._inherited = roots.astype(np.float32), inherited.transpose(0, 2, 1).astype(np.float32)
        specific_variance = np.einsum("aff->af", covariance) + ((inherited - shared_draws) ** 2).mean(axis=2)
        # Shape (functions,): the effective degrees of freedom of each part.
        self.specific_freedom = (1 - specific_variance / specific).sum(axis=0)
        self.shared_freedom = 1 - (shared_root**2).sum(axis=0) / shared

    def draws(self, random: np.random.Generator) -> Floats:
        """Shape (actions, draws, functions): deviations from the weights.

        Orthogonal noise gives truer standard errors than independent noise would, and exact ones for few functions.
        """
        functions = self._roots.shape[1]
        noise = np.linalg.qr(random.standard_normal((max(functions, DRAWS), min(functions, DRAWS))))[0]
        noise = noise * np.sqrt(DRAWS) if functions <= DRAWS else noise.T * np.sqrt(functions)
        return np.asarray(noise.astype(np.float32) @ self._roots + self._inherited)

    def variances_at(self, design: Floats, rows: Sequence[slice]) -> Floats:
        """Shape (rounds,): of the logit of the action taken."""
        variances = []
        for root, inherited, part in zip(self._roots, self._inherited, rows, strict=True):
            specific, common = root @ design[:, part], inherited @ design[:, part]
            variances.append(np.einsum("fn,fn->n", specific, specific) + np.einsum("dn,dn->n", common, common) / DRAWS)
        return np.concatenate(variances)


class Posterior(NamedTuple):
    weights: Floats  # (actions, functions)
    draws: Floats  # (actions, draws, functions)
    information: Floats  # (actions, functions, functions)
    variances: Variances
    dispersion: Floats  # (actions,)
    held_out: Floats  # (rounds,): leave-one-out logits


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
    for _ in range(3):
        point = _Point(*(0.4 * before + 0.6 * after for before, after in zip(start, best, strict=True)))
        if (value := cost(point)) >= lowest:
            break
        best, lowest = point, value
    return best


def _updated_variances(
    current: Floats, default: Floats, groups: Ints, squares: Floats, freedom: Floats, explained: float
) -> Floats:
    """Shape (groups,): MacKay's update of the prior variances. `squares` and `freedom` have the shape (functions,).

    `explained` is the share of the targets' variance that the fit explains.
    """
    total, determined = (np.bincount(groups, values, len(current)) for values in (squares, freedom))
    determined = np.maximum(determined, 1e-9)
    # Where rounds are nearly separated the posterior is skewed, and Laplace's approximation sets the variance too low.
    # On noisy rounds it does not, and a correction would make noise pass for differences between the actions.
    skew = 1 + SKEW_CORRECTION * explained * current / (current + 8)
    evidence = np.log(skew * np.maximum(total, 1e-300) / determined / current).clip(-3, 3)
    # The hyperprior acts on the log scale, so that it resists a rise and a fall equally.
    change = (determined * evidence + HYPERPRIOR * np.log(default / current).clip(-1, 1)) / (determined + HYPERPRIOR)
    return np.asarray(np.clip(current * np.exp(change.clip(-1, 1)), 1e-5, MAX_VARIANCE))


def fit_posterior(
    link: IndependentLogistic,
    groups: Ints,
    scores: Floats,
    variances: Variances,
    default: Variances,
    dispersion: Floats | None,
    random: np.random.Generator,
) -> Posterior:
    """Start from the last fit's `scores`, `variances` and `dispersion`, which is None for binary targets.

    `groups` has the shape (functions,), and gives each basis function's group.
    """
    design, targets = link.design, link.targets
    fitted = expit(link.logits(scores))
    noise = np.ones(len(link.rows)) if dispersion is None else dispersion
    tolerance = len(targets) and len(targets) * (TOLERANCE * targets.std() + 1e-6)
    point = None
    for number in range(MAX_STEPS):
        means, precision = fitted, link.counts / np.repeat(noise, link.sizes)
        specific, shared, terms = variances.specific[groups], variances.shared[groups], link.terms(scores, precision)
        information = information_of(design, terms)
        step = Gaussian(information, np.array([term.moment for term in terms], float), specific, shared, random)
        reached = _Point(step.weights, step.shared, link.scores(step.weights))
        point = _line_search(point, reached, link, precision, specific, shared) if point else reached
        scores, squares = point.scores, ((point.weights - point.shared) ** 2).sum(axis=0)
        logits = link.logits(scores)
        fitted, used = expit(logits), noise
        explained = _explained(fitted)
        specific = _updated_variances(
            variances.specific, default.specific, groups, squares, step.specific_freedom, explained
        )
        shared = _updated_variances(
            variances.shared, default.shared, groups, point.shared**2, step.shared_freedom, explained
        )
        variances = Variances(specific, shared)
        if dispersion is not None:
            noise = _dispersion(link, fitted, step.specific_freedom.sum() + step.shared_freedom.sum())
        if number and np.abs(fitted - means).sum() <= tolerance and (np.abs(np.log(noise / used)) < 0.5).all():
            break

    variance = step.variances_at(design, link.rows)
    leverage = curvature(means, targets) * precision * variance
    held_out = logits - variance * (targets - fitted) * precision / np.maximum(1 - leverage, 0.1)
    assert point is not None
    return Posterior(point.weights, step.draws(random), information, variances, noise, held_out)


def _explained(chances: Floats) -> float:
    return float(chances.var() / (chances.mean() * (1 - chances.mean()) + 1e-12)) if len(chances) else 0.0


def _dispersion(link: IndependentLogistic, means: Floats, freedom: float) -> Floats:
    """Shape (actions,): the squared error over the binomial variance."""
    action = np.repeat(np.arange(len(link.sizes)), link.sizes)
    unfitted = max(1 - freedom / max(link.counts.sum(), 1), 0.2)
    errors = np.bincount(action, link.counts * (link.targets - means) ** 2, len(link.sizes)) / unfitted
    binomial = np.bincount(action, link.counts * means * (1 - means), len(link.sizes))
    prior = DISPERSION_PRIOR * max(link.targets.max(initial=0), 1e-9)
    pooled = (errors.sum() + prior) / (binomial.sum() + prior)
    borrowed = POOLED_ROUNDS * binomial / np.maximum(np.bincount(action, link.counts, len(link.sizes)), 1)
    return np.asarray(np.clip((errors + pooled * borrowed + prior) / (binomial + borrowed + prior), 1e-5, 1))
