"""Fits one form of head, starting from what the last solve found."""

from enum import StrEnum
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import expit

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.basis import Basis, fit_basis
from satchel.learning.models.head import Head
from satchel.learning.models.links import IndependentLogistic, Softmax
from satchel.learning.models.posterior import Variances, fit_posterior
from satchel.learning.models.targets import ScaledTargets

MAX_LANDMARKS = 256
LANDMARKS_PER_ROOT_ROUND = 3
# A solve holds a square matrix of the functions for each action; this bounds their cells in all.
MAX_CELLS = 12_000_000
RELEVANCE_ROWS = 2000
RELEVANCE_FLOOR = 0.05
RELEVANCE_POWER = 0.4
# Of the logit, for the constant, the columns and the three bands of eigenfunctions.
USUAL_OWN_VARIANCES = (1.0, 3.0, 3.0, 3.0, 3.0)
USUAL_SHARED_VARIANCES = (9.0, 1.0, 1.0, 1.0, 1.0)


class ModelFamily(StrEnum):
    LINEAR = "linear"
    KERNEL = "kernel"
    SOFTMAX = "rival"  # the kernel's functions, with at most one action right in a round


class Hyperparameters(msgspec.Struct):
    """What one fit passes to the next."""

    variances: Variances
    relevance: dict[str, float]  # by column name
    dispersion: Floats  # by action


class Fitted(NamedTuple):
    head: Head
    experience: Hyperparameters
    held_out: Floats  # each round's logit as if that round had been left out


def _groups(basis: Basis, eigenfunctions: int) -> Ints:
    """The constant, the columns, and three bands of eigenfunctions, whose variances together set the smoothness."""
    bands = np.digitize(np.arange(eigenfunctions), [eigenfunctions / 10, eigenfunctions / 3])
    return np.concatenate([[0], np.ones(len(basis.linear), int), 2 + bands])


def _relevance(basis: Basis, weights: Floats, observed: ScaledTargets, columns: Floats, logits: Floats) -> Floats:
    """By column, from how steeply the fit moves along it. The next fit stretches the columns that matter."""
    stride, squares = len(logits) // RELEVANCE_ROWS + 1, np.zeros(len(columns))
    for own, part in zip(weights, observed.rows, strict=True):
        means = expit(logits[part][::stride])
        squares += basis.slopes(columns[:, part][:, ::stride], own) ** 2 @ (means * (1 - means))
    steepness = squares**RELEVANCE_POWER
    return np.asarray(RELEVANCE_FLOOR + steepness / steepness.mean() if steepness.any() else steepness + 1)


def fit_head(
    form: ModelFamily,
    observed: ScaledTargets,
    columns: Floats,
    names: list[str],
    start: Floats,
    past: Hyperparameters | None,
    random: np.random.Generator,
) -> Fitted:
    """`start` holds scores to begin from, in the shape that the form's link takes."""
    actions, rounds = len(observed.actions), len(observed.targets)
    usual = Variances(np.array(USUAL_OWN_VARIANCES), np.array(USUAL_SHARED_VARIANCES))
    past = past or Hyperparameters(usual, {}, np.full(actions, 0.1))
    functions = int((MAX_CELLS / actions) ** 0.5)
    landmarks = min(MAX_LANDMARKS, int(LANDMARKS_PER_ROOT_ROUND * rounds**0.5), functions // 2)
    landmarks = 0 if form is ModelFamily.LINEAR else landmarks
    relevance = np.array([past.relevance.get(name, 1.0) for name in names])
    basis = fit_basis(columns, relevance, functions - landmarks, landmarks, random)

    design, whitening, first_bump = basis.expand(columns), basis.whitening(), basis.first_bump
    design[first_bump : first_bump + len(whitening)] = whitening @ design[first_bump:]
    link = (Softmax if form is ModelFamily.SOFTMAX else IndependentLogistic)(
        design[: first_bump + len(whitening)], observed.rows, observed.targets
    )
    dispersion = None if observed.all_or_nothing else past.dispersion
    posterior = fit_posterior(link, _groups(basis, len(whitening)), start, past.variances, usual, dispersion, random)

    # Folding the whitening into the weights spares every decision a product with it.
    stacked = np.concatenate([posterior.weights[:, None], posterior.draws], axis=1, dtype=np.float32)
    weights = np.concatenate([stacked[:, :, :first_bump], stacked[:, :, first_bump:] @ whitening], axis=2)
    found = _relevance(basis, weights[:, 0], observed, columns, posterior.held_out)
    return Fitted(
        Head(observed.actions, observed.low, observed.spans, basis, form is ModelFamily.SOFTMAX, weights),
        Hyperparameters(posterior.variances, dict(zip(names, found.tolist(), strict=True)), posterior.dispersion),
        posterior.held_out,
    )
