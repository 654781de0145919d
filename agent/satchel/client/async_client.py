"""The client of the HTTP API for asyncio."""

import asyncio
import logging
import random
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote, urlsplit

import aiohttp
import orjson

from satchel.client import events
from satchel.client.breaker import MAX_FAILURES, CircuitBreaker
from satchel.contract.errors import shown
from satchel.contract.events import Context, Outcome
from satchel.core.decision import Decision

if TYPE_CHECKING:
    from satchel.core.status import Status

log = logging.getLogger("satchel")

TIMEOUT_SECONDS = 5.0
FIRST_RETRY_SECONDS = 0.02
MAX_RETRY_SECONDS = 1.0
CANCEL_SECONDS = 120.0  # a cancellation is tried for long enough to outlast a restart of the service
MAX_CANCELLATIONS = 10_000  # calls whose cancellation is being tried, so that a long outage cannot fill the memory
REMEMBERED_IDS = 100_000  # of those that were given up on
_RETRIED = (408, 429, 500, 502, 503, 504)


class AsyncClient:
    """Has `Agent`'s `decide`, `observe`, `explain` and `status`, as coroutines. Each retries for `timeout` seconds.

    It raises ValueError for a bad event, PermissionError for a wrong token, and ConnectionError when time runs out.
    After `max_failures` of those in a row, calls raise ConnectionError at once, until Satchel answers again.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        timeout: float = TIMEOUT_SECONDS,
        *,
        campaign: str | None = None,
        max_failures: int | None = MAX_FAILURES,
    ) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc or parts.query:
            raise ValueError("url: should be like http://127.0.0.1:8080, with any token given as `token`")
        if not timeout > 0:
            raise ValueError(f"timeout: should be a number of seconds above 0, not {timeout!r}")
        if token and not token.strip().isprintable():
            raise ValueError("token: has a line break or another control character")
        if campaign is not None and not (isinstance(campaign, str) and campaign.strip(".")):
            raise ValueError(f"campaign: should be a campaign's name, not {shown(campaign)}")
        self._url, self._timeout = url.rstrip("/"), timeout
        self._routes = self._url + (f"/v1/campaigns/{quote(campaign, safe='')}" if campaign else "/v1")
        self._breaker = CircuitBreaker(max_failures, self._is_back)
        self._headers = {"Content-Type": "application/json"}
        self._headers |= {"Authorization": f"Bearer {token.strip()}"} if token else {}
        self._session: tuple[asyncio.AbstractEventLoop, aiohttp.ClientSession] | None = None
        self._cancellations: set[asyncio.Task[None]] = set()
        self._given_up: OrderedDict[str, None] = OrderedDict()

    async def decide(self, contexts: Iterable[Mapping[str, Any] | Context]) -> list[Decision]:
        """One decision for each context, in order. If the call fails or is cancelled, so are its rounds."""
        decisions: list[Decision] = []
        maybe_decided: list[object] = []
        named = events.with_ids(contexts)
        if reused := [each["id"] for each in named if self._given_up and str(each["id"]) in self._given_up]:
            log.warning(
                "the id %s was given up on and cancelled, so no budget holds money for its action; use a new id",
                shown(reused[0]),
            )
        try:
            for chunk in events.chunks("context", named):
                answer = await self._call("/decide", chunk, maybe_decided)
                decisions += map(events.decision, answer)
        except BaseException:
            if maybe_decided and len(self._cancellations) < MAX_CANCELLATIONS:
                self._cancellations.add(task := asyncio.create_task(self._cancel(maybe_decided)))
                task.add_done_callback(self._cancellations.discard)
                self._given_up.update(dict.fromkeys(map(str, maybe_decided)))
                while len(self._given_up) > REMEMBERED_IDS:
                    self._given_up.popitem(last=False)
            raise
        return decisions

    async def observe(self, outcomes: Iterable[Mapping[str, Any] | Outcome]) -> None:
        """Returns once the outcomes are durable. Its own retries count once."""
        for chunk in events.chunks("outcome", events.with_outcome_ids(outcomes)):
            await self._call("/outcomes", chunk, [])

    async def explain(self, context: Mapping[str, Any] | Context) -> dict[str, Any]:
        """What Satchel would weigh for this context. Nothing is booked."""
        [chunk] = events.chunks("context", events.with_ids([context]))
        return dict(await self._call("/explain", chunk._replace(body=chunk.body[1:-1]), []))

    async def status(self) -> "Status":
        from satchel.core.status import Status  # it loads NumPy, which deciding does not need

        return Status.model_validate(await self._call("/status", None, []))

    async def close(self) -> None:
        """Waits up to `timeout` for the cancellations that are still to be sent."""
        if tasks := list(self._cancellations):
            for task in (await asyncio.wait(tasks, timeout=self._timeout))[1]:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        await self._breaker.stop()
        if opened := self._session:
            self._session = None
            await opened[1].close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _cancel(self, ids: list[object]) -> None:
        try:
            for chunk in events.chunks("outcome", [{"id": each, "cancelled": True} for each in ids]):
                await self._retry("/outcomes", chunk, CANCEL_SECONDS, [])
        except (OSError, ValueError, asyncio.CancelledError):
            log.warning("could not cancel %d rounds, which keep their holds until their windows end", len(ids))

    async def _call(self, path: str, chunk: events.RequestChunk | None, maybe_taken: list[object]) -> Any:
        async with self._breaker:
            return await self._retry(path, chunk, self._timeout, maybe_taken)

    async def _is_back(self) -> bool:
        try:
            async with asyncio.timeout(self._timeout):
                return (await self._send("/status", None))[0] not in _RETRIED
        except (aiohttp.ClientError, TimeoutError):
            return False

    async def _retry(
        self, path: str, chunk: events.RequestChunk | None, seconds: float, maybe_taken: list[object]
    ) -> Any:
        """The chunk's ids are added to `maybe_taken`, unless every attempt is known to have done nothing."""
        pause, cause, is_taken, is_in_flight = FIRST_RETRY_SECONDS, "no answer", False, False
        try:
            async with asyncio.timeout(seconds):
                while True:
                    try:
                        is_in_flight = True
                        status, body, wait = await self._send(path, chunk.body if chunk else None)
                    except aiohttp.ClientError as error:
                        is_taken |= not isinstance(error, aiohttp.ClientConnectorError)
                        cause, wait = str(error) or type(error).__name__, 0
                    else:
                        is_taken |= not 400 <= status < 500
                        is_in_flight = False
                        if status not in _RETRIED:
                            return self._result(status, body)
                        cause = _cause(status, body)
                    is_in_flight = False
                    await asyncio.sleep(min(wait, seconds / 2) + pause * random.uniform(0.5, 1))
                    pause = min(2 * pause, MAX_RETRY_SECONDS)
        except TimeoutError:
            raise ConnectionError(f"Satchel at {self._url} gave no result in {seconds:g} s: {cause}") from None
        finally:
            if chunk and (is_taken or is_in_flight):
                maybe_taken += chunk.ids

    async def _send(self, path: str, body: bytes | None) -> tuple[int, bytes, float]:
        """The status, the body, and the seconds that the server asks to wait."""
        loop = asyncio.get_running_loop()
        if self._session is None or self._session[0] is not loop:  # a session serves one event loop
            self._session = loop, aiohttp.ClientSession(headers=self._headers, timeout=aiohttp.ClientTimeout())
        method = "GET" if body is None else "POST"
        async with self._session[1].request(method, self._routes + path, data=body, allow_redirects=False) as response:
            wait = response.headers.get("Retry-After", "")
            return response.status, await response.read(), int(wait) if wait.isdecimal() else 0

    def _result(self, status: int, body: bytes) -> Any:
        if status in (401, 403):
            raise PermissionError(_cause(status, body))
        if status in (400, 413, 422):
            raise ValueError(_cause(status, body))
        if status in (200, 202) and body[:1] in (b"{", b"["):
            return orjson.loads(body)
        raise ConnectionError(f"{self._url} does not answer as Satchel's HTTP API does: {_cause(status, body)}")


def _cause(status: int, body: bytes) -> str:
    try:
        return str(orjson.loads(body)["error"])
    except (ValueError, KeyError, TypeError):
        return f"HTTP status {status}"
