"""Puts each round in a group, by a hash of whom it is about."""

import math
import struct
from collections.abc import Sequence
from hashlib import blake2b

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import account_key, feature_value
from satchel.contract.campaign.rollout import BASELINE, SATCHEL
from satchel.core.rollout.tally import BUCKETS
from satchel.core.rounds import Placement
from satchel.learning.problem.context import ContextView

RECENT_ROUNDS = 500  # the memory of the recent means


class GroupCounts(msgspec.Struct):
    rounds: dict[str, int] = {}  # by group
    suggested: dict[str, int] = {}  # by action, in the baseline group
    refused: dict[str, int] = {}  # by group: the rounds in which no action fitted the money
    # Means over the recent rounds, of which the last two are the baseline group's:
    without_subject: float = 0.0
    without_baseline: float = 0.0  # the context did not offer it
    suggested_cost: dict[str, float] = {}  # by resource, as forecast

    def copy(self) -> "GroupCounts":
        tables = ("rounds", "suggested", "refused", "suggested_cost")
        return msgspec.structs.replace(self, **{name: getattr(self, name).copy() for name in tables})


def recent_mean(mean: float, total: float, count: int, earlier: int) -> float:
    """`mean` was over `earlier` rounds, and `count` more add up to `total`."""
    faded, even = -math.expm1(-count / RECENT_ROUNDS), count / (count + earlier)
    return mean + (faded if faded > even else even) * (total / count - mean)


def keys_of(feature: str | None, contexts: Sequence[ContextView]) -> list[str]:
    """The subjects or the episodes. One is empty where its context lacks the feature, and so is the list with none."""
    if feature is None:
        return []
    return [account_key(feature_value(each.features, feature)) if each.features else "" for each in contexts]


def placements(campaign: Campaign, keys: Sequence[str], share: float, trial: int, cohort: int) -> list[Placement]:
    """A key's place between 0 and 1 is fixed, so a higher share only moves keys into Satchel's group."""
    named, first_baseline, digests = blake2b(f"{campaign.name} ".encode(), digest_size=8), int(share * 2**64), []
    for key in keys:
        (own := named.copy()).update(key.encode())
        digests.append(own.digest())
    hashes = struct.unpack(f">{len(keys)}Q", b"".join(digests))
    return [
        Placement(SATCHEL, number % BUCKETS, share, trial, cohort)
        if number < first_baseline
        else Placement(BASELINE, number % BUCKETS + BUCKETS, share, trial, cohort)
        for number in hashes
    ]
