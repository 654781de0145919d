"""Listens, checks the token, and holds every request to the HTTP API's limits."""

import asyncio
import json
import logging
import resource
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from email.utils import formatdate
from http import HTTPStatus
from typing import Any, NamedTuple

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from aiohttp.http_exceptions import LineTooLong

from satchel.contract.http import MAX_BODY_BYTES
from satchel.service.config.access import Access, Scope
from satchel.service.config.settings import SettingsError, host_and_port
from satchel.service.http.openapi import openapi
from satchel.service.http.routes import HttpError, Routes

log = logging.getLogger("satchel")

# Both limits are one campaign's. With several, the server's are higher, so that no campaign can use them up.
MAX_CONNECTIONS = 512  # half of the usual limit on a process's open files
MAX_HELD_BYTES = 64 << 20  # of all the bodies that are being read or answered
MAX_LINE_BYTES = 8190  # of the request line, and of each header
READ_SECONDS = 10.0  # for a new connection's first request, and for each body
TICK_SECONDS = 0.25
CAMPAIGNS = "/v1/campaigns"

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}
_SUCCESSES = HTTPStatus.OK, HTTPStatus.ACCEPTED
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
    campaign: Routes | None = None
    is_timed: bool = False


class _PlainAnswer(web.StreamResponse):
    """A success on a connection that stays open. aiohttp's own takes as long to write as a round takes to decide."""

    def __init__(self, head: bytes, body: bytes) -> None:
        super().__init__()
        self._whole = b"%s%d\r\n\r\n%s" % (head, len(body), body)

    @property
    def keep_alive(self) -> bool:
        return True

    async def prepare(self, request: web.BaseRequest) -> None:
        await request.writer.write(self._whole)

    async def write_eof(self, data: bytes = b"") -> None:
        """`prepare` has written all of it."""


def _heads() -> dict[int, bytes]:
    """By status: a plain answer's beginning, up to the length of its body."""
    rest = f"Content-Type: application/json\r\nDate: {formatdate(usegmt=True)}\r\nContent-Length: "
    return {each.value: f"HTTP/1.1 {each.value} {each.phrase}\r\n{rest}".encode() for each in _SUCCESSES}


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
        super().__init__(
            server, loop=loop, keepalive_timeout=server.keep_alive, auto_decompress=False, **limits, **quiet
        )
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


def _routes_of(campaign: Routes, prefix: str) -> dict[str, _Route]:
    return {
        f"{prefix}/decide": _Route("POST", 200, campaign.decide, campaign, is_timed=True),
        f"{prefix}/outcomes": _Route("POST", 202, campaign.outcomes, campaign),
        f"{prefix}/explain": _Route("POST", 200, campaign.explain, campaign),
        f"{prefix}/status": _Route("GET", 200, campaign.status, campaign),
    }


class Server(web.Server):
    def __init__(self, access: Access, keep_alive: float) -> None:
        super().__init__(self._respond)
        self._access, self.keep_alive = access, keep_alive
        self.is_draining = False
        self._held: dict[object, int] = {}  # by connection: the bytes that its request counts for
        self._held_bytes = 0
        self._unused: dict[object, float] = {}  # connections with no request yet, and when they were made
        self._heads = _heads()
        self._document = json.dumps(openapi()).encode()
        self.serve({}, is_alone=False)

    def serve(self, campaigns: Mapping[str, Routes], *, is_alone: bool) -> None:
        """With `is_alone`, the one campaign also has the routes that do not name it."""

        async def describe(*_: object) -> bytes:
            return self._document

        self.campaigns, self._routes = campaigns, {"/openapi.json": _Route("GET", 200, describe)}
        for name, campaign in campaigns.items():
            self._routes |= _routes_of(campaign, f"{CAMPAIGNS}/{name}")
            self._routes |= _routes_of(campaign, "/v1") if is_alone else {}
        open_files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._max_connections = max(MAX_CONNECTIONS, min(MAX_CONNECTIONS * len(campaigns), open_files // 2))
        is_shared = len(campaigns) > 1
        self._max_requests = min(MAX_CONNECTIONS, self._max_connections // 2) if is_shared else MAX_CONNECTIONS
        self._max_held_bytes = 2 * MAX_HELD_BYTES if is_shared else MAX_HELD_BYTES

    def new_connection(self) -> asyncio.Protocol:
        if len(self.connections) >= self._max_connections:
            self._count(503, None)
            return _TurnedAway()
        self._unused[connection := _Connection(self)] = time.monotonic()
        return connection

    def tick(self) -> None:
        for campaign in self.campaigns.values():
            campaign.tick()
        self._heads, now = _heads(), time.monotonic()
        for connection in [each for each, since in self._unused.items() if now - since > READ_SECONDS]:
            del self._unused[connection]
            assert isinstance(connection, web.RequestHandler)
            connection.force_close()

    def refusal(self, error: HttpError, campaign: Routes | None = None) -> web.Response:
        return self._response(error.status, json.dumps({"error": str(error)}).encode(), campaign)

    def _count(self, status: int, campaign: Routes | None) -> None:
        """A refusal that came before the campaign was known may have been meant for any."""
        for each in [campaign] if campaign else self.campaigns.values():
            each.responses[str(status)] += 1

    def _response(self, status: int, body: bytes, campaign: Routes | None) -> web.Response:
        self._count(status, campaign)
        return web.Response(body=body, status=status, headers=_HEADERS.get(status), content_type="application/json")

    async def _respond(self, request: web.BaseRequest) -> web.StreamResponse:
        began, connection = time.monotonic(), request.protocol
        self._unused.pop(connection, None)
        route = self._routes.get(request.path) or self._other_route(request)
        if campaign := route.campaign:
            campaign.requests += 1
        try:
            self._admit(request, route)
            content = await self._read(request, campaign) if campaign and request.body_exists else b""
            result: bytes | HttpError = await route.run(content, lambda: request.transport is not None)
        except HttpError as error:
            result = error.with_traceback(None)  # or it and this frame would keep each other, and the body
        except Exception as error:
            result = _failure(error)
        finally:
            self._held_bytes -= (held := self._held.pop(connection, 0))
            if campaign:
                campaign.requests, campaign.held_bytes = campaign.requests - 1, campaign.held_bytes - held
        status = result.status if isinstance(result, HttpError) else route.status
        if campaign and route.is_timed and status in (200, 503):
            campaign.latencies.append(time.monotonic() - began)
        # After a close, the caller connects again, and its balancer picks another worker.
        must_close = self.is_draining or (campaign and campaign.requests >= self._max_requests)
        if isinstance(result, HttpError):
            response = self.refusal(result, campaign)
            if status == 405:
                response.headers["Allow"] = route.method
        elif must_close or not request.keep_alive or request.version != HttpVersion11:
            response = self._response(status, result, campaign)
        else:
            self._count(status, campaign)
            return _PlainAnswer(self._heads[status], result)
        if must_close:
            response.force_close()
        return response

    def _other_route(self, request: web.BaseRequest) -> _Route:
        """The list of campaigns, or else a route that says what is wrong. Only a token's holder learns their names."""

        async def list_campaigns(*_: object) -> bytes:
            scope = self._scope(request)
            return json.dumps(
                {"campaigns": sorted(each for each in self.campaigns if scope is None or each in scope)}
            ).encode()

        async def refuse(*_: object) -> bytes:
            name = request.path.removeprefix(f"{CAMPAIGNS}/").partition("/")[0]
            if name:
                self._scope(request, name)
                if name not in self.campaigns:
                    raise HttpError(404, f"there is no such campaign here; GET {CAMPAIGNS} lists them")
            prefix = "/v1" if "/v1/decide" in self._routes and not name else f"{CAMPAIGNS}/NAME"
            routes = [f"{prefix}/{each}" for each in ("decide", "outcomes", "explain", "status")]
            raise HttpError(404, f"there is no such route; use one of {', '.join(routes)}, /openapi.json")

        return _Route("GET", 200, list_campaigns) if request.path == CAMPAIGNS else _Route(request.method, 404, refuse)

    def _admit(self, request: web.BaseRequest, route: _Route) -> None:
        if request.method != route.method:
            raise HttpError(405, f"this route takes {route.method}")
        if campaign := route.campaign:
            self._scope(request, campaign.metrics.campaign)
            if campaign.metrics.has_failed:
                raise HttpError(503, "this worker cannot serve the campaign; its log has the cause")
            if campaign.requests > self._max_requests:
                raise HttpError(429, f"the campaign has reached the limit of {self._max_requests} requests at once")

    def _scope(self, request: web.BaseRequest, campaign: str | None = None) -> Scope:
        """The campaigns that the caller may use. It raises unless this one is among them."""
        if not self._access.needs_token:
            if (
                "Origin" in request.headers
            ):  # any web page could otherwise spend the budget, through a visitor's browser
                raise HttpError(403, "calls from a web page need a token; set SATCHEL_HTTP_TOKEN")
            return None
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        try:
            scope = self._access.scope(token if scheme.lower() == "bearer" else "")
        except KeyError:
            raise HttpError(401, "send the service's SATCHEL_HTTP_TOKEN as Authorization: Bearer TOKEN") from None
        if campaign is not None and scope is not None and campaign not in scope:
            raise HttpError(403, "this token is for other campaigns")
        return scope

    def _hold(self, request: web.BaseRequest, campaign: Routes, size: int) -> None:
        """Count the body as having at least this size, until the request is answered."""
        if size > MAX_BODY_BYTES:
            raise HttpError(413, f"the body has more than the limit of {MAX_BODY_BYTES:,} bytes")
        if (more := size - self._held.get(request.protocol, 0)) <= 0:
            return
        if campaign.held_bytes + more > MAX_HELD_BYTES or self._held_bytes + more > self._max_held_bytes:
            raise HttpError(429, f"the requests that are waiting have reached the limit of {MAX_HELD_BYTES:,} bytes")
        self._held_bytes += more
        campaign.held_bytes += more
        self._held[request.protocol] = size

    async def _read(self, request: web.BaseRequest, campaign: Routes) -> bytes:
        """A body counts by the length that it announces, and a chunked one by the bytes that have arrived."""
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise HttpError(415, "send the body uncompressed")
        content = request.content
        try:
            if content.is_eof():  # usually it came with the headers
                self._hold(request, campaign, len(whole := content.read_nowait()))
                return whole
            self._hold(request, campaign, request.content_length or 0)
            if request.headers.get("Expect", "").lower() == "100-continue":
                await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            body = bytearray()
            async with asyncio.timeout(READ_SECONDS):
                while chunk := await content.readany():
                    self._hold(request, campaign, len(body) + len(chunk))
                    body += chunk
        except TimeoutError:
            raise HttpError(408, f"the body did not arrive in {READ_SECONDS:g} s") from None
        except (OSError, web.RequestPayloadError, HttpProcessingError):
            raise HttpError(400, "the body was cut short or badly framed") from None
        return bytes(body)


@asynccontextmanager
async def listening(address: str, server: Server) -> AsyncIterator[Callable[[], None]]:
    """Yields a function that stops taking new connections."""

    async def keep_ticking() -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            server.tick()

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
        for campaign in server.campaigns.values():
            await campaign.finish(0)
        server.pre_shutdown()
        await server.shutdown(TICK_SECONDS)
