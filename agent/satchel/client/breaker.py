"""A circuit breaker, so that callers do not each wait for a service that is away.

No caller's request is spent on finding out whether the service is back. A task of the breaker's own probes it, and the
breaker is open for as long as that task runs.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable

MAX_FAILURES = 3
PROBE_SECONDS = 0.2
IDLE_SECONDS = 60.0  # the probes end once nobody has called for so long


class CircuitBreaker:
    """Use it with `async with`, around a call that raises ConnectionError when the service is away."""

    def __init__(self, max_failures: int | None, is_back: Callable[[], Awaitable[bool]]) -> None:
        if max_failures is not None and not max_failures >= 1:
            raise ValueError(f"max_failures: should be at least 1, or None for no breaker, not {max_failures!r}")
        self._max_failures, self._is_back = max_failures, is_back
        self._failures, self._cause, self._called_at = 0, "", 0.0
        self._prober: asyncio.Task[None] | None = None

    def _running_prober(self) -> asyncio.Task[None] | None:
        prober = self._prober
        return prober if prober and not prober.done() and prober.get_loop() is asyncio.get_running_loop() else None

    async def __aenter__(self) -> None:
        self._called_at = time.monotonic()
        if self._running_prober():
            await asyncio.sleep(0)  # a caller that retries in a loop must not starve the probes
            raise ConnectionError(f"{self._cause}; calls fail at once until it answers again")

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, ConnectionError):
            self._failures, self._cause = self._failures + 1, str(error)
            if self._max_failures and self._failures >= self._max_failures and not self._running_prober():
                self._prober = asyncio.create_task(self._probe())
        elif not isinstance(error, asyncio.CancelledError):
            self._failures = 0
            await self.stop()

    async def _probe(self) -> None:
        """The count of failures stays, so if the service answers only probes, one more failure opens the breaker."""
        while time.monotonic() - self._called_at < IDLE_SECONDS:
            await asyncio.sleep(PROBE_SECONDS * random.uniform(0.5, 1))
            if await self._is_back():
                return

    async def stop(self) -> None:
        if prober := self._running_prober():
            self._prober = None
            prober.cancel()
            await asyncio.wait([prober])
