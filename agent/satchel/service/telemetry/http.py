"""Serves /metrics, /healthz and /readyz on a separate thread, so that they answer while the event loop is busy."""

import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import ThreadingHTTPServer

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector

from satchel.service.config.settings import DEFAULT_METRICS, SettingsError, host_and_port
from satchel.service.telemetry.metrics import ProcessMetricsCollector
from satchel.service.telemetry.state import ProcessState

log = logging.getLogger("satchel")


def _listen(address: str, metrics: ProcessState) -> ThreadingHTTPServer:
    host, port = host_and_port(address)

    class Handler(MetricsHandler):
        registry = CollectorRegistry()
        registry.register(ProcessMetricsCollector(metrics))
        ProcessCollector(registry=registry)
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                super().do_GET()
            elif path == "/healthz":
                self._answer(metrics.is_healthy(time.time()), "the worker is stuck")
            elif path == "/readyz":
                self._answer(metrics.is_ready(time.time()), "draining" if metrics.is_draining else "not deciding")
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

        def _answer(self, is_ok: bool, problem: str) -> None:
            self.send_response(HTTPStatus.OK if is_ok else HTTPStatus.SERVICE_UNAVAILABLE)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(b"ok\n" if is_ok else f"{problem}\n".encode())

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: object, client_address: object) -> None:
            log.debug("a metrics request failed", exc_info=True)

    return Server((host, port), Handler)


@contextmanager
def metrics_server(address: str | None, metrics: ProcessState) -> Iterator[None]:
    if address == "off":
        yield
        return
    try:
        server = _listen(address or DEFAULT_METRICS, metrics)
    except OSError as error:
        if address is not None:
            raise SettingsError(f"metrics: cannot listen on {address}: {error.strerror}; choose another") from None
        log.warning("the default metrics port is taken, so another is used", extra={"default": DEFAULT_METRICS})
        server = _listen("0", metrics)
    threading.Thread(target=server.serve_forever, args=(0.05,), name="satchel-metrics", daemon=True).start()
    log.info("serving metrics", extra={"host": server.server_address[0], "port": server.server_port})
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
