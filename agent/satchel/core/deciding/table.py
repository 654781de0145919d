"""A batch of contexts with all that is worked out for it once, and one stretch of it as drawn."""

import struct
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from satchel.contract.events import Reason
from satchel.core.deciding.admission import Admission
from satchel.core.deciding.price_list import Quote, Quotes
from satchel.core.deciding.sampling import Drawn
from satchel.core.deciding.served import ServedAppraisal, ServedPolicy
from satchel.core.events.parsed import ParsedContext
from satchel.core.pacing.calibration import Calibration
from satchel.core.pacing.pacer import PacerState
from satchel.core.pacing.thrift import Thrift
from satchel.core.rollout.groups import GroupCounts
from satchel.core.rounds import EpisodeRef, Placement
from satchel.learning.problem.offers import Mask, Offers


class DecisionCounts(msgspec.Struct):
    repeated_contexts: int = 0
    idle: int = 0  # Satchel's rounds while paused or past the horizon, which could earn nothing
    exploring: int = 0  # rounds whose action was not the most probable
    masked: dict[str, int] = {}  # by limit: how often one of its accounts had too little for a candidate
    crowded: int = 0  # rounds in which an action was masked by max_accounts
    groups: GroupCounts | None = None
    split: dict[str, float] = {}  # by limit: when this shard's part of an account was last too small for any round
    calibration: Calibration = msgspec.field(default_factory=Calibration)
    thrift: Thrift = msgspec.field(default_factory=Thrift)


class Serving(msgspec.Struct, gc=False):
    """What the shard serves a table with."""

    now: float
    policy: ServedPolicy
    pacer: PacerState
    counts: DecisionCounts
    halted_by: Reason | None  # if set, every context gets none for this reason


class Grouping(msgspec.Struct, gc=False):
    """A table's rounds in a rollout."""

    placements: list[Placement]
    is_baseline: list[bool]
    missing: frozenset[int]  # the baseline group's rounds that do not offer their baseline


class Table(msgspec.Struct, gc=False):
    """The lists are by round."""

    contexts: Sequence[ParsedContext]
    offers: Offers
    choices: list[Mask]  # what the policy may choose if it fits
    offered: list[Mask]  # the same, but a pinned round has only the action that it is pinned to
    reasons: list[str]  # unless nothing fits
    quotes: Quotes
    by_round: list[list[Quote]]  # by row, with none last
    keys: list[list[list[str]]]  # see `Claims.keys`
    appraisal: ServedAppraisal
    grouping: Grouping | None
    subjects: list[str]  # each of these two is empty if the campaign has no such feature
    episodes: list[str]

    def is_baseline(self, column: int) -> bool:
        return self.grouping is not None and self.grouping.is_baseline[column]


class Draws(msgspec.Struct, gc=False):
    """A stretch of a table's rounds, whether or not their draws stand."""

    start: int
    allowed: list[Mask]
    admissions: list[Admission]  # empty if no account needed a check
    charges: list[float] | None  # by row, from the accounts by key. With those, a stretch is one round
    policy: Drawn
    given: Drawn  # the same, but with the pinned rounds' own actions
    # By round, where the campaign has episodes:
    episodes: Sequence[EpisodeRef | None] = ()
    is_kept: Sequence[bool] = ()  # whether it keeps its episode's action


@lru_cache(256)
def only(row: int, none: int) -> tuple[Mask, bytes]:
    """The mask with just this row, and the packed probabilities of a round that is sure to take it."""
    is_taken = [each == row for each in range(none + 1)]
    return bytes(is_taken[:-1]), struct.pack(f"<{none + 1}d", *is_taken)


def pinned(drawn: Drawn, is_pinned: Sequence[bool], allowed: list[Mask]) -> Drawn:
    """A pinned round gets the one action that it offers, or none if that does not fit."""
    given = drawn.copy()
    for column, mask in enumerate(allowed):
        if is_pinned[column]:
            given.rows[column] = row = mask.find(1) % (len(mask) + 1)
            given.propensities[column], given.explores[column] = 1.0, False
            given.probabilities[column] = only(row, len(mask))[1]
    return given
