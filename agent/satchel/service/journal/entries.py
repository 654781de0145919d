"""The format of a shard's journal, which holds checkpoints and the batches after them in one partition.

Each item is packed by `storage` and cut into records that a broker will take. The group's committed
offset on the journal points at the latest checkpoint. It is only a short cut: without it, recovery
reads from the oldest record.
"""

import hashlib
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from typing import Literal, TypeVar

import msgspec

from satchel.bus.base import MAX_MESSAGE_BYTES, Bus, BusRefusalError, Message, Partition
from satchel.bus.reading import read_range, read_ranges
from satchel.storage.envelope import StorageError
from satchel.storage.packing import Origin, unpack
from satchel.storage.v1.items import JournalKey

PART_BYTES = MAX_MESSAGE_BYTES - 1000

T = TypeVar("T")


class JournalError(BusRefusalError):
    def __init__(self, partition: Partition, cause: str) -> None:
        super().__init__(
            f"the journal {partition.topic} cannot be used: {cause}. The ledger is kept there, and starting "
            "without it would spend the budgets twice; see docs/explanation/recovery.md"
        )


def digest(packed: bytes) -> str:
    return hashlib.sha256(packed).hexdigest()[:32]


def split(packed: bytes) -> list[bytes]:
    return [packed[start : start + PART_BYTES] for start in range(0, len(packed), PART_BYTES)]


def messages(kind: Literal["checkpoint", "batch"], sequence: int, shards: int, packed: bytes) -> list[Message]:
    parts = split(packed)
    checksum = digest(packed) if kind == "checkpoint" else ""
    keys = (JournalKey(kind, sequence, shards, checksum, len(parts), index) for index in range(len(parts)))
    return list(zip(map(msgspec.json.encode, keys), parts, strict=True))


def read_key(partition: Partition, offset: int, key: bytes | None) -> JournalKey:
    try:
        return msgspec.json.decode(key or b"", type=JournalKey)
    except msgspec.DecodeError:
        raise JournalError(partition, f"the record at offset {offset} was not written by Satchel") from None


async def shards(bus: Bus, partition: Partition) -> int | None:
    """The number of shards that the campaign was started with, or None if it has never run."""
    first, end = await bus.extent(partition)
    async with aclosing(read_range(bus, partition, first, end)) as batches:
        records = await anext(batches, None)
    return read_key(partition, records[0].offset, records[0].key).shards if records else None


async def items(
    bus: Bus, starts: Mapping[Partition, int], ends: Mapping[Partition, int] | None
) -> AsyncGenerator[tuple[Partition, JournalKey, bytes]]:
    """Yield each complete item between the offsets. Without `ends`, follow the partitions for ever."""
    parts: dict[Partition, list[bytes]] = {partition: [] for partition in starts}
    async with aclosing(read_ranges(bus, starts, ends)) as batches:
        async for partition, records in batches:
            for record in records:
                key = read_key(partition, record.offset, record.key)
                collected = parts[partition]
                if key.part == 0:
                    collected.clear()
                collected.append(record.value or b"")
                if len(collected) == key.parts == key.part + 1:
                    yield partition, key, b"".join(collected)


def read_item(partition: Partition, key: JournalKey, packed: bytes, kind: type[T], origin: Origin | None = None) -> T:
    try:
        return unpack(packed, kind, origin=origin)
    except StorageError as error:
        raise JournalError(partition, f"{key.kind} {key.sequence} cannot be read, as {error}") from None
