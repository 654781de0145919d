"""Makes an event of a source's record."""

import math
from collections.abc import Callable
from typing import Any

import orjson

from satchel.contract.campaign.sources import ADDRESSES, Source
from satchel.contract.errors import shown
from satchel.contract.paths import PathError, finder
from satchel.contract.spellings import as_flag
from satchel.core.events.parsed import BadEventError

_FALSE: tuple[object, ...] = (None, "", [], {})  # with false itself. In JMESPath, 0 is true.


class SourceMapping:
    def __init__(self, name: str, source: Source) -> None:
        self.name, self.source = name, source
        self._paths, self._fields = source.paths, source.event_fields
        self._finders: dict[str, Callable[[object], Any]] = {key: finder(path) for key, path in self._paths.items()}
        self._unfound = set(self._paths) - {"where"}
        self.mapped = 0

    @property
    def unfound(self) -> list[str]:
        """A warning for each path that has found nothing in any record so far."""
        return [
            f"sources.{self.name}.{key}: {shown(path)} found nothing in {self.mapped:,} records"
            for key, path in self._paths.items()
            if key in self._unfound and self.mapped
        ]

    def event(self, record: object) -> bytes | None:
        """The event as JSON, or None if the filter skips the record. Raises BadEventError."""
        if self.source.where and ((wanted := self._find("where", record)) is False or wanted in _FALSE):
            return None
        self.mapped += 1
        event: dict[str, Any] = {}
        for name, given in self._fields.items():
            if isinstance(given, dict):
                event[name] = {key: self._find(f"{name}.{key}", record, each) for key, each in given.items()}
            elif (value := self._find(name, record, given)) is not None:
                event[name] = value
        if event.keys().isdisjoint(ADDRESSES):
            self._require(next(name for name in ADDRESSES if name in self._paths), None)
        if self.source.actions:  # without them, every action would be allowed
            self._require("actions", event.get("actions"))
        if not as_flag(event.get("cancelled")):  # a renamed field must not make the action free
            for resource, amount in event.get("cost", {}).items():
                self._require(f"cost.{resource}", amount)
        if type(event.get("outcome_id")) in (str, int):  # each topic numbers its own records
            event["outcome_id"] = f"{self.name}:{event['outcome_id']}"
        try:
            return bytes(memoryview(orjson.dumps(event)))  # orjson's own result keeps a buffer of several KiB
        except orjson.JSONEncodeError as error:
            raise BadEventError(f"the event cannot be written as JSON: {error}") from None

    def _find(self, key: str, record: object, constant: object = None) -> Any:
        if (find := self._finders.get(key)) is None:
            return constant
        try:
            found = find(record)
        except PathError as error:
            raise BadEventError(f"{key}: {shown(self._paths[key])} failed: {error}") from None
        if found is None or (type(found) is float and not math.isfinite(found)):
            return None
        self._unfound.discard(key)
        return found

    def _require(self, key: str, value: object) -> None:
        if value is None:
            raise BadEventError(f"{key}: {shown(self._paths[key])} finds nothing in the record")
