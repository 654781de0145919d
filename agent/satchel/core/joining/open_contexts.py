"""Bounds the bytes that open rounds keep of their contexts, and so the size of a checkpoint.

Past the bound a round is still decided, journalled, billed and counted. It only keeps nothing that could be learned
from. Which rounds those are does not depend on their own outcomes, so the rest remain a fair sample.
"""

import struct
from collections.abc import Iterable

import msgspec
import orjson

from satchel.core.rounds import DecisionRecord

LARGE_BYTES = 1024  # a smaller context is no larger than the rest of its round, and max_open bounds those
CANDIDATE_BYTES = 64  # an open action's id and probability, in memory
ROUND_BYTES = 400  # of a history event, apart from its context and its probabilities
PROBABILITY_BYTES = 32  # in a history event, with the action's name


def _large_bytes(decision: DecisionRecord) -> int:
    size = 0 if decision.is_trimmed else len(decision.context)  # an id alone may be large
    size += len(decision.explanation or b"")
    return size + CANDIDATE_BYTES * len(decision.names or ()) if size > LARGE_BYTES else 0


def history_bytes(decision: DecisionRecord) -> int:
    """Roughly, the size of the round's history event."""
    return (
        ROUND_BYTES
        + len(decision.context)
        + len(decision.explanation or b"")
        + PROBABILITY_BYTES * len(decision.probabilities) // 8
    )


def dropped_notice(dropped: int, max_bytes: int) -> str:
    return (
        f"{dropped:,} rounds will teach nothing, as open rounds had reached max_open_bytes ({max_bytes:,}); "
        "send final outcomes sooner, shorten the window, or raise max_open_bytes"
    )


def without_context(decision: DecisionRecord) -> DecisionRecord:
    trimmed = msgspec.structs.replace(decision, context=bytes(memoryview(orjson.dumps({"id": decision.id}))))
    trimmed.is_trimmed, trimmed.explanation = True, None
    if decision.choice:
        trimmed.names, trimmed.probabilities = (decision.choice,), struct.pack("<d", decision.propensity)
    return trimmed


class OpenContexts:
    def __init__(self, max_bytes: int, open_decisions: Iterable[DecisionRecord]) -> None:
        self._max_bytes, self.kept_bytes = max_bytes, sum(map(_large_bytes, open_decisions))

    def keep(self, decision: DecisionRecord) -> DecisionRecord:
        """The decision itself if it fits, or else a trimmed copy."""
        if not (size := _large_bytes(decision)) or self.kept_bytes + size <= self._max_bytes:
            self.kept_bytes += size
            return decision
        return without_context(decision)

    def release(self, decision: DecisionRecord) -> None:
        self.kept_bytes -= _large_bytes(decision)
