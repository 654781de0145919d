"""Runs the whole service: it serves the metrics, connects to the bus, and reconnects with backoff until it stops."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Unpack

from satchel.bus.base import Bus, BusError, OffsetLostError, Partition
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign
from satchel.learning.models import trees
from satchel.service.config.security import SecurityArguments
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics, open_bus
from satchel.service.http.relay import Relay
from satchel.service.inputs.pending import PendingRequests
from satchel.service.learner.pool import LearnerPool
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.pool import RunnerPool
from satchel.service.sources.registry import SchemaRegistry
from satchel.service.sources.topics import check_sources
from satchel.service.telemetry.http import metrics_server
from satchel.service.telemetry.state import MetricsState
from satchel.storage import envelope

log = logging.getLogger("satchel")

FIRST_RETRY_SECONDS = 0.25
MAX_RETRY_SECONDS = 5.0
REPEAT_LOG_SECONDS = 60.0
STOP_SECONDS = 10.0
PROBE_SECONDS = 5.0


async def serve(
    campaign: Campaign | str | os.PathLike[str],
    *,
    kafka: str | None = None,
    bus: str | os.PathLike[str] | None = None,
    state_dir: str | os.PathLike[str] | None = None,
    metrics: str | None = None,
    http: str | None = None,
    partitions: int | None = None,
    replication_factor: int | None = None,
    seed: int | None = None,
    solve_timeout: float | str | None = None,
    session_timeout: float | str | None = None,
    warm_start: str | os.PathLike[str] | None = None,
    skip_lost: bool | None = None,
    schema_registry: str | None = None,
    **security: Unpack[SecurityArguments],
) -> None:
    """Run the service until it is cancelled. The settings, and their variables, are those of `satchel run`."""
    if unknown := security.keys() - SecurityArguments.__annotations__.keys():
        raise TypeError(f"serve() got an unexpected keyword argument {min(unknown)!r}")
    settings = Settings.resolve(
        kafka=kafka,
        bus=bus,
        state_dir=state_dir,
        metrics=metrics,
        http=http,
        partitions=partitions,
        replication_factor=replication_factor,
        seed=seed,
        solve_timeout=solve_timeout,
        session_timeout=session_timeout,
        warm_start=warm_start,
        skip_lost=skip_lost,
        schema_registry=schema_registry,
        **security,
    )
    await Service(campaign if isinstance(campaign, Campaign) else Campaign.load(campaign), settings).run()


async def _check_readable(bus: Bus, partition: Partition) -> None:
    """Raise BusRefusalError without Read access. It reads past the partition's end, where a broker answers at once."""
    with suppress(OffsetLostError):
        async with open_reader(bus, {partition: 2**62}) as reader:
            await reader.poll(PROBE_SECONDS, 1)


class Service:
    def __init__(self, campaign: Campaign, settings: Settings) -> None:
        self.metrics = MetricsState(campaign)
        self._assignment = Assignment(campaign, settings, self.metrics, registry=SchemaRegistry.of(settings))
        self._relay: Relay | None = None
        self._stop = asyncio.Event()
        self._admitted = False
        self._retry_seconds = FIRST_RETRY_SECONDS
        self._last_error = ("", 0.0)  # (message, when it was logged)

    async def run(self) -> None:
        """Run until cancelled. The workers then finish their current batches and write checkpoints."""
        for caution in self._assignment.campaign.cautions():
            log.warning("%s", caution)
        trees.available()  # loads LightGBM, which would otherwise delay the first batch whose policy has trees
        with metrics_server(self._assignment.settings.metrics, self.metrics):
            async with self._serving_http() as stop_listening:
                working = asyncio.create_task(self._keep_working())
                try:
                    await asyncio.shield(working)
                finally:
                    stop_listening()
                    await self._wind_down(working)

    @asynccontextmanager
    async def _serving_http(self) -> AsyncIterator[Callable[[], None]]:
        campaign, http_api = self._assignment.campaign, self._assignment.settings.http_api
        if http_api is None:
            yield lambda: None
            return
        from satchel.service.http.routes import Routes
        from satchel.service.http.server import Server, listening  # aiohttp takes a while to load

        (address, token), pending = http_api, PendingRequests(campaign)
        self._assignment.pending, self._relay = pending, Relay(campaign, pending)
        server = Server(Routes(campaign, pending, self._relay), token, self.metrics)
        async with listening(address, server, pending) as stop:
            yield stop

    async def _wind_down(self, working: asyncio.Task[None]) -> None:
        self._stop.set()
        try:
            await asyncio.wait([working], timeout=0 if self.metrics.assigned is None else STOP_SECONDS)
        finally:
            if self.metrics.shards:
                log.warning("stopped without a checkpoint; the journal has every committed batch")
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)

    async def _keep_working(self) -> None:
        while not self._stop.is_set():
            try:
                await self._work()
            except BusError as error:
                self.metrics.bus_errors += 1
                self._log_outage(error)
                if not self._stop.is_set():
                    await asyncio.sleep(self._retry_seconds)
                self._retry_seconds = min(2 * self._retry_seconds, MAX_RETRY_SECONDS)

    async def _work(self) -> None:
        campaign, settings = self._assignment.campaign, self._assignment.settings
        async with open_bus(settings, admitted_before=self._admitted) as bus:
            self._admitted = True
            await check_sources(bus, campaign)
            shards = await ensure_topics(bus, campaign, settings.partitions, settings.replication_factor)
            assignment = replace(self._assignment, shards=shards)
            first_shard = ShardPartitions(campaign, 0)
            if settings.kafka and settings.protocol != "PLAINTEXT":
                # Only the learner reads the history, and it retries in silence.
                await _check_readable(bus, first_shard.history)
            membership = await bus.join(
                first_shard.group, first_shard.contexts.topic, settings.session_timeout, envelope.FORMAT_VERSION
            )
            try:
                async with self._relay.connected(bus, assignment.shards) if self._relay else nullcontext():
                    await RunnerPool(bus, membership, assignment, LearnerPool(settings), self._reset_backoff).run(
                        self._stop
                    )
            finally:
                await membership.close()

    def _reset_backoff(self) -> None:
        self._retry_seconds = FIRST_RETRY_SECONDS
        self._last_error = ("", 0.0)

    def _log_outage(self, error: BusError) -> None:
        """Log an error only if it is new or was last logged long ago, so that retries do not flood the log."""
        message, logged_at = self._last_error
        if str(error) != message or time.monotonic() - logged_at > REPEAT_LOG_SECONDS:
            self._last_error = (str(error), time.monotonic())
            log.warning("%s; trying again", error)
