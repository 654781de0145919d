"""Chooses a head's form by how each one forecast the rounds that came after it was fitted."""

from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import expit, log_expit, logit

from satchel.learning.arrays import Floats
from satchel.learning.head import Head
from satchel.learning.head_fitting import Experience, Fitted, Form, fit_head
from satchel.learning.links import Rival, Separate, loss
from satchel.learning.observed import Observed
from satchel.learning.trees import fit_trees

# Deficits are log-likelihoods behind the leader. They fade, so a form that rests gets another try in time.
FADING = 0.75
RESTING_DEFICIT = 8.0
KERNEL_HANDICAP = 0.004  # of the loss: a kernel is slower to serve, so a tie goes to the straight line
# Forecasts are judged on the actions taken, while most of a rival form's gain lies in those not taken.
HEAD_STARTS = {Form.LINEAR: 0.0, Form.KERNEL: 1.0, Form.RIVAL: 5.0}
MAX_RIVAL_CELLS = 4_000_000  # it scores every action in every round
TREE_REST_SOLVES = 3


class Entry(msgspec.Struct):
    experience: Experience | None = None
    head: Head | None = None  # from the last solve, unless it rested
    deficit: float = 0.0


class Contest(msgspec.Struct):
    entries: dict[Form, Entry] = {}
    leader: Form | None = None
    tree_rest: int = 0


class Columns(NamedTuple):
    """The rounds' inputs as this solve encodes them, and as the last one did."""

    now: Floats
    names: list[str]
    before: Floats | None
    same_for_all_actions: bool


def _forms(observed: Observed, columns: Columns) -> list[Form]:
    if not columns.names:
        return [Form.LINEAR]
    actions, rounds = len(observed.actions), len(observed.targets)
    can_be_rivals = observed.all_or_nothing and columns.same_for_all_actions and actions > 1
    return list(Form) if can_be_rivals and actions * rounds <= MAX_RIVAL_CELLS else [Form.LINEAR, Form.KERNEL]


class _Hindsight:
    """What a head of the last solve says of this solve's rounds."""

    def __init__(self, head: Head, observed: Observed, before: Floats) -> None:
        self._head, design = head, head.basis.expand(before)
        link = (Rival if head.rival else Separate)(design, observed.rows, observed.targets)
        self._design, self._scores = design, link.scores(head.weights[:, 0])
        self.logits = link.logits(self._scores)

    def start(self, form: Form) -> Floats:
        if form is not Form.RIVAL:
            return self.logits
        if self._head.rival:
            return self._scores
        every = self._head.weights[:, 0] @ self._design
        return np.asarray(log_expit(every) - np.log(np.maximum(1 - expit(every).sum(axis=0), 0.05)))


def _flat_start(form: Form, observed: Observed) -> Floats:
    targets = observed.targets
    if form is Form.RIVAL:
        return np.zeros((len(observed.actions), len(targets)), np.float32)
    return np.full(len(targets), logit((targets.sum() + 0.5) / (len(targets) + 1)))


def _deficits(past: Contest, forms: list[Form], hindsight: dict[Form, _Hindsight], observed: Observed) -> dict[Form, float]:
    deficits = {form: FADING * past.entries.get(form, Entry()).deficit for form in forms}
    if past.leader in hindsight and (experience := past.entries[past.leader].experience):
        fresh = observed.fresh
        precision = 1 / observed.by_round(experience.dispersion)[fresh]
        losses = {
            form: float(loss(seen.logits[fresh], observed.targets[fresh]) @ precision)
            * (1 if form is Form.LINEAR else 1 + KERNEL_HANDICAP)
            for form, seen in hindsight.items()
        }
        for form in losses.keys() & deficits.keys():
            deficits[form] += losses[form] - losses[past.leader]
    return deficits


def choose_head(observed: Observed, columns: Columns, past: Contest, random: np.random.Generator) -> tuple[Head, Contest]:
    hindsight = {
        form: _Hindsight(entry.head, observed, columns.before)
        for form, entry in past.entries.items()
        if entry.head and columns.before is not None
    }
    deficits = _deficits(past, _forms(observed, columns), hindsight, observed)
    # A form that rested has shown nothing new, so it cannot take the lead before it has been tried again.
    contenders = [form for form in deficits if form in hindsight] or list(deficits)
    leader = min(contenders, key=lambda form: deficits[form] - HEAD_STARTS[form])

    entries: dict[Form, Entry] = {}
    fits: dict[Form, Fitted] = {}
    for form, deficit in deficits.items():
        entries[form] = entry = Entry(past.entries.get(form, Entry()).experience, None, deficit - deficits[leader])
        if entry.deficit <= RESTING_DEFICIT:
            seen = hindsight.get(form) or hindsight.get(past.leader or form)
            start = seen.start(form) if seen else _flat_start(form, observed)
            fits[form] = fit_head(form, observed, columns.now, columns.names, start, entry.experience, random)
            entry.head, entry.experience = fits[form].head, fits[form].experience

    if past.tree_rest:
        return fits[leader].head, Contest(entries, leader, past.tree_rest - 1)
    head = _with_trees(fits[leader], observed, columns.now, random)
    return head, Contest(entries, leader, 0 if head.trees else TREE_REST_SOLVES)


def _with_trees(fitted: Fitted, observed: Observed, columns: Floats, random: np.random.Generator) -> Head:
    action = np.repeat(np.arange(len(observed.actions)), observed.sizes)
    relevance = np.array(list(fitted.experience.relevance.values()))
    precision = 1 / observed.by_round(fitted.experience.dispersion)
    trees = fit_trees(action, columns, relevance, fitted.held_out, observed.targets, precision, random)
    return msgspec.structs.replace(fitted.head, trees=trees)
