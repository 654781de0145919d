"""Refuses an event that is too large or too deeply nested. It measures the very bytes that will be stored."""

from typing import Any

import orjson

from satchel.contract.events import MAX_DEPTH, MAX_EVENT_BYTES, MAX_VALUES
from satchel.core.events.parsed import BadEventError

_NOT_OUTLINE, _TO_SQUARE = bytes(set(range(256)) - set(b'[]{}"')), bytes.maketrans(b"{}", b"[]")


def check_size(value: bytes) -> None:
    if len(value) > MAX_EVENT_BYTES:
        raise BadEventError(f"the event has {len(value):,} bytes, and the limit is {MAX_EVENT_BYTES:,}")


def may_pass_a_limit(length: Any, brackets: Any) -> Any:
    """For arrays of events, by the first test of `within_limits`."""
    return (length > 2 * MAX_VALUES) | (brackets > MAX_DEPTH)


def _fault(body: bytes) -> str | None:
    if b"\\" in body:
        body = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    if len(body) > 2 * MAX_VALUES:
        body = b"0".join(body.split(b'"')[::2]).translate(None, b" \t\r\n")  # a 0 for each string
        values = sum(map(body.count, (b",", b"[", b"{"))) - body.count(b"[]") - body.count(b"{}")
        if values > MAX_VALUES:
            return f"features and actions: the event has {values:,} values, and the limit is {MAX_VALUES:,}"
    outline = b"".join(body.translate(_TO_SQUARE, _NOT_OUTLINE).replace(b'""', b"").split(b'"')[::2])
    for _ in range(MAX_DEPTH):  # each pass removes the innermost level
        if not (outline := outline.replace(b"[]", b"")):
            return None
    return f"features: are nested more than {MAX_DEPTH} levels deep"


def within_limits(body: bytes) -> bytes:
    """The bytes to store. Where a key comes twice, only its last value counts, so an earlier one may be left out."""
    if len(body) <= 2 * MAX_VALUES and body.count(b"{") + body.count(b"[") <= MAX_DEPTH:
        return body
    check_size(body)
    if not (fault := _fault(body)):
        return body
    try:
        as_read = orjson.dumps(orjson.loads(body))
    except orjson.JSONEncodeError:
        raise BadEventError(fault) from None
    if len(as_read) > MAX_EVENT_BYTES or _fault(as_read):
        raise BadEventError(fault)
    return as_read
