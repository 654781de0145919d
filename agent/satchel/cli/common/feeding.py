"""Feeds an event loop from an iterator that may block, such as a pipe."""

import asyncio
import queue
import threading
from collections.abc import AsyncIterator, Iterator
from typing import TypeVar

T = TypeVar("T")


async def batches_as_ready(items: Iterator[T], most: int) -> AsyncIterator[list[T]]:
    """Large batches from a file, and no waiting for a batch to fill from a slow pipe."""
    ready: queue.Queue[T] = queue.Queue(2 * most)
    failures: list[Exception] = []

    def pull() -> None:
        try:
            for item in items:
                ready.put(item)
        except Exception as error:
            failures.append(error)

    puller = threading.Thread(target=pull, daemon=True)
    puller.start()
    while puller.is_alive() or not ready.empty():
        if batch := [ready.get() for _ in range(min(ready.qsize(), most))]:
            yield batch
        else:
            await asyncio.sleep(0.005)
    if failures:
        raise failures[0]
