"""Listens, checks the token, and holds every request to the HTTP API's limits."""

import asyncio
import hashlib
import hmac
import json
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.http_exceptions import LineTooLong

from satchel.contract.http import MAX_BODY_BYTES
from satchel.service.config.settings import SettingsError, host_and_port
from satchel.service.http.openapi import openapi
from satchel.service.http.routes import HttpError, Routes
from satchel.service.inputs.pending import PendingRequests
from satchel.service.telemetry.state import Histogram, MetricsState

log = logging.getLogger("satchel")

MAX_CONNECTIONS = 512  # half of the usual limit on a process's open files
MAX_HELD_BYTES = 64 << 20  # of all the bodies that are being read or answered
MAX_LINE_BYTES = 8190  # of the request line, and of each header
READ_SECONDS = 10.0  # for a new connection's first request, and for each body
IDLE_SECONDS = 75.0  # longer than load balancers keep a connection, so that they close it first
TICK_SECONDS = 0.25
LATENCY_BOUNDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0]
CODES = ("200", "202", "400", "401", "403", "404", "405", "408", "413", "415", "422", "429", "500", "503")

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}
_TOO_MANY = b'{"error":"the server has too many connections"}'
_TURNED_AWAY = (
    b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nRetry-After: 1\r\n"
    b"Connection: close\r\nContent-Length: %d\r\n\r\n%s" % (len(_TOO_MANY), _TOO_MANY)
)
# aiohttp logs a malformed request with its text, which may hold the token.
_SILENT = logging.Logger("satchel.http", logging.CRITICAL + 1)


class _Route(NamedTuple):
    method: str
    status: int
    run: Callable[[bytes, Callable[[], bool]], Awaitable[bytes]]


class _TurnedAway(asyncio.Protocol):
    """It answers once the request begins, as closing on unread bytes would reset the connection."""

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        asyncio.get_running_loop().call_later(TICK_SECONDS, transport.close)

    def data_received(self, _: bytes) -> None:
        self._transport.write(_TURNED_AWAY)
        self._transport.close()


class _Connection(web.RequestHandler):
    def __init__(self, server: "Server") -> None:
        limits: dict[str, Any] = {"max_line_size": MAX_LINE_BYTES, "max_field_size": MAX_LINE_BYTES}
        quiet: dict[str, Any] = {"access_log": None, "logger": _SILENT}
        loop = asyncio.get_running_loop()
        super().__init__(server, loop=loop, keepalive_timeout=IDLE_SECONDS, auto_decompress=False, **limits, **quiet)
        self._refusal = server.refusal

    def handle_error(
        self, request: web.BaseRequest, status: int = 500, exc: BaseException | None = None, message: str | None = None
    ) -> web.StreamResponse:
        """For what aiohttp refuses by itself. Its own message quotes the request, and so perhaps the token."""
        super().handle_error(request, status, exc, message)  # raises if an answer has begun
        if isinstance(exc, LineTooLong):
            error = HttpError(400, f"the URL or a header has more than the limit of {MAX_LINE_BYTES:,} bytes")
        elif status < 500:
            error = HttpError(400, "the request is not valid HTTP, or has too many headers")
        else:
            error = _failure(exc)
        response = self._refusal(error)
        response.force_close()
        return response


def _failure(error: BaseException | None) -> HttpError:
    log.error("an HTTP request failed", exc_info=error)
    return HttpError(500, "the request failed; the worker's log has the cause")


def _digest(token: str) -> bytes:
    """Digests have one length, so comparing them does not reveal the token's."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


class Server(web.Server):
    def __init__(self, routes: Routes, token: str | None, metrics: MetricsState) -> None:
        super().__init__(self._respond)
        self._token = _digest(token) if token else None
        self._held: dict[object, int] = {}  # by connection: the bytes that its request counts for
        self._held_bytes = 0
        self._unused: dict[object, float] = {}  # connections with no request yet, and when they were made
        self._responses = metrics.http_responses = dict.fromkeys(CODES, 0)
        self._latency = metrics.http_latency = Histogram(LATENCY_BOUNDS)
        self._latencies: list[float] = []
        document = json.dumps(openapi()).encode()

        async def describe(*_: object) -> bytes:
            return document

        self._routes = {
            "/v1/decide": _Route("POST", 200, routes.decide),
            "/v1/outcomes": _Route("POST", 202, routes.outcomes),
            "/v1/explain": _Route("POST", 200, routes.explain),
            "/v1/status": _Route("GET", 200, routes.status),
            "/openapi.json": _Route("GET", 200, describe),
        }

    def new_connection(self) -> asyncio.Protocol:
        if len(self.connections) >= MAX_CONNECTIONS:
            self._responses["503"] += 1
            return _TurnedAway()
        self._unused[connection := _Connection(self)] = time.monotonic()
        return connection

    def tick(self) -> None:
        self._latency.observe(self._latencies)
        self._latencies, now = [], time.monotonic()
        for connection in [each for each, since in self._unused.items() if now - since > READ_SECONDS]:
            del self._unused[connection]
            assert isinstance(connection, web.RequestHandler)
            connection.force_close()

    def refusal(self, error: HttpError) -> web.Response:
        return self._response(error.status, json.dumps({"error": str(error)}).encode())

    def _response(self, status: int, body: bytes) -> web.Response:
        self._responses[str(status)] += 1
        return web.Response(body=body, status=status, headers=_HEADERS.get(status), content_type="application/json")

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        began, path, connection = time.monotonic(), request.path, request.protocol
        self._unused.pop(connection, None)
        try:
            route = self._route(request)
            content = await self._read(request) if request.body_exists else b""
            response = self._response(route.status, await route.run(content, lambda: request.transport is not None))
        except HttpError as error:
            response = self.refusal(error)
            if error.status == 405:
                response.headers["Allow"] = self._routes[path].method
        except Exception as error:
            response = self.refusal(_failure(error))
        finally:
            self._held_bytes -= self._held.pop(connection, 0)
        if path == "/v1/decide" and response.status in (200, 503):
            self._latencies.append(time.monotonic() - began)
        return response

    def _route(self, request: web.BaseRequest) -> _Route:
        if (route := self._routes.get(request.path)) is None:
            raise HttpError(404, f"there is no such route; use one of {', '.join(self._routes)}")
        if request.method != route.method:
            raise HttpError(405, f"this route takes {route.method}")
        if request.path == "/openapi.json":
            return route
        if self._token:
            scheme, _, token = request.headers.get("Authorization", "").partition(" ")
            if not (hmac.compare_digest(_digest(token.strip()), self._token) and scheme.lower() == "bearer"):
                raise HttpError(401, "send the service's SATCHEL_HTTP_TOKEN as Authorization: Bearer TOKEN")
        elif "Origin" in request.headers:  # any web page could otherwise spend the budget, through a visitor's browser
            raise HttpError(403, "calls from a web page need a token; set SATCHEL_HTTP_TOKEN")
        return route

    def _hold(self, request: web.BaseRequest, size: int) -> None:
        """Count the body as having at least this size, until the request is answered."""
        if size > MAX_BODY_BYTES:
            raise HttpError(413, f"the body has more than the limit of {MAX_BODY_BYTES:,} bytes")
        if (more := size - self._held.get(request.protocol, 0)) <= 0:
            return
        if self._held_bytes + more > MAX_HELD_BYTES:
            raise HttpError(429, f"the requests that are waiting have reached the limit of {MAX_HELD_BYTES:,} bytes")
        self._held_bytes += more
        self._held[request.protocol] = size

    async def _read(self, request: web.BaseRequest) -> bytes:
        """A body counts by the length that it announces, and a chunked one by the bytes that have arrived."""
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise HttpError(415, "send the body uncompressed")
        self._hold(request, request.content_length or 0)
        content, body = request.content, bytearray()
        try:
            if content.is_eof():  # usually it came with the headers
                body += content.read_nowait()
                self._hold(request, len(body))
            else:
                if request.headers.get("Expect", "").lower() == "100-continue":
                    await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                async with asyncio.timeout(READ_SECONDS):
                    while chunk := await content.readany():
                        self._hold(request, len(body) + len(chunk))
                        body += chunk
        except TimeoutError:
            raise HttpError(408, f"the body did not arrive in {READ_SECONDS:g} s") from None
        except (OSError, web.RequestPayloadError, HttpProcessingError):
            raise HttpError(400, "the body was cut short or badly framed") from None
        return bytes(body)


@asynccontextmanager
async def listening(address: str, server: Server, pending: PendingRequests) -> AsyncIterator[Callable[[], None]]:
    """Yields a function that stops taking new connections."""

    async def keep_ticking() -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            server.tick()
            pending.give_up()
            pending.ask_again()

    try:
        loop = asyncio.get_running_loop()
        listener = await loop.create_server(server.new_connection, *host_and_port(address), backlog=MAX_CONNECTIONS)
    except OSError as error:
        raise SettingsError(f"http: cannot listen on {address}: {error.strerror}; choose another") from None
    host, port, *_ = listener.sockets[0].getsockname()
    log.info("serving HTTP", extra={"host": host, "port": port})
    ticking = asyncio.create_task(keep_ticking())
    try:
        yield listener.close
    finally:
        listener.close()
        ticking.cancel()
        pending.give_up(after=0)
        server.pre_shutdown()
        await server.shutdown(TICK_SECONDS)
