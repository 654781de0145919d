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


def _large_bytes(decision: DecisionRecord) -> int:
    return len(decision.context) if len(decision.context) > LARGE_BYTES else 0


class OpenContexts:
    def __init__(self, max_bytes: int, open_decisions: Iterable[DecisionRecord]) -> None:
        self._room = max_bytes - sum(map(_large_bytes, open_decisions))

    def keep(self, decision: DecisionRecord) -> DecisionRecord:
        """The decision itself if it fits, or else a trimmed copy."""
        if not (size := _large_bytes(decision)) or size <= self._room:
            self._room -= size
            return decision
        trimmed = msgspec.structs.replace(decision, context=bytes(memoryview(orjson.dumps({"id": decision.id}))))
        trimmed.is_trimmed = True
        if decision.choice:
            trimmed.names, trimmed.probabilities = (decision.choice,), struct.pack("<d", decision.propensity)
        return trimmed

    def release(self, decision: DecisionRecord) -> None:
        self._room += _large_bytes(decision)
