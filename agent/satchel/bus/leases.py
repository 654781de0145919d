"""Consumer groups on the embedded bus. Each member renews a lease, and those with a live lease share the partitions."""

import sqlite3
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, TypeVar

from satchel.bus.base import HEARTBEAT_SECONDS, BusError

SESSION_SECONDS = 3.0
TABLE = """CREATE TABLE members (rank INTEGER PRIMARY KEY AUTOINCREMENT, group_name TEXT NOT NULL,
           name TEXT NOT NULL UNIQUE, renewed REAL NOT NULL, seconds REAL NOT NULL)"""


T = TypeVar("T")


class Database(Protocol):
    async def transact(self, work: Callable[[sqlite3.Connection], T], /) -> T: ...


class Lease:
    def __init__(self, bus: Database, group: str, partitions: int, seconds: float | None) -> None:
        self._bus, self._group, self._partitions = bus, group, partitions
        self._name, self._seconds = uuid.uuid4().hex, seconds or SESSION_SECONDS
        self._joined_at: float | None = time.time()  # None once the first assignment is made
        self._renewed_at = 0.0
        self._assigned: frozenset[int] | None = None

    async def assigned(self) -> frozenset[int] | None:
        if abs(time.time() - self._renewed_at) >= HEARTBEAT_SECONDS:
            self._assigned = await self._bus.transact(self._renew)
        return self._assigned

    def _renew(self, db: sqlite3.Connection) -> frozenset[int] | None:
        now = self._renewed_at = time.time()
        db.execute(
            "INSERT INTO members VALUES (NULL, ?, ?, ?, ?) ON CONFLICT (name) DO UPDATE SET renewed = excluded.renewed",
            (self._group, self._name, now, self._seconds),
        )
        db.execute("DELETE FROM members WHERE abs(? - renewed) > seconds", (now,))
        query = "SELECT name, renewed FROM members WHERE group_name = ? ORDER BY rank"
        members = dict(db.execute(query, (self._group,)))
        if self._joined_at is not None and min(members.values()) < min(self._joined_at, now):
            return None  # as on Kafka, a newcomer waits until each other member has renewed or expired
        self._joined_at = None
        rank = list(members).index(self._name)
        return frozenset(range(rank, self._partitions, len(members)))

    async def close(self) -> None:
        with suppress(BusError):  # the lease then runs out
            await self._bus.transact(lambda db: db.execute("DELETE FROM members WHERE name = ?", (self._name,)))
