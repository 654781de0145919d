"""Keeps a copy of the latest checkpoint on disk, so that a restart need not read it from the bus."""

import logging
import re
from contextlib import suppress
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
        self._is_current = False
        self._any_shards = re.compile(rf"{re.escape(partition.topic)}-\d+\.(checkpoint(\.\d+\.partial)?|set-aside)")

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
                self._is_current = False
                write_atomically(self._path, packed)
                self._is_current = True
            except OSError as error:
                log.warning("could not keep a local checkpoint; restarts read the journal's", extra={"cause": error})

    def remove_stale(self, before: float) -> None:
        """The campaign's older files are those of shards that have moved, and what crashes have left."""
        try:
            for path in list(self._path.parent.iterdir()) if self._path and self._path.parent.is_dir() else ():
                with suppress(FileNotFoundError):  # another shard was quicker
                    is_stale = not self._is_current if path == self._path else path.stat().st_mtime < before
                    if is_stale and self._any_shards.fullmatch(path.name):
                        path.unlink()
        except OSError as error:
            log.warning("could not remove old local checkpoints, which may hold contexts", extra={"cause": error})
