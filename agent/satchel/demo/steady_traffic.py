"""Sends visitors' contexts at a steady rate, and their outcomes after a delay. It uses only the bus."""

import math
import random
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import orjson

from satchel.bus.base import Bus, Message, Partition, Record
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.demo import visitors

Send = Callable[[str, Sequence[Message]], Awaitable[None]]  # takes a topic's name and the messages

TICK_SECONDS = 0.1
MAX_DELAY_SECONDS = 5.0
MAX_BATCH = 5000


def _message(event: dict[str, Any]) -> Message:
    return event["id"].encode(), orjson.dumps(event)


class SteadyTraffic:
    """It survives a lost connection: whatever may not have arrived is sent again, and the service counts it once."""

    def __init__(self, campaign: Campaign, rate: float, rounds: int | None) -> None:
        self._campaign = campaign
        self._rate = rate
        self._rounds = rounds or math.inf
        self._prefix = f"{uuid.uuid4().hex[:12]}-"  # so that no id repeats one from an earlier run
        self._positions: dict[Partition, int] = {}
        self._pending: list[tuple[float, Message]] = []  # each outcome's due time and message
        self._next_at = time.monotonic()
        self.sent = self._decided = 0

    async def play(self, bus: Bus, decisions: Sequence[Partition], send: Send) -> None:
        """Run until every round has had its decision and its outcome."""
        self._positions = self._positions or await bus.ends(decisions)
        async with open_reader(bus, self._positions) as reader:
            while self._decided < self._rounds or self._pending:
                await self._send_contexts(send)
                for records in (await reader.poll(TICK_SECONDS, 2 * MAX_BATCH)).values():
                    self._schedule_outcomes(records)
                self._positions = dict(reader.positions)
                await self._send_outcomes(send)

    async def _send_contexts(self, send: Send) -> None:
        now = time.monotonic()
        self._next_at = max(self._next_at, now - 1)  # no burst to catch up after an outage
        count = int(min(math.ceil((now - self._next_at) * self._rate), self._rounds - self.sent, MAX_BATCH))
        if count > 0:
            numbers = range(self.sent, self.sent + count)
            contexts = [visitors.context_for(self._campaign, f"{self._prefix}{number}", number) for number in numbers]
            await send(self._campaign.topic("contexts"), [_message(context) for context in contexts])
            self.sent += count
            self._next_at += count / self._rate

    def _schedule_outcomes(self, records: Sequence[Record]) -> None:
        max_delay = min(MAX_DELAY_SECONDS, self._campaign.window / 4)
        for record in records:
            decision = orjson.loads(record.value or b"")
            if decision["id"].startswith(self._prefix):
                self._decided += 1
                if decision["action"] != NO_ACTION:
                    outcome = visitors.outcome(self._campaign, decision["id"], decision["action"])
                    self._pending.append((time.monotonic() + random.uniform(0, max_delay), _message(outcome)))

    async def _send_outcomes(self, send: Send) -> None:
        now = time.monotonic()
        if due := [message for due_at, message in self._pending if due_at <= now]:
            await send(self._campaign.topic("outcomes"), due)
            self._pending = [(due_at, message) for due_at, message in self._pending if due_at > now]
