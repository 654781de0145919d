"""A recording: a checkpoint and the journal's batches after it, which hold the events, the policies and the seed.

In a file, each item is its length in eight bytes and then the same envelope that the journal holds.
"""

import os
from collections.abc import AsyncGenerator, Iterable, Iterator
from contextlib import aclosing
from pathlib import Path
from typing import BinaryIO

from satchel import storage
from satchel.bus.base import Bus, Partition
from satchel.service import journal
from satchel.service.batch import Batch

LENGTH_BYTES = 8


class RecordingError(ValueError):
    """The message names the file and the cause."""


async def journal_items(bus: Bus, partition: Partition, follow: bool) -> AsyncGenerator[bytes]:
    """The oldest checkpoint that is kept, and every batch since."""
    first, end = await bus.extent(partition)
    started = False
    async with aclosing(journal.items(bus, partition, first, None if follow else end)) as items:
        async for label, packed in items:
            if (label.kind == "batch") == started:
                started = True
                yield packed


def append(file: BinaryIO, packed: bytes) -> None:
    file.write(len(packed).to_bytes(LENGTH_BYTES) + packed)
    file.flush()


def file_items(path: str | os.PathLike[str]) -> Iterator[bytes]:
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while head := file.read(LENGTH_BYTES):
            if (length := int.from_bytes(head)) > size - file.tell():
                raise RecordingError(f"{path} is cut short, or is not a recording; `satchel record` writes one")
            yield file.read(length)


def unpacked(items: Iterable[bytes], source: object) -> tuple[journal.Checkpoint, Iterator[Batch]]:
    def unpack(packed: bytes, kind: type[storage.T]) -> storage.T:
        try:
            return storage.unpack(packed, kind)
        except storage.StorageError as error:
            raise RecordingError(f"{source} cannot be replayed: {error}") from None

    remaining = iter(items)
    return unpack(next(remaining, b""), journal.Checkpoint), (unpack(packed, Batch) for packed in remaining)
