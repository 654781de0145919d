"""Turns one record into the events that it stands for: it takes off the registry's frame, and applies the sources.

A frame is a zero byte and a schema's id in four bytes. No JSON text begins with a zero byte.
"""

from typing import NamedTuple

import orjson

from satchel.contract.campaign.definition import Campaign
from satchel.core.events.lenient import parse_leniently
from satchel.core.events.parsed import BadEventError
from satchel.service.set_aside import cause_of
from satchel.service.sources.mapping import SourceMapping
from satchel.service.sources.registry import SchemaKey, SchemaRegistry

FRAME_BYTES = 5
MAX_SCHEMA_ID = 2**31 - 1  # a registry takes a larger one for a wrong URL, and not for an unknown schema


class SchemaNeededError(Exception):
    """The record can be read once the registry has given its schema."""

    def __init__(self, key: SchemaKey) -> None:
        self.key = key


class Translation(NamedTuple):
    role: str
    source: str  # its name; empty on the campaign's own topics, and where the record cannot be read at all
    event: bytes | None  # as JSON; None where it is refused
    cause: str = ""


def is_framed(value: bytes | None) -> bool:
    return value is not None and len(value) >= FRAME_BYTES and value[0] == 0


def _parsed(text: bytes) -> object:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return parse_leniently(text, "the record")


def _is_json_object(payload: bytes) -> bool:
    try:
        return payload.lstrip()[:1] == b"{" and isinstance(_parsed(payload), dict)
    except BadEventError:
        return False


class Translator:
    def __init__(self, campaign: Campaign, registry: SchemaRegistry | None) -> None:
        self.registry = registry
        self._roles = {campaign.topic(role): role for role in ("contexts", "outcomes", "control")}
        self.mappings: dict[str, list[SourceMapping]] = {}  # by topic
        for name, source in campaign.sources.items():
            self.mappings.setdefault(source.topic, []).append(SourceMapping(name, source))

    def translate(self, topic: str, value: bytes | None) -> list[Translation]:
        """One for each source that takes the record, so none if all skip it. Raises only SchemaNeededError."""
        mappings = self.mappings.get(topic)
        try:
            if mappings is None:
                if value is None:
                    raise BadEventError("the event is empty (a tombstone)")
                return [Translation(self._roles[topic], "", self._unframed(topic, value))]
            if value is None:  # a tombstone, which on another program's topic is no mistake
                return []
            record = _parsed(self._unframed(topic, value))
        except SchemaNeededError:
            raise
        except Exception as error:
            return [Translation(mappings[0].source.into if mappings else self._roles[topic], "", None, cause_of(error))]
        translations = []
        for mapping in mappings:
            try:
                if event := mapping.event(record):
                    translations.append(Translation(mapping.source.into, mapping.name, event))
            except Exception as error:
                translations.append(Translation(mapping.source.into, mapping.name, None, cause_of(error)))
        return translations

    async def translate_now(self, topic: str, value: bytes | None) -> list[Translation]:
        """For a command, which fails with RegistryError where the service would wait."""
        try:
            return self.translate(topic, value)
        except SchemaNeededError as needed:
            assert self.registry is not None
            await self.registry.fetch(needed.key)
            return self.translate(topic, value)

    def _unframed(self, topic: str, value: bytes) -> bytes:
        if not is_framed(value):
            return value
        schema_id, payload = int.from_bytes(value[1:FRAME_BYTES]), value[FRAME_BYTES:]
        if _is_json_object(payload):  # so JSON never waits for a registry
            return payload
        if schema_id > MAX_SCHEMA_ID:
            raise BadEventError(f"the record begins with a zero byte, but no schema can have the id {schema_id}")
        if self.registry is None:
            raise BadEventError(
                f"the record has the frame of schema {schema_id}, and no JSON object in it; "
                "to read Avro, set SATCHEL_SCHEMA_REGISTRY"
            )
        if (schema := self.registry.cached(key := SchemaKey(schema_id, topic))) is None:
            raise SchemaNeededError(key)
        if isinstance(schema, str):
            raise BadEventError(f"the record's schema, {schema_id}, {schema}")
        return schema.to_json(payload)
