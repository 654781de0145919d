"""The service as a whole: its connection, its shards and its metrics, from start to stop."""

import asyncio
import logging
import os
import time
from contextlib import suppress
from dataclasses import replace
from typing import Unpack

from satchel.bus.base import Bus, BusError, OffsetLostError, Partition
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign
from satchel.learning.models import trees
from satchel.service.config.security import SecurityArguments
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, ensure_topics, open_bus
from satchel.service.runtime.pool import WorkerPool
from satchel.service.runtime.worker import Assignment
from satchel.service.telemetry.http import metrics_server
from satchel.service.telemetry.state import MetricsState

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
    partitions: int | None = None,
    seed: int | None = None,
    solve_timeout: float | str | None = None,
    session_timeout: float | str | None = None,
    warm_start: str | os.PathLike[str] | None = None,
    skip_lost: bool | None = None,
    **security: Unpack[SecurityArguments],
) -> None:
    """Run the service until it is cancelled. The settings, and their variables, are those of `satchel run`."""
    if stray := security.keys() - SecurityArguments.__annotations__.keys():
        raise TypeError(f"serve() got an unexpected keyword argument {min(stray)!r}")
    settings = Settings.resolve(
        kafka=kafka,
        bus=bus,
        state_dir=state_dir,
        metrics=metrics,
        partitions=partitions,
        seed=seed,
        solve_timeout=solve_timeout,
        session_timeout=session_timeout,
        warm_start=warm_start,
        skip_lost=skip_lost,
        **security,
    )
    await Service(campaign if isinstance(campaign, Campaign) else Campaign.load(campaign), settings).run()


async def _check_readable(bus: Bus, partition: Partition) -> None:
    """Past a partition's end a broker answers at once: with a refusal, or else that there is no such offset."""
    with suppress(OffsetLostError):
        async with open_reader(bus, {partition: 2**62}) as reader:
            await reader.poll(PROBE_SECONDS, 1)


class Service:
    def __init__(self, campaign: Campaign, settings: Settings) -> None:
        self.readings = MetricsState(campaign)
        self._job = Assignment(campaign, settings, self.readings)
        self._stop = asyncio.Event()
        self._admitted = False
        self._retry_seconds = FIRST_RETRY_SECONDS
        self._last_trouble = ("", 0.0)

    async def run(self) -> None:
        """Until cancelled. The batches in hand are then finished, and checkpoints written."""
        for caution in self._job.campaign.cautions():
            log.warning("%s", caution)
        trees.available()  # loading LightGBM for the first policy that has trees would hold a batch up
        with metrics_server(self._job.settings.metrics, self.readings):
            working = asyncio.create_task(self._keep_working())
            try:
                await asyncio.shield(working)
            finally:
                self._stop.set()
                try:
                    await asyncio.wait([working], timeout=0 if self.readings.assigned is None else STOP_SECONDS)
                finally:
                    if self.readings.shards:
                        log.warning("stopped without a checkpoint; the journal has every committed batch")
                    working.cancel()
                    await asyncio.gather(working, return_exceptions=True)

    async def _keep_working(self) -> None:
        while not self._stop.is_set():
            try:
                await self._work()
            except BusError as error:
                self.readings.bus_errors += 1
                self._report(error)
                if not self._stop.is_set():
                    await asyncio.sleep(self._retry_seconds)
                self._retry_seconds = min(2 * self._retry_seconds, MAX_RETRY_SECONDS)

    async def _work(self) -> None:
        campaign, settings = self._job.campaign, self._job.settings
        async with open_bus(settings, admitted_before=self._admitted) as bus:
            self._admitted = True
            job = replace(self._job, shards=await ensure_topics(bus, campaign, settings.partitions))
            first = ShardPartitions(campaign, 0)
            if settings.kafka and settings.protocol != "PLAINTEXT":
                await _check_readable(bus, first.history)  # only the learner reads it, and it retries in silence
            membership = await bus.join(first.group, first.contexts.topic, settings.session_timeout)
            try:
                await WorkerPool(bus, membership, job, self._forget_trouble).run(self._stop)
            finally:
                await membership.close()

    def _forget_trouble(self) -> None:
        self._retry_seconds, self._last_trouble = FIRST_RETRY_SECONDS, ("", 0.0)

    def _report(self, error: BusError) -> None:
        """One line for an outage, and not one for each try."""
        trouble, logged_at = self._last_trouble
        if str(error) != trouble or time.monotonic() - logged_at > REPEAT_LOG_SECONDS:
            self._last_trouble = (str(error), time.monotonic())
            log.warning("%s; trying again", error)
