"""Feeds an event loop from an iterator that may block, such as a pipe."""

import asyncio
import queue
import threading
from collections.abc import AsyncIterator, Iterator
from typing import TypeVar

T = TypeVar("T")


async def batches_as_ready(items: Iterator[T], max_size: int) -> AsyncIterator[list[T]]:
    """Yield whatever items are ready, so that a file gives large batches and a slow pipe is not kept waiting."""
    ready: queue.Queue[T] = queue.Queue(2 * max_size)
    failures: list[Exception] = []

    def fill_queue() -> None:
        try:
            for item in items:
                ready.put(item)
        except Exception as error:
            failures.append(error)

    reader = threading.Thread(target=fill_queue, daemon=True)
    reader.start()
    while reader.is_alive() or not ready.empty():
        if batch := [ready.get() for _ in range(min(ready.qsize(), max_size))]:
            yield batch
        else:
            await asyncio.sleep(0.005)
    if failures:
        raise failures[0]
