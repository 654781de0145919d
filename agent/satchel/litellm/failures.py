"""Gives failures their true weight among the rewards.

Every failure is known, and only some answers are rated. If 2% of a model's calls fail and 5% of its answers are rated,
failures would make up 29% of what Satchel learns from. So failures get their reward as often as rounds in general do.
With the ratings' share r, that share s solves s = (1 - f) r + f s for any share f of failures, which gives s = r.
"""

import random
import time
from collections import deque
from contextlib import suppress

from satchel.client.async_client import AsyncClient
from satchel.contract.campaign.definition import NO_ACTION

RECENT_ROUNDS = 2000  # enough for a share of 5% to be known within a tenth
REFRESH_SECONDS = 1.0


class FailureSampler:
    def __init__(self, client: AsyncClient) -> None:
        self._client, self._share, self._due_at = client, 1.0, 0.0
        self._counts = deque([(0, 0)])  # the campaign's served and rated rounds, at earlier times
        self._owed: dict[str, float] = {}  # by model: the part of a failure that has not been reported

    async def takes(self, model: str) -> bool:
        """Whether this failure gets its reward. They are taken at even steps, which adds less noise than chance."""
        if time.monotonic() >= self._due_at:
            self._due_at = time.monotonic() + REFRESH_SECONDS
            with suppress(OSError, ValueError):
                await self._refresh()
        taken, self._owed[model] = divmod(self._owed.get(model, random.random()) + self._share, 1)
        return taken > 0

    async def _refresh(self) -> None:
        status, counts = await self._client.status(), self._counts
        served = status.rounds - status.decisions.get(NO_ACTION, 0) - status.cancelled
        if served < counts[-1][0]:  # the campaign has begun again
            counts = self._counts = deque([(0, 0)])
        if served > counts[-1][0]:
            counts.append((served, status.rated))
        while len(counts) > 1 and served - counts[1][0] >= RECENT_ROUNDS:
            counts.popleft()
        # The failure at hand is among the served, and counts as rated.
        self._share = min((status.rated - counts[0][1] + 1) / max(served - counts[0][0], 1), 1.0)
