"""Erases records from the embedded bus's file, which Kafka has no way to do, and keeps the file from other users."""

import sqlite3
import stat
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path

from satchel.bus.base import Message

MAX_REBUILT_BYTES = 64 << 20  # every writer waits while the file is rebuilt
READER_WAIT_SECONDS = 5.0


def keep_private(path: Path, is_new: bool) -> None:
    """A new file is its owner's alone. An older one stays open to others only if they were let write to it.

    It opens no file, as closing one would drop the locks of this process's other connections.
    """
    for each in (path, Path(f"{path}-wal"), Path(f"{path}-shm")):
        with suppress(FileNotFoundError, PermissionError):
            mode = stat.S_IMODE(each.stat().st_mode)
            if is_new:
                each.chmod(stat.S_IRUSR | stat.S_IWUSR)
            elif mode & stat.S_IROTH and not mode & stat.S_IWOTH:
                each.chmod(mode & ~stat.S_IRWXO)


def first_offset_since(db: sqlite3.Connection, partition_id: int, time: float, end: int) -> int:
    """That of the first record that was written at `time` or later, or else `end`."""
    query = (
        "SELECT offset FROM records WHERE partition_id = ? AND offset < ? AND timestamp >= ? ORDER BY offset LIMIT 1"
    )
    row = db.execute(query, (partition_id, end, 1000 * time)).fetchone()
    return int(row[0]) if row else end


def replace_records(db: sqlite3.Connection, partition_id: int, by_offset: Mapping[int, Message]) -> None:
    rows = [(*message, partition_id, offset) for offset, message in by_offset.items()]
    db.executemany("UPDATE records SET key = ?, value = ? WHERE partition_id = ? AND offset = ?", rows)


def wipe(db: sqlite3.Connection, file: Path, rebuilds: bool) -> bool:
    """Clear the copies that SQLite keeps of what was deleted. Returns False if a reader kept the log from emptying.

    secure_delete zeroes a row where it lies, but not where it lay before a page was rearranged. Only a rebuild does.
    """
    if rebuilds and file.stat().st_size <= MAX_REBUILT_BYTES:
        db.execute("VACUUM")
    with closing(sqlite3.connect(file, timeout=READER_WAIT_SECONDS)) as impatient:
        [(is_busy, _, _)] = impatient.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()  # it locks the writers out
    return not is_busy
