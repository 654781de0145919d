"""Fits a head of one model family to all its rounds, and updates it from new rounds alone."""

from enum import StrEnum
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import expit

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.basis import Basis, fit_basis
from satchel.learning.models.head import Head
from satchel.learning.models.links import IndependentLogistic, Softmax
from satchel.learning.models.posterior import Gaussian, Variances, fit_posterior, information_of
from satchel.learning.models.targets import Scale, Targets

LANDMARKS_PER_ROOT_ROUND = 3  # about √n landmarks are as good as the whole kernel (Rudi and others, 2015)
MAX_CELLS = 12_000_000  # a fit holds a (functions, functions) matrix for each action
RELEVANCE_ROWS = 2000  # bounds the work; a mean of squared slopes needs no more
RELEVANCE_FLOOR = 0.05  # a column that seems useless must be able to come back
RELEVANCE_POWER = 0.4  # below ½, so that a steep column does not feed its own rise
# Prior variances of the logit, by group: the constant, the columns and the three bands of eigenfunctions.
DEFAULT_VARIANCES = Variances(np.array([1.0, 3, 6, 6, 6]), np.array([9.0, 1, 1, 1, 1]))
SMALL_VARIANCES = Variances(*np.tile([1, 0.01, 0.01, 0.01, 0.01], (2, 1)))  # the same, to correct a score that is good
SIZE_VARIANCES = Variances(np.full(5, 0.01), np.array([9.0, 0.1, 0.1, 0.1, 0.1]))  # an action seldom moves a size


class ModelFamily(StrEnum):
    LINEAR = "linear"
    KERNEL = "kernel"
    SOFTMAX = "softmax"  # the kernel's functions, with at most one action right in a round


class Hyperparameters(msgspec.Struct):
    """What one fit passes to the next."""

    variances: Variances
    relevance: dict[str, float]  # by column name
    dispersion: Floats  # (actions,)


class Observed(NamedTuple):
    """One quantity's rounds, grouped by action."""

    scale: Scale
    targets: Targets
    columns: Floats  # (columns, rounds)
    counts: Floats  # (rounds,): how much each one still counts
    score: int | None = None  # the column that is already a logit of this quantity. The fit only corrects it
    is_explained: bool = False  # whether that score has seen the other columns, so that they should add little


class FittedHead(msgspec.Struct):
    """A head, and what its rounds have taught, in a form that more rounds can be added to."""

    head: Head
    hyperparameters: Hyperparameters
    whitening: Floats  # (eigenfunctions, landmarks)
    information: Floats  # (actions, functions, functions)

    def updated(self, new: Observed, fade: float, random: np.random.Generator) -> "FittedHead":
        """One Newton step on the new rounds, with all earlier ones standing in as a Gaussian prior."""
        head, (variances, _, dispersion) = self.head, msgspec.structs.astuple(self.hyperparameters)
        functions = head.basis.expand(new.columns)
        scores = _link(head.is_softmax, functions, new).scores(head.weights[:, 0])
        link = _link(head.is_softmax, _whitened(functions, head.basis, self.whitening), new)
        terms = link.terms(scores, new.counts / np.repeat(dispersion, new.targets.sizes), from_scores=True)
        information = fade * self.information + information_of(link.design, terms)
        groups, gradients = _groups(head.basis, len(self.whitening)), np.array([term.moment for term in terms], float)
        step = Gaussian(information, gradients, variances.specific[groups], variances.shared[groups], random)
        weights = _served_weights(step.weights, step.draws(random), head.basis, self.whitening)
        weights[:, 0] += head.weights[:, 0]
        return FittedHead(
            msgspec.structs.replace(head, weights=weights), self.hyperparameters, self.whitening, information
        )


def _link(is_softmax: bool, design: Floats, observed: Observed, offsets: Floats | float = 0.0) -> IndependentLogistic:
    return (Softmax if is_softmax else IndependentLogistic)(design, observed.targets, observed.counts, offsets)


def _groups(basis: Basis, eigenfunctions: int) -> Ints:
    """Shape (functions,): the constant, the columns, and three bands of eigenfunctions, which set the smoothness."""
    bands = np.digitize(np.arange(eigenfunctions), [eigenfunctions / 10, eigenfunctions / 3])
    return np.concatenate([[0], np.ones(len(basis.linear), int), 2 + bands])


def _whitened(functions: Floats, basis: Basis, whitening: Floats) -> Floats:
    """It overwrites `functions`."""
    first = basis.first_rbf
    functions[first : first + len(whitening)] = whitening @ functions[first:]
    return functions[: first + len(whitening)]


def _served_weights(weights: Floats, draws: Floats, basis: Basis, whitening: Floats) -> Floats:
    """The whitening is folded into the weights, which saves a matrix product in every decision."""
    stacked, first = np.concatenate([weights[:, None], draws], axis=1, dtype=np.float32), basis.first_rbf
    return np.concatenate([stacked[:, :, :first], stacked[:, :, first:] @ whitening], axis=2)


def _relevance(basis: Basis, weights: Floats, observed: Observed, logits: Floats) -> Floats:
    """Shape (columns,): how steep the fit is along each column. The next fit scales up the columns that matter."""
    stride = len(logits) // RELEVANCE_ROWS + 1
    squares = np.zeros(len(observed.columns))
    for action_weights, part in zip(weights, observed.targets.rows, strict=True):
        means = expit(logits[part][::stride])
        squares += basis.slopes(observed.columns[:, part][:, ::stride], action_weights) ** 2 @ (means * (1 - means))
    steepness = squares**RELEVANCE_POWER
    return np.asarray(RELEVANCE_FLOOR + steepness / steepness.mean() if steepness.any() else steepness + 1)


def fit_head(
    family: ModelFamily,
    observed: Observed,
    names: list[str],
    start: Floats,
    previous: Hyperparameters | None,
    max_landmarks: int,
    random: np.random.Generator,
) -> tuple[FittedHead, Floats]:
    """`start` holds initial scores, in the shape of the family's link. Also returns the leave-one-out logits."""
    scale, actions, is_softmax = observed.scale, len(observed.scale.actions), family is ModelFamily.SOFTMAX
    default = (
        SMALL_VARIANCES if observed.is_explained else SIZE_VARIANCES if scale.part == "size" else DEFAULT_VARIANCES
    )
    previous = previous or Hyperparameters(default, {}, np.full(actions, 0.1))
    functions = int((MAX_CELLS / actions) ** 0.5)
    landmarks = min(max_landmarks, int(LANDMARKS_PER_ROOT_ROUND * len(observed.counts) ** 0.5), functions // 2)
    landmarks = 0 if family is ModelFamily.LINEAR else landmarks
    relevance = np.array([previous.relevance.get(name, 1.0) for name in names])
    basis = fit_basis(observed.columns, relevance, functions - landmarks, landmarks, random)
    whitening = basis.whitening()
    score = observed.score if observed.score in basis.linear else None
    offsets = 0.0 if score is None else observed.columns[score]
    link = _link(is_softmax, _whitened(basis.expand(observed.columns), basis, whitening), observed, offsets)
    dispersion = None if scale.is_binary else previous.dispersion
    groups = _groups(basis, len(whitening))
    posterior = fit_posterior(link, groups, start, previous.variances, default, dispersion, random)

    weights = _served_weights(posterior.weights, posterior.draws, basis, whitening)
    if score is not None:
        weights[:, 0, 0] += basis.centre[score]
        weights[:, 0, 1 + basis.linear.searchsorted(score)] += 1 / basis.scale[score]
    relevance = _relevance(basis, weights[:, 0], observed, posterior.held_out)
    found = Hyperparameters(
        posterior.variances, dict(zip(names, relevance.tolist(), strict=True)), posterior.dispersion
    )
    head = Head(scale.actions, scale.low, scale.span, basis, is_softmax, weights)
    return FittedHead(head, found, whitening, posterior.information), posterior.held_out
