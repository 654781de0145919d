"""Encodes the messages between shards as records of the inbox topic. Each record can be read by itself."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from satchel.bus.base import Message
from satchel.core.budget.control import ParsedControl
from satchel.core.shard import Shard
from satchel.core.sharding.bank import MAX_ACCOUNTS_AT_ONCE
from satchel.core.sharding.messages import (
    DecideRequest,
    DecideResponse,
    Forwarded,
    PolicyPart,
    ShardMessage,
    Translated,
)
from satchel.learning.policy import Policy
from satchel.service.journal import entries
from satchel.storage.packing import pack

FORWARDED_BYTES = 400_000  # leaves space in a record for one more event of the largest size
OVERHEAD_BYTES = 40  # of each forwarded event, for its partition, offset and timestamp
# A record of requests has its sender's name as its key. The answers have that name behind this prefix, so that each
# reader of an inbox unpacks only what is meant for it. An older release gives no name, and answers under none.
ANSWERS_KEY = b"answers"

Carried = TypeVar("Carried", Forwarded, Translated, DecideRequest, DecideResponse)


def encoded(message: ShardMessage, asker: bytes = b"") -> Message:
    return (ANSWERS_KEY + asker if message.answers else asker or None), pack(message)


def bundles(records: Sequence[Carried]) -> Iterator[list[Carried]]:
    """Group the records so that each group fits in one message."""
    bundle, size = list[Carried](), 0
    for record in records:
        added = len(record.value) + OVERHEAD_BYTES + 4 * len(getattr(record, "id", ""))
        if isinstance(record, Translated):  # with its original, it may need a message to itself
            added += len(record.source.value or b"") + len(record.source.topic) + 4 * len(record.source.name)
            if bundle and added >= FORWARDED_BYTES:
                yield bundle
                bundle, size = [], 0
        bundle.append(record)
        size += added
        if size >= FORWARDED_BYTES:
            yield bundle
            bundle, size = [], 0
    if bundle:
        yield bundle


def control_messages(home: Shard, control: ParsedControl) -> list[Message]:
    """A control event that shard 0 has applied, for the other shards."""
    parts = [ParsedControl(control.budgets, control.paused)] if control.budgets or control.paused is not None else []
    parts += [home.share_in_force()] if control.share is not None else []
    parts += [ParsedControl(forget=control.forget)] if control.forget else []
    for change in home.budget.limit_changes(control):
        parts += [ParsedControl(forwarded=[part]) for part in change.parts(MAX_ACCOUNTS_AT_ONCE)]
    return [encoded(ShardMessage(control=part)) for part in parts]


def policy_messages(policy: Policy) -> list[Message]:
    parts = entries.split(pack(policy))
    return [encoded(ShardMessage(policy=PolicyPart(index, len(parts), data))) for index, data in enumerate(parts)]
