"""Outcomes that came before their decision. Each waits one window for it, and is then an orphan."""

from itertools import takewhile

import msgspec

from satchel.core.events.addresses import address_of
from satchel.core.events.parsed import ParsedOutcome

MAX_WAITING_OUTCOMES = 100_000
MAX_WAITING_BYTES = 64 << 20


class Waiting(msgspec.Struct, array_like=True, gc=False):
    since: float
    outcomes: list[ParsedOutcome]


def _size(outcome: ParsedOutcome) -> int:
    return len(outcome.source.value or b"") if outcome.source else 0


class EarlyOutcomes:
    def __init__(self, by_id: dict[str, Waiting]) -> None:
        self.by_id = by_id  # oldest first. See `address_of`
        sizes = [_size(outcome) for waiting in by_id.values() for outcome in waiting.outcomes]
        self.count, self._bytes = len(sizes), sum(sizes)

    def add(self, outcome: ParsedOutcome, now: float) -> bool:
        """False where there is no room for it."""
        if self.count >= MAX_WAITING_OUTCOMES or self._bytes >= MAX_WAITING_BYTES:
            return False
        self.by_id.setdefault(address_of(outcome), Waiting(now, [])).outcomes.append(outcome)
        self.count += 1
        self._bytes += _size(outcome)
        return True

    def pop(self, round_id: str) -> list[ParsedOutcome]:
        outcomes = self.by_id.pop(round_id).outcomes
        self.count -= len(outcomes)
        self._bytes -= sum(map(_size, outcomes))
        return outcomes

    def pop_waiting_since(self, time: float) -> list[ParsedOutcome]:
        expired = list(takewhile(lambda round_id: self.by_id[round_id].since <= time, self.by_id))
        return [outcome for round_id in expired for outcome in self.pop(round_id)]
