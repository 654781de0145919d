"""Runs the process: the two ports, a service for each campaign, the edits of their files, and the stop."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from satchel.bus.base import BusError, BusRefusalError
from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.learning.models import trees
from satchel.service.campaign_service import CampaignService, Shared
from satchel.service.config.access import Access
from satchel.service.config.campaign_files import CampaignFiles, Found, to_serve
from satchel.service.config.security import SecurityArguments
from satchel.service.config.settings import Settings, SettingsError
from satchel.service.config.topics import Connections
from satchel.service.learner.pool import LearnerPool
from satchel.service.telemetry.http import metrics_server
from satchel.service.telemetry.state import MetricsState, ProcessState

if TYPE_CHECKING:
    from satchel.service.http.server import Server

log = logging.getLogger("satchel")

WATCH_SECONDS = 0.25  # a change is taken once two looks agree, so that a file is not read half written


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
    watch: bool | None = None,
    learners: int | None = None,
    keep_alive: float | str | None = None,
    **security: Unpack[SecurityArguments],
) -> None:
    """Serve a campaign, or a folder of them, until cancelled. The settings are those of `satchel run`."""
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
        watch=watch,
        learners=learners,
        keep_alive=keep_alive,
        **security,
    )
    await Service(campaign if isinstance(campaign, Campaign) else CampaignFiles([Path(campaign)]), settings).run()


class Service:
    def __init__(self, campaigns: Campaign | CampaignFiles, settings: Settings) -> None:
        """Raises ValueError if there is nothing to serve."""
        self._settings, self._state = settings, ProcessState()
        self._files = files = campaigns if isinstance(campaigns, CampaignFiles) else None
        has_one_file = files is None or files.is_one_file
        if settings.warm_start and not has_one_file:
            raise SettingsError("warm_start: is for one campaign; run that one alone for its first start")
        self._shared = Shared(settings, Connections(settings), LearnerPool(settings), has_one_file)
        self._access = Access(settings.http_api[1], settings.http_tokens_file) if settings.http_api else None
        self._server: Server | None = None
        self._reload_asked = asyncio.Event()
        self._is_alone = False  # whether the routes that name no campaign are served
        tokens = settings.http_tokens_file
        self._signature = files.signature(tokens) if files else None
        found: Found = {Path(): campaigns} if isinstance(campaigns, Campaign) else campaigns.read(tokens)
        chosen, self._refused = to_serve(found, {})
        if not chosen and (self._refused or not settings.watch):
            raise CampaignError("\n".join(self._refused.values()) or "the folder has no .toml file to serve")
        self._services = {path: CampaignService(campaign, self._shared) for path, campaign in chosen.items()}

    @property
    def metrics(self) -> MetricsState:
        """Of the first campaign."""
        return next(iter(self._services.values())).metrics

    def reload(self) -> None:
        """Read the files again, soon."""
        self._reload_asked.set()

    async def drain(self) -> None:
        """Fail /readyz, and go on answering until a load balancer can have noticed. Cancel `run` afterwards."""
        was_ready, self._state.is_draining = self._state.is_ready(time.time()), True
        if self._server:
            self._server.is_draining = True
            if self._settings.drain and (was_ready or self._server.connections):
                log.info("draining", extra={"seconds": self._settings.drain})
                await asyncio.sleep(self._settings.drain)

    async def run(self) -> None:
        """Run until cancelled. The shards then finish their current batches and write checkpoints."""
        trees.available()  # loads LightGBM, which would otherwise delay the first batch whose policy has trees
        self._report_refusals()
        with metrics_server(self._settings.metrics, self._published()):
            async with self._serving_http() as stop_listening:
                for service in self._services.values():
                    service.start()
                following = asyncio.create_task(self._follow_the_files())
                try:
                    lone = [each.working for each in self._services.values() if self._shared.has_one_file]
                    [ended, *_], _ = await asyncio.wait([following, *lone], return_when=asyncio.FIRST_COMPLETED)
                    ended.result()
                finally:
                    stop_listening()
                    following.cancel()
                    stops = [service.stop() for service in self._services.values()]
                    await asyncio.gather(following, *stops, return_exceptions=True)

    @asynccontextmanager
    async def _serving_http(self) -> AsyncIterator[Callable[[], None]]:
        if self._access is None:
            yield lambda: None
            return
        from satchel.service.http.server import Server, listening  # aiohttp takes a while to load

        self._server = Server(self._access, self._settings.keep_alive)
        self._published()
        async with listening(self._settings.http or "", self._server) as stop:
            yield stop

    def _published(self) -> ProcessState:
        """Show the present campaigns on both ports."""
        state, services = self._state, {each.campaign.name: each for each in self._services.values()}
        state.removed = (state.removed | state.campaigns.keys()).difference(services)
        state.campaigns = {name: service.metrics for name, service in services.items()}
        names = {path: service.campaign.name for path, service in self._services.items()}
        state.refused = frozenset(names.get(path, path.stem) for path in self._refused)
        if self._server:
            routes = {name: service.routes for name, service in services.items() if service.routes}
            # If a second file has been bad from the start, a request without a name may be meant for that one.
            self._is_alone = len(routes) == 1 and (self._is_alone or self._refused.keys() <= self._services.keys())
            self._server.serve(routes, is_alone=self._is_alone)
        return state

    async def _follow_the_files(self) -> None:
        seen, tokens = self._signature, self._settings.http_tokens_file
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(WATCH_SECONDS if self._settings.watch else None):
                    await self._reload_asked.wait()
            before, seen = seen, await asyncio.to_thread(self._files.signature, tokens) if self._files else None
            if self._reload_asked.is_set() or before == seen != self._signature:
                self._reload_asked.clear()
                self._signature = seen
                try:
                    await self._reload()
                except OSError as error:
                    log.error("cannot list the campaigns, so all serve on as they were", extra={"cause": error})

    async def _reload(self) -> None:
        try:
            if self._access:
                self._access.reload()
        except SettingsError as error:
            log.error("refused the file of tokens; the old ones stay", extra={"cause": error})
        if self._files is None:
            return
        found = await asyncio.to_thread(self._files.read, self._settings.http_tokens_file)
        if not self._files.is_one_file:  # a file that was named and is gone counts as removed, as in a folder
            found = {path: each for path, each in found.items() if path.exists() or path.is_symlink()}
        chosen, self._refused = to_serve(found, {path: each.campaign for path, each in self._services.items()})
        by_name = {service.campaign.name: service for service in self._services.values()}  # a file may be renamed
        kept = {path: by_name.pop(campaign.name) for path, campaign in chosen.items() if campaign.name in by_name}
        self._services = {path: kept.get(path) or self._added(campaign) for path, campaign in chosen.items()}
        self._published()
        edits = (self._edit(path, service, chosen[path]) for path, service in kept.items())
        await asyncio.gather(*edits, *map(self._remove, by_name.values()))
        self._published()
        self._report_refusals()
        log.info("read the campaign files", extra={"served": len(self._services), "refused": len(self._refused)})

    def _added(self, campaign: Campaign) -> CampaignService:
        log.info("adding a campaign", extra={"campaign": campaign.name})
        (service := CampaignService(campaign, self._shared)).start()
        return service

    async def _edit(self, path: Path, service: CampaignService, campaign: Campaign) -> None:
        try:
            await service.edit(campaign)
        except (ValueError, BusError, BusRefusalError) as error:
            self._refused[path] = f"{path}: {error}"
            if isinstance(error, BusError):
                self._signature = None  # so that a watch tries again

    async def _remove(self, service: CampaignService) -> None:
        await service.stop()
        log.info("removed a campaign, whose topics stay", extra={"campaign": service.campaign.name})

    def _report_refusals(self) -> None:
        for path, cause in self._refused.items():
            outcome = "the campaign serves on as it was" if path in self._services else "it is not served"
            log.error(f"refused a campaign's file; {outcome}", extra={"file": str(path), "cause": cause})
