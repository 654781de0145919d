"""Chooses a head's form by how well each forecasts the rounds that it leaves out, one at a time."""

from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import expit, log_expit, logit

from satchel.learning.arrays import Floats
from satchel.learning.models.head import Head
from satchel.learning.models.head_fitting import Fitted, Hyperparameters, ModelFamily, fit_head
from satchel.learning.models.links import IndependentLogistic, Softmax, loss
from satchel.learning.models.targets import ScaledTargets
from satchel.learning.models.trees import fit_trees

# As shares of the loss. A kernel is slower to serve, and a rival's round is never wholly left out.
HANDICAPS = {ModelFamily.LINEAR: 0.0, ModelFamily.KERNEL: 0.006, ModelFamily.SOFTMAX: 0.03}
# As log-likelihoods. While the data cannot yet tell, the richer form explores better.
HEAD_STARTS = {ModelFamily.LINEAR: 0.0, ModelFamily.KERNEL: 1.0, ModelFamily.SOFTMAX: 3.0}
# A form this far behind the leader rests. Its deficit fades with each solve, so it is tried again in time.
RESTING_DEFICIT = 6.0
FADING = 0.75
MIN_RIVALS = 4  # among fewer, a success says little that is new about the others
MAX_RIVAL_CELLS = 4_000_000  # it scores every action in every round
TREE_REST_SOLVES = 4


class FamilyState(msgspec.Struct):
    experience: Hyperparameters | None = None
    head: Head | None = None  # from the last solve, unless it rested
    deficit: float = 0.0


class ModelSelection(msgspec.Struct):
    actions: list[int] = []
    entries: dict[ModelFamily, FamilyState] = {}
    leader: ModelFamily | None = None
    tree_rest: int = 0


class EncodedInputs(NamedTuple):
    """The rounds' inputs as this solve encodes them, and as the last one did."""

    now: Floats
    names: list[str]
    before: Floats | None
    same_for_all_actions: bool


def _forms(observed: ScaledTargets, columns: EncodedInputs) -> list[ModelFamily]:
    if not columns.names:
        return [ModelFamily.LINEAR]
    actions, rounds = len(observed.actions), len(observed.targets)
    can_be_rivals = observed.all_or_nothing and columns.same_for_all_actions and actions >= MIN_RIVALS
    return (
        list(ModelFamily)
        if can_be_rivals and actions * rounds <= MAX_RIVAL_CELLS
        else [ModelFamily.LINEAR, ModelFamily.KERNEL]
    )


def _start(form: ModelFamily, observed: ScaledTargets, before: Floats | None, past: ModelSelection) -> Floats:
    """Scores to begin from: those of the form's last head, or else the leader's, or else flat ones."""
    targets = observed.targets
    heads = [past.entries[known].head for known in (form, past.leader) if known in past.entries]
    head = next(filter(None, heads), None)
    if head is None or before is None:
        if form is ModelFamily.SOFTMAX:
            return np.zeros((len(observed.actions), len(targets)), np.float32)
        return np.full(len(targets), logit((targets.sum() + 0.5) / (len(targets) + 1)))
    design, weights = head.basis.expand(before), head.weights[:, 0]
    if form is not ModelFamily.SOFTMAX:
        link = (Softmax if head.rival else IndependentLogistic)(design, observed.rows, targets)
        return link.logits(link.scores(weights))
    scores = weights @ design
    return scores if head.rival else log_expit(scores) - np.log(np.maximum(1 - expit(scores).sum(axis=0), 0.05))


def choose_head(
    observed: ScaledTargets, columns: EncodedInputs, past: ModelSelection, random: np.random.Generator
) -> tuple[Head, ModelSelection]:
    if past.actions != observed.actions.tolist():
        past = ModelSelection(observed.actions.tolist())
    earlier = {form: past.entries.get(form, FamilyState()) for form in _forms(observed, columns)}
    entries = {form: FamilyState(entry.experience, None, FADING * entry.deficit) for form, entry in earlier.items()}
    awake_below = max(RESTING_DEFICIT, min(entry.deficit for entry in entries.values()))
    fits = {
        form: fit_head(
            form,
            observed,
            columns.now,
            columns.names,
            _start(form, observed, columns.before, past),
            entry.experience,
            random,
        )
        for form, entry in entries.items()
        if entry.deficit <= awake_below
    }
    precision = 1 / observed.by_round(np.min([fit.experience.dispersion for fit in fits.values()], axis=0))
    losses = {
        form: float(loss(fit.held_out, observed.targets) @ precision) * (1 + HANDICAPS[form]) - HEAD_STARTS[form]
        for form, fit in fits.items()
    }
    leader = min(losses, key=losses.__getitem__)
    entries |= {
        form: FamilyState(fit.experience, fit.head, losses[form] - losses[leader]) for form, fit in fits.items()
    }
    if past.tree_rest:
        return fits[leader].head, ModelSelection(past.actions, entries, leader, past.tree_rest - 1)
    head = _with_trees(fits[leader], observed, columns.now, precision, random)
    return head, ModelSelection(past.actions, entries, leader, 0 if head.trees else TREE_REST_SOLVES)


def _with_trees(
    fitted: Fitted, observed: ScaledTargets, columns: Floats, precision: Floats, random: np.random.Generator
) -> Head:
    action = np.repeat(np.arange(len(observed.actions)), observed.sizes)
    relevance = np.array(list(fitted.experience.relevance.values()))
    trees = fit_trees(action, columns, relevance, fitted.held_out, observed.targets, precision, random)
    return msgspec.structs.replace(fitted.head, trees=trees)
