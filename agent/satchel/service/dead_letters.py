"""Encodes a record that was refused, with its cause."""

import base64

import orjson

from satchel.bus.base import MAX_MESSAGE_BYTES, Message
from satchel.core.events.parsed import RecordSource

TRUNCATED_BYTES = 64 * 1024  # what a dead letter keeps of a value that is too large to copy whole
MAX_CAUSE_CHARACTERS = 2000


def dead_letter(topic: str, source: RecordSource, cause: str, now: float) -> Message:
    def encoded(value: bytes | None, truncated: bool) -> bytes:
        try:
            carried = {"value": None if value is None else value.decode()}
        except UnicodeDecodeError:
            carried = {"value_base64": base64.b64encode(value or b"").decode()}
        origin = {"topic": topic, "partition": source.partition, "offset": source.offset}
        origin |= {"source": source.name} if source.name else {}
        safe_cause = cause[:MAX_CAUSE_CHARACTERS].encode(errors="backslashreplace").decode()
        return orjson.dumps({**origin, "cause": safe_cause, **carried, "truncated": truncated, "time": now})

    whole = encoded(source.value, truncated=False)
    if len(whole) <= MAX_MESSAGE_BYTES and not source.is_cut:
        return None, whole
    return None, encoded((source.value or b"")[:TRUNCATED_BYTES], truncated=True)
