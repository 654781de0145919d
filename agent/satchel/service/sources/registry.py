"""Fetches each schema once, and decides whether its records wait for the registry or are refused."""

import asyncio
import logging
import time
from contextlib import suppress

from satchel.service.config.settings import Settings
from satchel.service.sources.avro import AvroSchema
from satchel.service.sources.registry_api import NotFoundError, RegistryApi, RegistryError, SchemaKey

__all__ = ["RegistryError", "SchemaKey", "SchemaRegistry"]

log = logging.getLogger("satchel")

RETRY_SECONDS = 1.0
REPEAT_LOG_SECONDS = 60.0
REFUSAL_SECONDS = 60.0  # how long the answer that an id is of no use is believed
PATIENCE_SECONDS = 60.0  # with a registry that fails on one id while it serves others
MAX_SCHEMAS = 10_000


class SchemaRegistry:
    """A schema is an AvroSchema, or else text that says why its records cannot be read."""

    def __init__(self, settings: Settings) -> None:
        self._api = RegistryApi(settings)
        self._schemas: dict[SchemaKey, tuple[AvroSchema | str, float]] = {}  # with when to forget each
        self._fetching: dict[SchemaKey, asyncio.Task[None]] = {}
        self._downloading = asyncio.Lock()  # a silent registry must not take the threads that checkpoints need
        self._failure_logged_at: float | None = None  # during an outage
        self._missed_at = -float("inf")
        self._last_served: SchemaKey | None = None
        self._singled_out_at: dict[SchemaKey, float] = {}

    @classmethod
    def of(cls, settings: Settings) -> "SchemaRegistry | None":
        return cls(settings) if settings.schema_registry else None

    @property
    def is_failing(self) -> bool:
        return self._failure_logged_at is not None

    def cached(self, key: SchemaKey) -> AvroSchema | str | None:
        schema, expiry = self._schemas.get(key, (None, 0.0))
        return schema if time.monotonic() < expiry else None

    def request(self, key: SchemaKey) -> None:
        """Fetch the schema in the background. A caller that still needs it after a failure asks again."""
        if key not in self._fetching:
            self._fetching[key] = asyncio.create_task(self._try_to_fetch(key))

    async def _try_to_fetch(self, key: SchemaKey) -> None:
        try:
            await self.fetch(key)
        except RegistryError as error:
            now = time.monotonic()
            if self._failure_logged_at is None or now - self._failure_logged_at > REPEAT_LOG_SECONDS:
                self._failure_logged_at = now
                log.warning("input waits for the schema registry", extra={"schema": key.id, "cause": str(error)})
            if not (error.status and await self._serves_others()):
                self._singled_out_at.pop(key, None)
            elif now - self._singled_out_at.setdefault(key, now) >= PATIENCE_SECONDS:
                self._keep(key, f"is refused with {error.status} by the registry, which serves other schemas")
            await asyncio.sleep(RETRY_SECONDS)
        else:
            self._singled_out_at.pop(key, None)
            if self._failure_logged_at is not None:
                self._failure_logged_at = None
                log.info("the schema registry answers again")
        finally:
            del self._fetching[key]

    async def _serves_others(self) -> bool:
        """A registry with access rules may answer 403 for an id that does not exist, and would do so for ever."""
        with suppress(RegistryError):
            return self._last_served is not None and await self._download(self._last_served) is not None
        return False

    async def fetch(self, key: SchemaKey) -> None:
        """Afterwards `cached` has the schema. Raises RegistryError."""
        schema = await self._download(key)
        if schema is None and time.monotonic() - self._missed_at > REFUSAL_SECONDS:
            # A replica may not have a new schema yet. Where one miss follows another, the records are at fault.
            await asyncio.sleep(RETRY_SECONDS)
            schema = await self._download(key)
        if schema is None:
            self._missed_at = time.monotonic()
            schema = f"is not in the registry at {self._api.url}"
        else:
            self._last_served = key
        self._keep(key, schema)

    def _keep(self, key: SchemaKey, schema: AvroSchema | str) -> None:
        if len(self._schemas) >= MAX_SCHEMAS:
            del self._schemas[oldest := next(iter(self._schemas))]
            self._singled_out_at.pop(oldest, None)
        lifetime = REFUSAL_SECONDS if isinstance(schema, str) else float("inf")
        self._schemas[key] = schema, time.monotonic() + lifetime

    async def _download(self, key: SchemaKey) -> AvroSchema | str | None:
        async with self._downloading:
            with suppress(NotFoundError):
                return await asyncio.to_thread(self._api.download, key)
        return None
