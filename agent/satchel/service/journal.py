"""A shard's journal: checkpoints, and the batches since, in one partition.

Each item is packed by `storage` and cut into records that a broker will take. The group's committed
offset on the journal points at the latest checkpoint. It is only a short cut: without it, recovery
reads from the oldest record.
"""

import hashlib
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Literal

import msgspec

from satchel import storage
from satchel.bus.base import MAX_MESSAGE_BYTES, Bus, BusRefusalError, Message, Partition
from satchel.bus.reading import read_range
from satchel.core.shard import ShardState
from satchel.service.batch import ByInput

PART_BYTES = MAX_MESSAGE_BYTES - 1000


class Checkpoint(msgspec.Struct):
    shard: ShardState
    positions: ByInput


class Label(msgspec.Struct, frozen=True):
    """A record's key, as JSON."""

    kind: Literal["checkpoint", "batch"]
    sequence: int  # batches so far; a checkpoint repeats that of the batch before it
    writer: str
    digest: str
    parts: int
    part: int = 0


class JournalError(BusRefusalError):
    def __init__(self, partition: Partition, cause: str) -> None:
        super().__init__(
            f"the journal {partition.topic} cannot be used: {cause}. The ledger is kept there, and starting "
            "without it would spend the budgets twice; see Recovery in docs/running.md"
        )


def digest(packed: bytes) -> str:
    return hashlib.sha256(packed).hexdigest()[:32]


def messages(kind: Literal["checkpoint", "batch"], sequence: int, writer: str, packed: bytes) -> list[Message]:
    starts = range(0, len(packed), PART_BYTES)
    whole = digest(packed)
    return [
        (
            msgspec.json.encode(Label(kind, sequence, writer, whole, len(starts), part)),
            packed[start : start + PART_BYTES],
        )
        for part, start in enumerate(starts)
    ]


def read_label(partition: Partition, offset: int, key: bytes | None) -> Label:
    try:
        return msgspec.json.decode(key or b"", type=Label)
    except msgspec.DecodeError:
        raise JournalError(partition, f"the record at offset {offset} was not written by Satchel") from None


async def items(bus: Bus, partition: Partition, start: int, end: int | None) -> AsyncGenerator[tuple[Label, bytes]]:
    """Each whole item between two offsets, or for ever without an end."""
    parts: list[bytes] = []
    async with aclosing(read_range(bus, partition, start, end)) as batches:
        async for records in batches:
            for record in records:
                label = read_label(partition, record.offset, record.key)
                if label.part == 0:
                    parts.clear()
                parts.append(record.value or b"")
                if len(parts) == label.parts == label.part + 1:
                    yield label, b"".join(parts)


def unpack(partition: Partition, label: Label, packed: bytes, kind: type[storage.T]) -> storage.T:
    try:
        return storage.unpack(packed, kind)
    except storage.StorageError as error:
        raise JournalError(partition, f"{label.kind} {label.sequence} cannot be read, as {error}") from None
