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

    Other outcomes have no key, since two equal ones may well be two clicks. Nor has a replacement, as a rating may go
    back to an earlier value, and applying one twice does no harm. A replacement may carry the outcome_id of what
    it corrects, so its content is part of its key.
    """
    if outcome.replaces and outcome.outcome_id is not None:
        return crc32(_encode_sorted((outcome.outcome_id, outcome.reward, outcome.cost, outcome.values)))
    closes = "cancelled" if outcome.cancelled else outcome.final
    if outcome.outcome_id is not None or not closes or outcome.replaces:
        return outcome.outcome_id
    content: tuple[object, ...] = outcome.reward, outcome.cost or None, closes, outcome.values or None
    if outcome.partial:  # the last part of a bill may well equal the one before
        content += ("partial",)
    is_large = outcome.values or (outcome.cost and len(outcome.cost) > 1)
    return crc32(_encode_sorted(content)) if is_large else _encode(content)
