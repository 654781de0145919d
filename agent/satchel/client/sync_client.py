"""The client of the HTTP API for threads. It runs an `AsyncClient` on an event loop of its own."""

import asyncio
import os
import threading
import weakref
from collections.abc import Callable, Coroutine, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

from satchel.client.async_client import TIMEOUT_SECONDS, AsyncClient
from satchel.client.breaker import MAX_FAILURES
from satchel.contract.events import Context, Outcome
from satchel.core.decision import Decision

if TYPE_CHECKING:
    from satchel.core.status import Status

T = TypeVar("T")


class _Running:
    def __init__(self, client: AsyncClient) -> None:
        self.client, self.loop, self.process = client, asyncio.new_event_loop(), os.getpid()
        self.calls: set[asyncio.Task[Any]] = set()
        self._thread = threading.Thread(target=self._run, name="satchel-client", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        self.loop.run_forever()
        self.loop.run_until_complete(self._finish())
        self.loop.close()

    async def _finish(self) -> None:
        await asyncio.gather(*self.calls, return_exceptions=True)  # other threads may still wait for theirs
        await self.client.close()

    async def call(self, start: Callable[[AsyncClient], Coroutine[Any, Any, T]]) -> T:
        self.calls.add(task := asyncio.create_task(start(self.client)))
        task.add_done_callback(self.calls.discard)
        return await task

    def stop(self) -> None:
        if self.process == os.getpid():
            self.loop.call_soon_threadsafe(self.loop.stop)
            if self._thread is not threading.current_thread():
                self._thread.join()


class Client:
    """`AsyncClient` without await. Threads may share one, and it may be made before a fork."""

    def __init__(
        self,
        url: str,
        token: str | None = None,
        timeout: float = TIMEOUT_SECONDS,
        *,
        campaign: str | None = None,
        max_failures: int | None = MAX_FAILURES,
    ) -> None:
        self._new_client = partial(AsyncClient, url, token, timeout, campaign=campaign, max_failures=max_failures)
        self._new_client()  # checks the arguments
        self._running: _Running | None = None
        self._stop: Callable[[], object] = lambda: None
        self._starting = threading.Lock()

    def decide(self, contexts: Iterable[Mapping[str, Any] | Context]) -> list[Decision]:
        return self._call(lambda client: client.decide(contexts))

    def observe(self, outcomes: Iterable[Mapping[str, Any] | Outcome]) -> None:
        self._call(lambda client: client.observe(outcomes))

    def explain(self, context: Mapping[str, Any] | Context) -> dict[str, Any]:
        return self._call(lambda client: client.explain(context))

    def status(self) -> "Status":
        return self._call(AsyncClient.status)

    def close(self) -> None:
        """It is also called when the client is dropped, and at exit."""
        with self._starting:
            self._running = None
            self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, start: Callable[[AsyncClient], Coroutine[Any, Any, T]]) -> T:
        with self._starting:
            if self._running is None or self._running.process != os.getpid():
                self._running = _Running(self._new_client())
                self._stop = weakref.finalize(self, self._running.stop)
            result = asyncio.run_coroutine_threadsafe(self._running.call(start), self._running.loop)
        try:
            return result.result()
        finally:
            result.cancel()  # after Ctrl-C, so that the rounds are cancelled too
