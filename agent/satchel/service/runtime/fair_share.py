"""Keeps a flooded campaign from holding up the others, which share its event loop and perhaps the bus's thread.

A campaign gives way while another has lately had far smaller batches. Its own batches are then cut short, and it rests
between them. Campaigns under a like load need no rule, as the loop gives them turns.
"""

import asyncio
import time

from satchel.service.inputs.reader import MAX_BATCH_RECORDS

RATIO = 4  # of two campaigns' batches, in events or in processor time
ACTIVE_SECONDS = 60.0  # a campaign counts for this long after its last event
SLICE_SECONDS = 0.01  # the processor time of a batch that gives way
BUSY_SHARE = 0.25  # of the time. Under a half, the others' median call meets no such batch
BURST_SECONDS = 0.1  # an earlier quiet counts as rest, up to this long
SMOOTHING = 0.2


class FairShare:
    """One campaign's, for all its shards."""

    def __init__(self, everyone: set["FairShare"]) -> None:
        self._everyone = everyone
        self._events = self._cpu_seconds = 0.0  # of a usual batch
        self._active_at = self._busy_until = self._rested_at = -float("inf")
        self.gives_way = False

    @property
    def most_events(self) -> int:
        fitting = int(SLICE_SECONDS * self._events / max(self._cpu_seconds, 1e-6))
        return max(fitting, 2 * RATIO) if self.gives_way else MAX_BATCH_RECORDS

    async def rest(self) -> None:
        while self.gives_way and (seconds := self._rested_at - time.monotonic()) > 0:
            await asyncio.sleep(seconds)

    def note(self, events: int, cpu_seconds: float, began: float) -> None:
        """Count a batch that has just ended. `began` is by the monotonic clock."""
        now = time.monotonic()
        weight = SMOOTHING if now - self._active_at < ACTIVE_SECONDS else 1
        self._events += weight * (events - self._events)
        self._cpu_seconds += weight * (cpu_seconds - self._cpu_seconds)
        if self.gives_way:
            busy_seconds = now - max(began, self._busy_until)  # the shards' commits overlap
            self._rested_at = max(self._rested_at, began - BURST_SECONDS) + busy_seconds / BUSY_SHARE
        self._active_at = self._busy_until = now
        self.gives_way = any(
            now - other._active_at < ACTIVE_SECONDS
            and (self._events > RATIO * other._events or self._cpu_seconds > RATIO * other._cpu_seconds)
            for other in self._everyone
        )
