"""Fits a head of one model family, starting from what the last solve found."""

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
# A fit holds a (functions, functions) matrix for each action. This limits their total number of cells.
MAX_CELLS = 12_000_000
RELEVANCE_ROWS = 2000
RELEVANCE_FLOOR = 0.05
RELEVANCE_POWER = 0.4
# Prior variances of the logit, by group: the constant, the columns and the three bands of eigenfunctions.
DEFAULT_SPECIFIC_VARIANCES = (1.0, 3.0, 3.0, 3.0, 3.0)
DEFAULT_SHARED_VARIANCES = (9.0, 1.0, 1.0, 1.0, 1.0)


class ModelFamily(StrEnum):
    LINEAR = "linear"
    KERNEL = "kernel"
    SOFTMAX = "softmax"  # the kernel's functions, with at most one action right in a round


class Hyperparameters(msgspec.Struct):
    """What one fit passes to the next."""

    variances: Variances
    relevance: dict[str, float]  # by column name
    dispersion: Floats  # (actions,)


class FittedHead(NamedTuple):
    head: Head
    hyperparameters: Hyperparameters
    held_out: Floats  # (rounds,): leave-one-out logits


def _groups(basis: Basis, eigenfunctions: int) -> Ints:
    """Shape (functions,): each function's group.

    The groups are the constant, the columns, and three bands of eigenfunctions, whose variances set the smoothness.
    """
    bands = np.digitize(np.arange(eigenfunctions), [eigenfunctions / 10, eigenfunctions / 3])
    return np.concatenate([[0], np.ones(len(basis.linear), int), 2 + bands])


def _relevance(basis: Basis, weights: Floats, observed: ScaledTargets, columns: Floats, logits: Floats) -> Floats:
    """Shape (columns,): how steep the fit is along each column. The next fit scales up the columns that matter."""
    stride = len(logits) // RELEVANCE_ROWS + 1
    squares = np.zeros(len(columns))
    for action_weights, part in zip(weights, observed.rows, strict=True):
        means = expit(logits[part][::stride])
        squares += basis.slopes(columns[:, part][:, ::stride], action_weights) ** 2 @ (means * (1 - means))
    steepness = squares**RELEVANCE_POWER
    return np.asarray(RELEVANCE_FLOOR + steepness / steepness.mean() if steepness.any() else steepness + 1)


def fit_head(
    family: ModelFamily,
    observed: ScaledTargets,
    columns: Floats,
    names: list[str],
    start: Floats,
    previous: Hyperparameters | None,
    random: np.random.Generator,
) -> FittedHead:
    """`columns` has the shape (columns, rounds). `start` holds initial scores, in the shape of the family's link."""
    actions, rounds = len(observed.actions), len(observed.targets)
    default = Variances(np.array(DEFAULT_SPECIFIC_VARIANCES), np.array(DEFAULT_SHARED_VARIANCES))
    previous = previous or Hyperparameters(default, {}, np.full(actions, 0.1))
    functions = int((MAX_CELLS / actions) ** 0.5)
    landmarks = min(MAX_LANDMARKS, int(LANDMARKS_PER_ROOT_ROUND * rounds**0.5), functions // 2)
    landmarks = 0 if family is ModelFamily.LINEAR else landmarks
    relevance = np.array([previous.relevance.get(name, 1.0) for name in names])
    basis = fit_basis(columns, relevance, functions - landmarks, landmarks, random)

    design = basis.expand(columns)
    whitening = basis.whitening()
    first_rbf = basis.first_rbf
    design[first_rbf : first_rbf + len(whitening)] = whitening @ design[first_rbf:]
    link_class = Softmax if family is ModelFamily.SOFTMAX else IndependentLogistic
    link = link_class(design[: first_rbf + len(whitening)], observed.rows, observed.targets)
    dispersion = None if observed.all_or_nothing else previous.dispersion
    posterior = fit_posterior(
        link, _groups(basis, len(whitening)), start, previous.variances, default, dispersion, random
    )

    # Fold the whitening into the weights, which saves a matrix product in every decision.
    stacked = np.concatenate([posterior.weights[:, None], posterior.draws], axis=1, dtype=np.float32)
    weights = np.concatenate([stacked[:, :, :first_rbf], stacked[:, :, first_rbf:] @ whitening], axis=2)
    new_relevance = _relevance(basis, weights[:, 0], observed, columns, posterior.held_out)
    return FittedHead(
        Head(observed.actions, observed.low, observed.spans, basis, family is ModelFamily.SOFTMAX, weights),
        Hyperparameters(
            posterior.variances, dict(zip(names, new_relevance.tolist(), strict=True)), posterior.dispersion
        ),
        posterior.held_out,
    )
