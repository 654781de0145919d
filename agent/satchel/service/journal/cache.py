"""Keeps a copy of the latest checkpoint on disk, so that a restart need not read it from the bus."""

import logging
from pathlib import Path

from satchel.bus.base import Partition
from satchel.service.journal import entries
from satchel.storage.files import write_atomically
from satchel.storage.v1.items import JournalKey

log = logging.getLogger("satchel")


class CheckpointCache:
    """The copy is used only if its digest is the one in the journal. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None, partition: Partition) -> None:
        self._path = folder and folder / f"{partition.topic}-{partition.number}.checkpoint"

    def get(self, key: JournalKey) -> bytes | None:
        if self._path is None or not self._path.is_file():
            return None
        try:
            packed = self._path.read_bytes()
            if entries.digest(packed) == key.digest:
                return packed
            self._path.replace(self._path.with_suffix(".set-aside"))
            log.warning("set aside a local checkpoint that is not the journal's", extra={"path": self._path})
        except OSError as error:
            log.warning("could not use the local checkpoint", extra={"cause": error})
        return None

    def put(self, packed: bytes) -> None:
        if self._path is not None:
            try:
                write_atomically(self._path, packed)
            except OSError as error:
                log.warning("could not keep a local checkpoint; restarts read the journal's", extra={"cause": error})
