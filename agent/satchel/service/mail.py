"""What shards write to each other's partition of the inbox topic. Each record stands by itself."""

from collections.abc import Iterator, Sequence

import msgspec

from satchel import storage
from satchel.bus.base import Message
from satchel.core.grant import Grant
from satchel.core.tally import Tally
from satchel.learning.policy import Policy
from satchel.service import journal

FORWARDED_BYTES = 400_000  # one more event of the largest size still fits a record


class Forwarded(msgspec.Struct, array_like=True, gc=False):
    """A record that came on another partition than its id's."""

    partition: int
    offset: int
    timestamp: int
    value: bytes


class PolicyPart(msgspec.Struct):
    part: int
    parts: int
    data: bytes


class Mail(msgspec.Struct, omit_defaults=True):
    contexts: list[Forwarded] = []
    outcomes: list[Forwarded] = []
    tally: Tally | None = None  # to shard 0
    grant: Grant | None = None  # from it
    policy: PolicyPart | None = None  # from it

    def message(self) -> Message:
        return None, storage.pack(self)


def bundles(records: Sequence[Forwarded]) -> Iterator[list[Forwarded]]:
    bundle, size = list[Forwarded](), 0
    for record in records:
        bundle.append(record)
        if (size := size + len(record.value) + 40) >= FORWARDED_BYTES:
            yield bundle
            bundle, size = [], 0
    if bundle:
        yield bundle


def policy_messages(policy: Policy) -> list[Message]:
    parts = journal.cut(storage.pack(policy))
    return [Mail(policy=PolicyPart(place, len(parts), data)).message() for place, data in enumerate(parts)]
