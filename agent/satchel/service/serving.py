"""The service as a whole: its worker, its learner and its metrics, from start to stop."""

import asyncio
import logging
import os
import time
import uuid

from satchel.bus.base import BusError, BusRefusalError, FencedError
from satchel.contract.campaign import Campaign
from satchel.service.http import metrics_server
from satchel.service.metrics import Readings
from satchel.service.settings import Settings
from satchel.service.supervisor import Supervisor
from satchel.service.topics import ensure_topics, open_bus
from satchel.service.worker import Assignment, has_successor, start_worker

log = logging.getLogger("satchel")

MAX_RETRY_SECONDS = 5.0
REPEAT_LOG_SECONDS = 60.0
SUCCESSOR_SECONDS = 3.0  # for a new worker to recover and write its first batch
STOP_SECONDS = 10.0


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
    skip_lost: bool | None = None,
) -> None:
    """Run the service until it is cancelled. The settings, and their variables, are those of `satchel run`."""
    settings = Settings.resolve(
        kafka=kafka,
        bus=bus,
        state_dir=state_dir,
        metrics=metrics,
        partitions=partitions,
        seed=seed,
        solve_timeout=solve_timeout,
        skip_lost=skip_lost,
    )
    await Service(campaign if isinstance(campaign, Campaign) else Campaign.load(campaign), settings).run()


class Service:
    def __init__(self, campaign: Campaign, settings: Settings) -> None:
        self.readings = Readings(campaign)
        self._job = Assignment(campaign, settings, 0, uuid.uuid4().hex[:12], self.readings)
        self._learner = Supervisor(settings, self.readings)
        self._stopping = self._fenced = False
        self._retry_seconds = 0.25
        self._last_trouble = ("", 0.0)

    async def run(self) -> None:
        """Until cancelled. The batch in hand is then finished, and a checkpoint written."""
        for caution in self._job.campaign.cautions():
            log.warning("%s", caution)
        with metrics_server(self._job.settings.metrics, self.readings):
            working, learning = (
                asyncio.create_task(self._keep_working()),
                asyncio.create_task(self._learner.run()),
            )
            try:
                done, _ = await asyncio.wait([working, learning], return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                self._stopping = True
                learning.cancel()
                try:
                    await asyncio.wait([working], timeout=STOP_SECONDS if self.readings.serving else 0)
                finally:
                    if self.readings.serving:
                        log.warning("stopped without a checkpoint; the journal has every committed batch")
                    working.cancel()
                    await asyncio.gather(working, learning, return_exceptions=True)

    async def _keep_working(self) -> None:
        while not self._stopping:
            try:
                await self._work()
            except BusError as error:
                self.readings.bus_errors += 1
                self._fenced |= isinstance(error, FencedError)
                self._report(error)
                if not self._stopping:
                    await asyncio.sleep(SUCCESSOR_SECONDS if self._fenced else self._retry_seconds)
                self._retry_seconds = min(2 * self._retry_seconds, MAX_RETRY_SECONDS)

    async def _work(self) -> None:
        job = self._job
        async with open_bus(job.settings) as bus:
            await ensure_topics(bus, job.campaign, job.settings.partitions)
            if self._fenced and await has_successor(bus, job):
                raise BusRefusalError(f"another worker has taken over the campaign {job.campaign.name!r}")
            self._fenced = False
            async with start_worker(bus, job) as worker:
                self._learner.resume_from(worker.shard)
                self._retry_seconds, self._last_trouble = 0.25, ("", 0.0)
                log.info("deciding", extra={"campaign": job.campaign.name, "rounds": worker.shard.rounds})
                self.readings.serving = True
                try:
                    while not self._stopping:
                        await worker.step(self._learner.latest)
                    await worker.checkpoint()
                    log.info("stopped", extra={"rounds": worker.shard.rounds})
                finally:
                    self.readings.serving = False

    def _report(self, error: BusError) -> None:
        """One line for an outage, and not one for each try."""
        trouble, logged_at = self._last_trouble
        if str(error) != trouble or time.monotonic() - logged_at > REPEAT_LOG_SECONDS:
            self._last_trouble = (str(error), time.monotonic())
            log.warning("%s; trying again", error)
