"""Wakes the embedded bus's readers when records come. One poll serves all the readers of a connection."""

import asyncio
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import suppress

from satchel.bus.base import Partition

POLL_SECONDS = 0.005


class AppendWatch:
    """A reader waits for no writer, so this runs on the event loop. The bus's thread would compete for the GIL."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._waiting: dict[asyncio.Future[bool], tuple[Mapping[Partition, int], float]] = {}  # with the deadline
        self._timer: asyncio.TimerHandle | None = None
        self._data_version: object = None

    async def wait(self, positions: Mapping[Partition, int], seconds: float) -> bool:
        """Whether some partition may end elsewhere than at its position. It waits up to `seconds` for that."""
        if self._moved([positions]):
            return True
        loop = asyncio.get_running_loop()
        self._waiting[woken := loop.create_future()] = positions, loop.time() + seconds
        self._timer = self._timer or loop.call_later(POLL_SECONDS, self._poll)
        try:
            return bool(await woken)
        finally:
            del self._waiting[woken]

    def _poll(self) -> None:
        loop, last, self._data_version = asyncio.get_running_loop(), self._data_version, object()
        with suppress(sqlite3.Error):
            self._data_version = self._db.execute("PRAGMA data_version").fetchall()
        moved = self._moved([each for each, _ in self._waiting.values()]) if self._data_version != last else set()
        now = loop.time()
        for place, (woken, (_, deadline)) in enumerate(self._waiting.items()):
            if (place in moved or now >= deadline) and not woken.done():
                woken.set_result(place in moved)
        self._timer = loop.call_later(POLL_SECONDS, self._poll) if self._waiting else None

    def _moved(self, readers: Sequence[Mapping[Partition, int]]) -> set[int]:
        """The places of the readers that have something to read, or of all if that cannot be told at once."""
        values = [v for place, own in enumerate(readers) for each, at in own.items() for v in (place, *each, at)]
        query = f"""SELECT DISTINCT column1 FROM (VALUES {",".join(["(?,?,?,?)"] * (len(values) // 4))})
                    LEFT JOIN partitions ON topic = column2 AND number = column3 WHERE end_offset IS NOT column4"""
        try:
            return {place for (place,) in self._db.execute(query, values).fetchall()} if values else set()
        except sqlite3.Error:
            return set(range(len(readers)))

    def close(self) -> None:
        self._db.close()
