"""Reads and writes recordings. For each shard, a recording has a checkpoint and the batches after it.

Together these hold the events, the policies and the seed. In a file, each item is the same envelope that the journal
holds, with its length in front.
"""

import os
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import BinaryIO, cast

from satchel.bus.base import Bus, Partition
from satchel.contract.campaign.definition import Campaign
from satchel.core.batch import Batch
from satchel.service.journal import entries
from satchel.storage.envelope import LENGTH_BYTES, StorageError, framed
from satchel.storage.items import Checkpoint
from satchel.storage.packing import Origin, unpack

Item = Checkpoint | Batch


class RecordingError(ValueError):
    """The message names the file and the cause."""


async def journal_items(bus: Bus, partitions: Sequence[Partition], follow: bool) -> AsyncGenerator[bytes]:
    """Yield each partition's oldest remaining checkpoint, and every batch after it."""
    extents = {partition: await bus.extent(partition) for partition in partitions}
    starts = {partition: extent.first for partition, extent in extents.items()}
    ends = None if follow else {partition: extent.end for partition, extent in extents.items()}
    started = set[Partition]()
    async with aclosing(entries.items(bus, starts, ends)) as items:
        async for partition, label, packed in items:
            if label.kind == "batch":
                if partition in started:
                    yield packed
            elif partition not in started:
                started.add(partition)
                yield packed


def append(file: BinaryIO, packed: bytes) -> None:
    file.write(framed(packed))
    file.flush()


def file_items(path: str | os.PathLike[str]) -> Iterator[bytes]:
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while head := file.read(LENGTH_BYTES):
            if (length := int.from_bytes(head)) > size - file.tell():
                raise RecordingError(f"{path} is cut short, or is not a recording; `satchel record` writes one")
            yield file.read(length)


def unpacked(items: Iterable[bytes], source: object) -> Iterator[Item]:
    origin = None
    for packed in items:
        try:
            item = cast(Item, unpack(packed, Checkpoint, Batch, origin=origin))
        except StorageError as error:
            raise RecordingError(f"{source} cannot be replayed: {error}") from None
        campaign, shards = (
            (item.shard.campaign, item.shard.shards) if isinstance(item, Checkpoint) else (item.campaign, 0)
        )
        if campaign:
            origin = Origin(Campaign.model_validate_json(campaign), shards or (origin.shards if origin else 1))
        yield item
