"""Messages between shards as records of the inbox topic. Each record can be read by itself."""

from collections.abc import Iterator, Sequence

from satchel.bus.base import Message
from satchel.core.sharding.messages import Forwarded, PolicyPart, ShardMessage
from satchel.learning.policy import Policy
from satchel.service.journal import entries
from satchel.storage.packing import pack

FORWARDED_BYTES = 400_000  # leaves room in a record for one more event of the largest size


def encoded(message: ShardMessage) -> Message:
    return None, pack(message)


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
    parts = entries.cut(pack(policy))
    return [encoded(ShardMessage(policy=PolicyPart(place, len(parts), data))) for place, data in enumerate(parts)]
