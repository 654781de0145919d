"""Recognises an outcome that is sent again."""

from zlib import crc32

import msgspec

from satchel.core.events.parsed import ParsedOutcome
from satchel.core.rounds import DedupeKey

MAX_DEDUPE_KEYS = 1000  # a round recognises repeats of its latest outcomes only, so that it cannot grow without bound

_encode = msgspec.msgpack.Encoder().encode
_encode_sorted = msgspec.msgpack.Encoder(order="deterministic").encode


def dedupe_key(outcome: ParsedOutcome) -> DedupeKey | None:
    """Its outcome_id, or else the content of an outcome that closes something.

    Other outcomes have no key, since two equal ones may well be two clicks.
    """
    closes = "cancelled" if outcome.cancelled else outcome.final
    if outcome.outcome_id is not None or not closes:
        return outcome.outcome_id
    cost, values = outcome.cost or None, outcome.values or None
    content = outcome.reward, cost, closes, values
    is_small = values is None and (cost is None or len(cost) == 1)
    return _encode(content) if is_small else crc32(_encode_sorted(content))
