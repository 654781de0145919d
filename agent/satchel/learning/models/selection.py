"""Chooses the model family of a head by leave-one-out loss."""

from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import expit, log_expit, logit

from satchel.learning.arrays import Floats
from satchel.learning.models.head import Head
from satchel.learning.models.head_fitting import FittedHead, Hyperparameters, ModelFamily, fit_head
from satchel.learning.models.links import IndependentLogistic, Softmax, loss
from satchel.learning.models.targets import ScaledTargets
from satchel.learning.models.trees import fit_trees

# Each family's loss is raised by this share. A kernel is slower to serve, and the softmax's leave-one-out loss is
# optimistic because a round is never wholly left out.
LOSS_PENALTIES = {ModelFamily.LINEAR: 0.0, ModelFamily.KERNEL: 0.006, ModelFamily.SOFTMAX: 0.03}
# These log-likelihoods are taken off the loss. While the data cannot tell families apart, a richer one explores better.
LOSS_CREDITS = {ModelFamily.LINEAR: 0.0, ModelFamily.KERNEL: 1.0, ModelFamily.SOFTMAX: 3.0}
# A family whose loss is this far above the best is skipped. Its deficit decays with each solve, so it is retried later.
MAX_DEFICIT = 6.0
DEFICIT_DECAY = 0.75
MIN_SOFTMAX_ACTIONS = 4  # with fewer actions, one action's success says little about the others
MAX_SOFTMAX_CELLS = 4_000_000  # limits actions × rounds, as a softmax scores every action in every round
TREE_PAUSE_SOLVES = 4  # after trees have failed to help, this many solves do not try them


class FamilyState(msgspec.Struct):
    hyperparameters: Hyperparameters | None = None
    head: Head | None = None  # from the last solve, unless that skipped this family
    deficit: float = 0.0  # how far its loss is above the best family's


class ModelSelection(msgspec.Struct):
    """How the families compared for one quantity at the last solve."""

    actions: list[int] = []
    families: dict[ModelFamily, FamilyState] = {}
    best: ModelFamily | None = None
    tree_pause: int = 0  # the solves left until trees are tried again


class EncodedInputs(NamedTuple):
    """The rounds' inputs as this solve encodes them, and as the last one did."""

    current: Floats  # (columns, rounds)
    names: list[str]
    before: Floats | None  # (the last solve's columns, rounds)
    same_for_all_actions: bool


def _candidate_families(observed: ScaledTargets, columns: EncodedInputs) -> list[ModelFamily]:
    if not columns.names:
        return [ModelFamily.LINEAR]
    actions, rounds = len(observed.actions), len(observed.targets)
    suits_softmax = observed.all_or_nothing and columns.same_for_all_actions and actions >= MIN_SOFTMAX_ACTIONS
    if suits_softmax and actions * rounds <= MAX_SOFTMAX_CELLS:
        return list(ModelFamily)
    return [ModelFamily.LINEAR, ModelFamily.KERNEL]


def _initial_scores(
    family: ModelFamily, observed: ScaledTargets, before: Floats | None, previous: ModelSelection
) -> Floats:
    """Initial scores for a fit: those of the family's last head, or else the best family's, or else constant ones."""
    targets = observed.targets
    heads = [previous.families[known].head for known in (family, previous.best) if known in previous.families]
    head = next(filter(None, heads), None)
    if head is None or before is None:
        if family is ModelFamily.SOFTMAX:
            return np.zeros((len(observed.actions), len(targets)), np.float32)
        return np.full(len(targets), logit((targets.sum() + 0.5) / (len(targets) + 1)))
    design, weights = head.basis.expand(before), head.weights[:, 0]
    if family is not ModelFamily.SOFTMAX:
        link = (Softmax if head.is_softmax else IndependentLogistic)(design, observed.rows, targets)
        return link.logits(link.scores(weights))
    scores = weights @ design
    return scores if head.is_softmax else log_expit(scores) - np.log(np.maximum(1 - expit(scores).sum(axis=0), 0.05))


def choose_head(
    observed: ScaledTargets, columns: EncodedInputs, previous: ModelSelection, random: np.random.Generator
) -> tuple[Head, ModelSelection]:
    if previous.actions != observed.actions.tolist():
        previous = ModelSelection(observed.actions.tolist())
    earlier = {
        family: previous.families.get(family, FamilyState()) for family in _candidate_families(observed, columns)
    }
    families = {
        family: FamilyState(entry.hyperparameters, None, DEFICIT_DECAY * entry.deficit)
        for family, entry in earlier.items()
    }
    max_deficit = max(MAX_DEFICIT, min(entry.deficit for entry in families.values()))
    fits = {
        family: fit_head(
            family,
            observed,
            columns.current,
            columns.names,
            _initial_scores(family, observed, columns.before, previous),
            entry.hyperparameters,
            random,
        )
        for family, entry in families.items()
        if entry.deficit <= max_deficit
    }
    precision = 1 / observed.by_round(np.min([fit.hyperparameters.dispersion for fit in fits.values()], axis=0))
    losses = {
        family: float(loss(fit.held_out, observed.targets) @ precision) * (1 + LOSS_PENALTIES[family])
        - LOSS_CREDITS[family]
        for family, fit in fits.items()
    }
    best = min(losses, key=losses.__getitem__)
    families |= {
        family: FamilyState(fit.hyperparameters, fit.head, losses[family] - losses[best])
        for family, fit in fits.items()
    }
    if previous.tree_pause:
        return fits[best].head, ModelSelection(previous.actions, families, best, previous.tree_pause - 1)
    head = _with_trees(fits[best], observed, columns.current, precision, random)
    return head, ModelSelection(previous.actions, families, best, 0 if head.trees else TREE_PAUSE_SOLVES)


def _with_trees(
    fitted: FittedHead, observed: ScaledTargets, columns: Floats, precision: Floats, random: np.random.Generator
) -> Head:
    action = np.repeat(np.arange(len(observed.actions)), observed.sizes)
    relevance = np.array(list(fitted.hyperparameters.relevance.values()))
    trees = fit_trees(action, columns, relevance, fitted.held_out, observed.targets, precision, random)
    return msgspec.structs.replace(fitted.head, trees=trees)
