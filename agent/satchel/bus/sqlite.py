"""The embedded bus: one SQLite file that several processes on one machine may share."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar

from satchel.bus import erasing, leases
from satchel.bus.appends import AppendWatch
from satchel.bus.base import (
    MAX_POLL_BYTES,
    BusError,
    BusRefusalError,
    Extent,
    FencedError,
    Message,
    OffsetLostError,
    Partition,
    Record,
    TopicDescription,
    check_sizes,
)

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"STCH")
LOCK_WAIT_SECONDS = 30.0
ROWS_AT_ONCE = 64  # each count is a statement to keep prepared
MAX_WAL_BYTES = 4 << 20  # about where SQLite would checkpoint by itself

_TABLES = (
    """CREATE TABLE partitions (id INTEGER PRIMARY KEY, topic TEXT NOT NULL, number INTEGER NOT NULL,
       first_offset INTEGER NOT NULL, end_offset INTEGER NOT NULL, UNIQUE (topic, number))""",
    """CREATE TABLE records (partition_id INTEGER NOT NULL, offset INTEGER NOT NULL,
       timestamp INTEGER NOT NULL, key BLOB, value BLOB, PRIMARY KEY (partition_id, offset))""",
    """CREATE TABLE offsets (group_name TEXT NOT NULL, partition_id INTEGER NOT NULL,
       offset INTEGER NOT NULL, PRIMARY KEY (group_name, partition_id))""",
    "CREATE TABLE writers (name TEXT PRIMARY KEY, epoch INTEGER NOT NULL)",
    leases.TABLE,
)

T = TypeVar("T")


class _Row(NamedTuple):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


def _locate(db: sqlite3.Connection, partition: Partition) -> tuple[int, Extent]:
    """The partition's row id and its extent."""
    query = "SELECT id, first_offset, end_offset FROM partitions WHERE topic = ? AND number = ?"
    row = db.execute(query, partition).fetchone()
    if row is None:
        raise BusError(f"the topic {partition.topic} has no partition {partition.number}")
    return row[0], Extent(*row[1:])


def _append(db: sqlite3.Connection, partition: Partition, messages: Sequence[Message]) -> None:
    check_sizes(partition, messages)
    partition_id, extent = _locate(db, partition)
    now_ms = int(time.time() * 1000)
    rows = [(partition_id, offset, now_ms, *message) for offset, message in enumerate(messages, extent.end)]
    # `executemany` gives up Python's lock for each row, and then waits for a busy event loop to hand it back.
    for start in range(0, len(rows), ROWS_AT_ONCE):
        some = rows[start : start + ROWS_AT_ONCE]
        db.execute("INSERT INTO records VALUES " + ",".join(["(?,?,?,?,?)"] * len(some)), [*chain.from_iterable(some)])
    db.execute("UPDATE partitions SET end_offset = end_offset + ? WHERE id = ?", (len(messages), partition_id))


class SqliteBus:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.resolve()
        self._wal = Path(f"{self._file}-wal")
        # One thread owns the connection, so the event loop never waits for the disk or a lock.
        self._thread = ThreadPoolExecutor(1, "satchel-bus")
        self._db: sqlite3.Connection | None = None
        self.appends: AppendWatch | None = None
        self._leases = leases.Leases(self)

    @classmethod
    async def connect(cls, path: Path) -> "SqliteBus":
        bus = cls(path)
        try:
            await asyncio.get_running_loop().run_in_executor(bus._thread, bus._open)
        except BaseException:
            await bus.close()
            raise
        return bus

    def _open(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._db = db = sqlite3.connect(self._path, timeout=LOCK_WAIT_SECONDS, isolation_level=None)
            is_new = not self._file.stat().st_size
            with db:
                db.execute("BEGIN IMMEDIATE")
                self._check_format(db)
                erasing.keep_private(self._file, is_new)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA secure_delete = ON")
            db.execute("PRAGMA wal_autocheckpoint = 0")  # see _checkpoint
            db.execute(f"PRAGMA journal_size_limit = {MAX_WAL_BYTES}")
            watcher = sqlite3.connect(self._path, timeout=0, isolation_level=None, check_same_thread=False)
            self.appends = AppendWatch(watcher)
        except (sqlite3.Error, OSError) as error:
            is_transient = getattr(error, "sqlite_errorcode", 0) in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL)
            error_type = BusError if is_transient else BusRefusalError
            raise error_type(f"cannot open the bus file {self._path}: {error}") from error

    def _check_format(self, db: sqlite3.Connection) -> None:
        if db.execute("SELECT 1 FROM sqlite_master").fetchone() is None:
            for table in _TABLES:
                db.execute(table)
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise BusRefusalError(f"{self._path} is another program's database; name a new file")
        if db.execute("PRAGMA user_version").fetchone()[0] > FORMAT_VERSION:
            raise BusRefusalError(f"{self._path} was written by a newer Satchel; upgrade this one")

    async def transact(self, work: Callable[[sqlite3.Connection], T], *, writes: bool = True) -> T:
        def in_a_transaction(db: sqlite3.Connection) -> T:
            if writes and self._wal.exists() and self._wal.stat().st_size > MAX_WAL_BYTES:
                self._checkpoint(db)
            with db:
                db.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                return work(db)

        return await self._run(in_a_transaction)

    async def _run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        def run() -> T:
            assert self._db is not None
            try:
                return work(self._db)
            except (sqlite3.Error, OSError) as error:
                raise BusError(f"the bus file {self._path} failed: {error}") from error

        return await asyncio.get_running_loop().run_in_executor(self._thread, run)

    def _checkpoint(self, db: sqlite3.Connection) -> None:
        """Copy the write-ahead log into the file, while holding the lock that every writer needs.

        Before SQLite 3.51.3, a checkpoint that overlaps another connection's commit can corrupt the file (the WAL-reset
        bug). Automatic checkpoints take no such lock. A connection cannot checkpoint inside its own transaction.
        """
        with db, closing(sqlite3.connect(self._file)) as other:
            db.execute("BEGIN IMMEDIATE")
            other.execute("PRAGMA wal_checkpoint(PASSIVE)")

    async def create_topic(
        self, topic: str, partitions: int, config: Mapping[str, str], copies: int | None = None
    ) -> None:
        def create(db: sqlite3.Connection) -> None:
            if db.execute("SELECT 1 FROM partitions WHERE topic = ?", (topic,)).fetchone() is None:
                rows = [(topic, number) for number in range(partitions)]
                db.executemany("INSERT INTO partitions VALUES (NULL, ?, ?, 0, 0)", rows)

        await self.transact(create)

    async def partition_counts(self, topics: Collection[str] | None = None) -> dict[str, int]:
        query = "SELECT topic, count(*) FROM partitions GROUP BY topic"
        counts = await self.transact(lambda db: db.execute(query).fetchall(), writes=False)
        return {topic: count for topic, count in counts if topics is None or topic in topics}

    async def extent(self, partition: Partition) -> Extent:
        return await self.transact(lambda db: _locate(db, partition)[1], writes=False)

    async def describe(self, topics: Collection[str], settings: Collection[str]) -> dict[str, TopicDescription]:
        return dict.fromkeys(topics, TopicDescription({}, has_one_copy=False))

    async def ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return await self.transact(lambda db: {asked: _locate(db, asked)[1].end for asked in partitions}, writes=False)

    async def stable_ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return await self.ends(partitions)

    async def committed(self, group: str, partitions: Collection[Partition]) -> dict[Partition, int]:
        query = "SELECT topic, number, offset FROM offsets JOIN partitions ON id = partition_id WHERE group_name = ?"
        rows = await self.transact(lambda db: db.execute(query, (group,)).fetchall(), writes=False)
        known = {Partition(topic, number): offset for topic, number, offset in rows}
        return {partition: known[partition] for partition in partitions if partition in known}

    async def trim(self, partition: Partition, before: int) -> None:
        def delete(db: sqlite3.Connection) -> None:
            parameters = (before, _locate(db, partition)[0])
            db.execute("DELETE FROM records WHERE offset < ? AND partition_id = ?", parameters)
            db.execute("UPDATE partitions SET first_offset = max(first_offset, ?) WHERE id = ?", parameters)

        await self.transact(delete)

    async def offset_since(self, partition: Partition, time: float, end: int) -> int:
        return await self.transact(
            lambda db: erasing.first_offset_since(db, _locate(db, partition)[0], time, end), writes=False
        )

    async def rewrite(self, partition: Partition, by_offset: Mapping[int, Message]) -> None:
        await self.transact(lambda db: erasing.replace_records(db, _locate(db, partition)[0], by_offset))

    async def wipe(self, thoroughly: bool) -> bool:
        return await self._run(lambda db: erasing.wipe(db, self._file, thoroughly))

    async def send(self, partition: Partition, messages: Sequence[Message]) -> None:
        await self.transact(lambda db: _append(db, partition, messages))

    async def reader(self, positions: Mapping[Partition, int]) -> "SqliteReader":
        return SqliteReader(self, positions)

    async def writer(
        self, name: str, group: str, exclusive: Collection[Partition] = (), shared: Collection[Partition] = ()
    ) -> "SqliteWriter":
        def fence(db: sqlite3.Connection) -> int:
            db.execute(
                "INSERT INTO writers VALUES (?, 1) ON CONFLICT (name) DO UPDATE SET epoch = epoch + 1",
                (name,),
            )
            return _epoch(db, name)

        return SqliteWriter(self, name, await self.transact(fence), group)

    async def join(self, group: str, topic: str, session_seconds: float | None, version: int) -> leases.Lease:
        await self.transact(lambda db: db.execute(leases.TRIGGER).close())
        return leases.Lease(self._leases, group, (await self.partition_counts())[topic], session_seconds, version)

    async def close(self) -> None:
        if self.appends is not None:
            self.appends.close()
        if self._db is not None:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._db.close)
        self._thread.shutdown(wait=False)


def _epoch(db: sqlite3.Connection, writer: str) -> int:
    return int(db.execute("SELECT epoch FROM writers WHERE name = ?", (writer,)).fetchone()[0])


def _first_rows(cursor: sqlite3.Cursor) -> list[_Row]:
    rows, size = [], 0
    for row in map(_Row._make, cursor):
        rows.append(row)
        if (size := size + len(row.value or b"")) >= MAX_POLL_BYTES:
            break
    cursor.close()  # a query that is left unfinished would keep its snapshot
    return rows


class SqliteReader:
    def __init__(self, bus: SqliteBus, positions: Mapping[Partition, int]) -> None:
        self._bus = bus
        self.positions = dict(positions)
        self._paused: Collection[Partition] = ()

    def seek(self, partition: Partition, offset: int) -> None:
        self.positions[partition] = offset

    def pause(self, partitions: Collection[Partition]) -> None:
        self._paused = partitions

    async def poll(self, timeout: float, limit: int) -> Mapping[Partition, Sequence[Record]]:
        assert self._bus.appends is not None
        wanted = {partition: at for partition, at in self.positions.items() if partition not in self._paused}
        if timeout and not await self._bus.appends.wait(wanted, timeout):
            return {}
        found = await self._bus.transact(lambda db: self._fetch(db, limit), writes=False)
        for partition, rows in found.items():
            # Going to the back of the queue keeps one busy partition from starving the others.
            del self.positions[partition]
            self.positions[partition] = rows[-1].offset + 1
        return found

    def _fetch(self, db: sqlite3.Connection, limit: int) -> dict[Partition, list[_Row]]:
        query = """SELECT offset, timestamp, key, value FROM records
                   WHERE partition_id = ? AND offset >= ? ORDER BY offset LIMIT ?"""
        found = {}
        for partition, position in self.positions.items():
            partition_id, extent = _locate(db, partition)
            if not extent.first <= position <= extent.end:
                raise OffsetLostError(partition, position)
            if position < extent.end and limit and partition not in self._paused:
                found[partition] = _first_rows(db.execute(query, (partition_id, position, limit)))
                limit -= len(found[partition])
        return found

    async def close(self) -> None:
        """The connection is the bus's, so there is nothing to release."""


class SqliteWriter:
    def __init__(self, bus: SqliteBus, name: str, epoch: int, group: str) -> None:
        self._bus, self._name, self._epoch, self._group = bus, name, epoch, group

    async def expect(self, partitions: Collection[Partition]) -> None:
        """There is nothing to do ahead."""

    async def commit(self, messages: Mapping[Partition, Sequence[Message]], offsets: Mapping[Partition, int]) -> None:
        def write(db: sqlite3.Connection) -> None:
            if _epoch(db, self._name) != self._epoch:
                raise FencedError("could not commit: a newer writer took over")
            for partition, batch in messages.items():
                _append(db, partition, batch)
            for partition, offset in offsets.items():
                row = (self._group, _locate(db, partition)[0], offset)
                db.execute("INSERT OR REPLACE INTO offsets VALUES (?, ?, ?)", row)

        await self._bus.transact(write)

    async def close(self) -> None:
        """The connection is the bus's, so there is nothing to release."""
