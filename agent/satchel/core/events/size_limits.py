"""Refuses an event that is too large or too deeply nested."""

from typing import Any

import orjson

from satchel.contract.events import MAX_DEPTH, MAX_EVENT_BYTES, MAX_VALUES
from satchel.core.events.parsed import BadEventError

NOT_BRACKETS = bytes(set(range(256)) - set(b"[{"))
_NOT_OUTLINE, _TO_SQUARE = bytes(set(range(256)) - set(b'[]{}"')), bytes.maketrans(b"{}", b"[]")


def check_size(value: bytes) -> None:
    if len(value) > MAX_EVENT_BYTES:
        raise BadEventError(f"the event has {len(value):,} bytes, and the limit is {MAX_EVENT_BYTES:,}")


def may_pass_a_limit(length: Any, brackets: Any) -> Any:
    """For one event, or for arrays of them."""
    return (length > 2 * MAX_VALUES) | (brackets > MAX_DEPTH)


def _is_shallow(body: bytes) -> bool:
    """A quick proof, for an event such as a long list of candidates. It fails where a string holds a bracket."""
    outline = body.translate(_TO_SQUARE, _NOT_OUTLINE).replace(b'""', b"")
    for _ in range(MAX_DEPTH if b"\\" not in body and b'"' not in outline else 0):
        if not (outline := outline.replace(b"[]", b"")):
            return True
    return False


def check_limits(body: bytes) -> None:
    """Most events are too short, and have too few brackets, to pass a limit. Only the others are walked."""
    if not may_pass_a_limit(len(body), len(body.translate(None, NOT_BRACKETS))):
        return
    check_size(body)
    if len(body) <= 2 * MAX_VALUES and _is_shallow(body):
        return
    level, values = [orjson.loads(body)], 0
    for _ in range(MAX_DEPTH):
        inside = [item for outer in level for item in (outer.values() if type(outer) is dict else outer)]
        values += len(inside)
        level = [item for item in inside if type(item) is dict or type(item) is list]
    if level:
        raise BadEventError(f"features: are nested more than {MAX_DEPTH} levels deep")
    if values > MAX_VALUES:
        raise BadEventError(f"features and actions: the event has {values:,} values, and the limit is {MAX_VALUES:,}")
