"""Consumer groups on the embedded bus. Each member renews a lease, and those with a live lease share the partitions.

A member's row has the group's name, a space and its stored format. It gets a row only while no other format has one.
"""

import asyncio
import sqlite3
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, TypeVar

from satchel.bus.base import HEARTBEAT_SECONDS, OUTDATED, BusError

SESSION_SECONDS = 3.0
TABLE = """CREATE TABLE members (rank INTEGER PRIMARY KEY AUTOINCREMENT, group_name TEXT NOT NULL,
           name TEXT NOT NULL UNIQUE, renewed REAL NOT NULL, seconds REAL NOT NULL)"""
# The releases before format 3 use the bare name and look for no other, so the file itself has to refuse them.
TRIGGER = f"""CREATE TRIGGER IF NOT EXISTS outdated BEFORE INSERT ON members WHEN EXISTS (SELECT 1 FROM members
              WHERE instr(group_name, NEW.group_name || ' ') = 1 AND abs(NEW.renewed - renewed) <= seconds)
              BEGIN SELECT RAISE(ABORT, '{OUTDATED}'); END"""
_UNANNOUNCED = 2

T = TypeVar("T")


class Database(Protocol):
    async def transact(self, work: Callable[[sqlite3.Connection], T], /) -> T: ...


class Leases:
    """Those of one connection. They are renewed together, as each commit waits for the disk."""

    def __init__(self, bus: Database) -> None:
        self.bus, self._renewing = bus, asyncio.Lock()
        self.in_use: dict[Lease, None] = {}  # whose holders have asked since their last renewal

    async def keep(self, lease: "Lease") -> None:
        self.in_use[lease] = None
        if not lease.is_due:
            return
        async with self._renewing:
            if lease.is_due:
                leases, self.in_use = self.in_use | {lease: None}, {}
                renewed = await self.bus.transact(lambda db: [each.renew(db) for each in leases])
                for each, (renewed_at, share) in zip(leases, renewed, strict=True):  # only once it is committed
                    each.renewed_at, each.share = renewed_at, share


class Lease:
    def __init__(self, leases: Leases, group: str, partitions: int, seconds: float | None, version: int) -> None:
        self._leases, self._group, self._partitions = leases, group, partitions
        self._name, self._seconds = uuid.uuid4().hex, seconds or SESSION_SECONDS
        self._version = self._version_in_force = version
        self._joined_at: float | None = time.time()  # None once the first assignment is made
        self.renewed_at = 0.0
        self.share: frozenset[int] | None = None

    @property
    def is_due(self) -> bool:
        return abs(time.time() - self.renewed_at) >= HEARTBEAT_SECONDS

    @property
    def is_standing_by(self) -> bool:
        return self._version_in_force < self._version

    async def assigned(self) -> frozenset[int] | None:
        await self._leases.keep(self)
        if self._version_in_force > self._version:
            raise BusError(OUTDATED)
        return self.share

    def renew(self, db: sqlite3.Connection) -> tuple[float, frozenset[int] | None]:
        now, own_group = time.time(), f"{self._group} {self._version}"
        db.execute("UPDATE members SET renewed = ? WHERE name = ?", (now, self._name))
        db.execute("DELETE FROM members WHERE abs(? - renewed) > seconds", (now,))
        query = "SELECT group_name, name, renewed FROM members WHERE instr(group_name || ' ', ?) = 1 ORDER BY rank"
        rows = db.execute(query, (f"{self._group} ",)).fetchall()
        self._version_in_force = int(rows[0][0].partition(" ")[2] or _UNANNOUNCED) if rows else self._version
        if self._version_in_force != self._version:
            self._joined_at = now
            return now, frozenset()
        members = {name: renewed for _, name, renewed in rows}
        if self._name not in members:
            db.execute("INSERT INTO members VALUES (NULL, ?, ?, ?, ?)", (own_group, self._name, now, self._seconds))
            members[self._name] = now
        if self._joined_at is not None and min(members.values()) < min(self._joined_at, now):
            return now, None  # as on Kafka, a newcomer waits until each other member has renewed or expired
        self._joined_at = None
        return now, frozenset(range(list(members).index(self._name), self._partitions, len(members)))

    async def close(self) -> None:
        self._leases.in_use.pop(self, None)
        with suppress(BusError):  # the lease then runs out
            await self._leases.bus.transact(lambda db: db.execute("DELETE FROM members WHERE name = ?", (self._name,)))
