"""A batch of contexts with all that is worked out for it once, and one stretch of it as drawn."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.contract.events import Reason
from satchel.core.deciding.admission import Admission
from satchel.core.deciding.claims import Claims, Stretch
from satchel.core.deciding.price_list import Quotes
from satchel.core.deciding.served import ServedAppraisal, ServedPolicy
from satchel.core.events.parsed import ParsedContext
from satchel.core.pacing.pacer import PacerState
from satchel.core.rollout.groups import GroupCounts
from satchel.core.rounds import Placement
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.problem.offers import Offers


class DecisionCounts(msgspec.Struct):
    repeated_contexts: int = 0
    idle: int = 0  # Satchel's rounds while paused or past the horizon, which could earn nothing
    exploring: int = 0  # rounds whose action was not the most probable
    masked: dict[str, int] = {}  # by limit: how often one of its accounts had too little for a candidate
    crowded: int = 0  # rounds in which an action was masked by max_accounts
    groups: GroupCounts | None = None


class Serving(NamedTuple):
    """What the shard serves a table with."""

    now: float
    policy: ServedPolicy
    pacer: PacerState
    counts: DecisionCounts
    halted_by: Reason | None  # if set, every context gets none for this reason


class Grouping(NamedTuple):
    """A table's rounds in a rollout."""

    placements: list[Placement]
    subjects: list[str]
    is_baseline: Bools  # (rounds,)
    rows: Ints  # (rounds,): the baseline's. It is none's where the round does not offer it
    is_missing: Bools  # (rounds,): where that is so in the baseline group

    def pinned(self, rounds: slice, allowed: Bools, drawn: Ints, chances: Floats) -> tuple[Ints, Floats]:
        """The rows and their probabilities, once each baseline round has its baseline, or none if that does not fit."""
        is_baseline, none = self.is_baseline[rounds], len(allowed)
        rows = np.where(is_baseline, np.where(allowed.any(axis=0), self.rows[rounds], none), drawn)
        return rows, np.where(is_baseline, np.arange(none + 1)[:, None] == rows, chances)


class Table(NamedTuple):
    contexts: Sequence[ParsedContext]
    offers: Offers
    choices: Bools  # (rows, rounds): what the policy may choose if it fits
    offered: Bools  # the same, but a baseline round has only its baseline
    reasons: list[str]  # by round, unless nothing fits
    quotes: Quotes
    claims: Claims
    appraisal: ServedAppraisal
    grouping: Grouping | None


class Draws(NamedTuple):
    """The arrays cover all the stretch's rounds, whether or not their draws stand."""

    rounds: slice
    stretch: Stretch
    admission: Admission
    charges: Floats | None  # by the accounts by key
    chances: Floats  # (rows + 1, rounds): the policy's
    drawn: Ints  # the policy's rows
    probabilities: Floats  # these two are what the rounds get
    rows: Ints
