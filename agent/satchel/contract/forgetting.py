"""Which rounds a campaign has forgotten. The shards, the learner and the readers of the history all go by this."""

import math
from collections.abc import Sequence
from hashlib import blake2b

import msgspec
import orjson

from satchel.contract.campaign.limits import account_key, feature_value

PREFIX = "forgotten:"
SWEEPS = 20  # in one retention. Each takes what is within two more of expiring, as a journal keeps two checkpoints


def pseudonym(campaign: str, key: str) -> str:
    """What stands for a forgotten subject or episode. It is the same on every shard, and after a restart."""
    if not key or key.startswith(PREFIX):
        return key
    return PREFIX + blake2b(f"{campaign} {key}".encode(), digest_size=12).hexdigest()


class Erasure(msgspec.Struct, frozen=True):
    """A forget event that has been checked. It is for some subjects, or else for a stretch of time."""

    subjects: list[str] = []  # their pseudonyms
    since: float = 0.0
    until: float = math.inf


class Forgotten(msgspec.Struct):
    campaign: str = ""  # its name
    count: int = 0  # of the erasures
    latest: float = 0.0  # the time of the last
    features: list[str] = []  # those that have named the subjects
    subjects: dict[str, float] = {}  # by pseudonym: the rounds before this time
    stretches: list[tuple[float, float]] = []
    # Under a retention:
    expired_before: float = 0.0
    began: float = 0.0  # when it first applied. An imported round has no time, and counts from then

    def take(
        self, erasures: Sequence[Erasure], feature: str | None, retention: float | None, now: float
    ) -> "Forgotten | None":
        """Returns one with only these erasures, or None if there are none and no sweep is due.

        Only the rounds so far are forgotten, including those of this instant.
        """
        expired_before = self.expired_before
        if retention:
            self.began, step = min(self.began or now, now), retention / SWEEPS
            expired_before = max((math.floor(now / step) + 2) * step - retention, 0.0)
        if not erasures and expired_before == self.expired_before:
            return None
        self.expired_before, end = expired_before, math.nextafter(now, math.inf)
        self.count, self.latest = self.count + len(erasures), now if erasures else self.latest
        stretches = [(each.since, min(each.until, end)) for each in erasures if not each.subjects]
        subjects = {subject: end for each in erasures for subject in each.subjects}
        if subjects and feature and feature not in self.features:
            self.features = [*self.features, feature]
        self.stretches += stretches
        self.subjects |= subjects
        return msgspec.structs.replace(self, subjects=subjects, stretches=stretches)

    def shown(self, key: str) -> str:
        """The key, or its pseudonym if that subject has been forgotten."""
        return hidden if (hidden := pseudonym(self.campaign, key)) in self.subjects else key

    def is_expired(self, time: float) -> bool:
        return (time or self.began) < self.expired_before

    def has_time(self, time: float) -> bool:
        return self.is_expired(time) or any(since <= time < until for since, until in self.stretches)

    def has_subject(self, time: float, subject: str | None, context: bytes = b"") -> bool:
        """The context is read where the round has no subject of its own, as it may be older than that key."""
        if not self.subjects or time > self.latest:
            return False
        keys = [subject] if subject else self._subjects_in(context)
        return any(time < self.subjects.get(pseudonym(self.campaign, key), -1) for key in keys)

    def covers(self, time: float, subject: str | None, context: bytes = b"") -> bool:
        return self.has_time(time) or self.has_subject(time, subject, context)

    def _subjects_in(self, context: bytes) -> list[str]:
        try:
            features = orjson.loads(context)["features"]
            return [account_key(feature_value(features, name)) for name in self.features]
        except (ValueError, LookupError, TypeError, AttributeError):
            return []
