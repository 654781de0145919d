"""Serves one campaign: it connects to the bus, reconnects with backoff, and takes edits while it runs."""

import asyncio
import logging
import time
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace

from satchel.bus.base import Bus, BusError, BusRefusalError, OffsetLostError, Partition
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.contract.campaign.edits import check_routing, edited
from satchel.core.events.parser import EventParser
from satchel.service.config.settings import Settings
from satchel.service.config.topics import Connections, ShardPartitions, ensure_topics
from satchel.service.http.relay import Relay
from satchel.service.http.routes import Routes
from satchel.service.inputs.pending import PendingRequests
from satchel.service.learner.pool import LearnerPool
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.fair_share import FairShare
from satchel.service.runtime.pool import RunnerPool
from satchel.service.sources.registry import SchemaRegistry
from satchel.service.sources.topics import check_sources
from satchel.service.telemetry.logs import CAMPAIGN
from satchel.service.telemetry.state import MetricsState
from satchel.storage import envelope

log = logging.getLogger("satchel")

FIRST_RETRY_SECONDS = 0.25
MAX_RETRY_SECONDS = 5.0
RETRY_FAILURE_SECONDS = 30.0
REPEAT_LOG_SECONDS = 60.0
FINISH_SECONDS = 3.0  # for the HTTP requests in hand at a stop
STOP_SECONDS = 10.0
PROBE_SECONDS = 5.0


@dataclass
class Shared:
    """What the campaigns of a process have in common."""

    settings: Settings
    connections: Connections
    learners: LearnerPool
    has_one_file: bool  # a failure then ends the process. Among several campaigns, it must not
    fair_shares: set[FairShare] = field(default_factory=set)


async def _check_readable(bus: Bus, partition: Partition) -> None:
    """Raise BusRefusalError without Read access. It reads past the partition's end, where a broker answers at once."""
    with suppress(OffsetLostError):
        async with open_reader(bus, {partition: 2**62}) as reader:
            await reader.poll(PROBE_SECONDS, 1)


class CampaignService:
    def __init__(self, campaign: Campaign, shared: Shared) -> None:
        self._shared, self.metrics = shared, MetricsState(campaign)
        registry, fair_share = SchemaRegistry.of(shared.settings), FairShare(shared.fair_shares)
        self._assignment = Assignment(campaign, shared.settings, self.metrics, registry=registry, fair_share=fair_share)
        self._relay: Relay | None = None
        self.routes: Routes | None = None
        if shared.settings.http_api:
            self._assignment.pending = pending = PendingRequests(campaign)
            self._relay = Relay(campaign, pending)
            self.routes = Routes(pending, self._relay, self.metrics)
        # With the actions and the resources that edits have removed, for which outcomes still come.
        self._running, self._resources = campaign, set(campaign.resources)
        self._connected: tuple[Bus, RunnerPool] | None = None
        self._stop, self._wake = asyncio.Event(), asyncio.Event()
        self._retry_seconds = FIRST_RETRY_SECONDS
        self._last_error = ("", 0.0)  # (message, when it was logged)

    @property
    def campaign(self) -> Campaign:
        return self._assignment.campaign

    def start(self) -> None:
        self._shared.fair_shares.add(self._assignment.fair_share)
        self.working = asyncio.create_task(self._keep_working())

    async def stop(self) -> None:
        """The requests in hand are answered, and then the shards finish their batches and write checkpoints."""
        try:
            if self.routes and self.metrics.assigned is not None:
                await self.routes.finish(FINISH_SECONDS)
            self._stop.set()
            await asyncio.wait([self.working], timeout=0 if self.metrics.assigned is None else STOP_SECONDS)
        finally:
            if self.metrics.shards:
                message = "stopped without a checkpoint; the journal has every committed batch"
                log.warning(message, extra={"campaign": self.campaign.name})
            self._shared.fair_shares.discard(self._assignment.fair_share)
            self.working.cancel()
            await asyncio.gather(self.working, return_exceptions=True)
            if self.routes:
                await self.routes.finish(0)

    async def edit(self, campaign: Campaign) -> None:
        """Raises ValueError, BusError or BusRefusalError, and then serves on as it was."""
        if self.metrics.has_failed:  # perhaps of the last file, so only the journal can judge this one
            self._wake.set()
            running = campaign
        elif campaign == self.campaign:
            return
        else:
            running = edited(self._running, campaign)
            check_routing(self._running, running, self._assignment.shards)
            if self._connected:
                bus, settings = self._connected[0], self._shared.settings
                await check_sources(bus, campaign)
                await ensure_topics(bus, campaign, None, settings.replication_factor)
            log.info("took the edit", extra={"campaign": campaign.name})
        self._assignment = replace(self._assignment, campaign=campaign)
        self._running, self._resources = running, self._resources | set(campaign.resources)
        self.metrics.follow(campaign)
        _log_cautions(campaign)
        if pending := self._assignment.pending:
            pending.edit(campaign, EventParser(running, sorted(self._resources)))
        if self._connected:
            self._connected[1].edit(campaign)

    async def _keep_working(self) -> None:
        CAMPAIGN.set(self.campaign.name)
        _log_cautions(self.campaign)
        while not self._stop.is_set():
            try:
                await self._work()
            except BusError as error:
                self.metrics.bus_errors += 1
                self.metrics.has_settled = True
                self._log_outage(error)
                if not self._stop.is_set():
                    await asyncio.sleep(self._retry_seconds)
                self._retry_seconds = min(2 * self._retry_seconds, MAX_RETRY_SECONDS)
            except Exception as error:
                if self._shared.has_one_file:
                    raise
                await self._wait_after_failure(error)

    async def _wait_after_failure(self, error: Exception) -> None:
        self.metrics.has_failed = self.metrics.has_settled = True
        is_foreseen = isinstance(error, BusRefusalError | CampaignError)
        log.error("cannot serve the campaign; trying again", extra={"cause": error}, exc_info=not is_foreseen)
        self._wake.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(RETRY_FAILURE_SECONDS):
                await self._wake.wait()

    async def _work(self) -> None:
        campaign, settings = self.campaign, self._shared.settings
        async with self._shared.connections.open() as bus:
            await check_sources(bus, campaign)
            first_shard, partitions = ShardPartitions(campaign, 0), settings.partitions
            if not self._shared.has_one_file and await bus.partition_counts([first_shard.journal.topic]):
                partitions = None  # each campaign keeps the count that it began with
            shards = await ensure_topics(bus, campaign, partitions, settings.replication_factor)
            if settings.kafka and settings.protocol != "PLAINTEXT":
                # Only the learner reads the history, and it retries in silence.
                await _check_readable(bus, first_shard.history)
            group, topic = first_shard.group, first_shard.contexts.topic
            membership = await bus.join(group, topic, settings.session_timeout, envelope.FORMAT_VERSION)
            try:
                assignment = replace(self._assignment, shards=shards)
                pool = RunnerPool(bus, membership, assignment, self._shared.learners, self._reset_backoff)
                self._connected = bus, pool
                async with self._relay.connected(bus, shards) if self._relay else nullcontext():
                    await pool.run(self._stop)
            finally:
                self._connected = None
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


def _log_cautions(campaign: Campaign) -> None:
    for caution in campaign.cautions():
        log.warning("%s", caution, extra={"campaign": campaign.name})
