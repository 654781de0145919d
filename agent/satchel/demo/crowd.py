"""Sends visitors at a steady rate and answers their decisions late, through the bus alone."""

import math
import random
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import orjson

from satchel.bus.base import Bus, Message, Partition, Record
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign
from satchel.demo import visitors

Send = Callable[[str, Sequence[Message]], Awaitable[None]]  # to a topic

TICK_SECONDS = 0.1
MAX_DELAY_SECONDS = 5.0
MAX_BATCH = 5000


def _message(event: dict[str, Any]) -> Message:
    return event["id"].encode(), orjson.dumps(event)


class Crowd:
    """It outlives a connection. What may not have been sent is sent again, and the service counts it once."""

    def __init__(self, campaign: Campaign, rate: float, rounds: int | None) -> None:
        self._campaign, self._rate, self._rounds = campaign, rate, rounds or math.inf
        self._prefix = f"{uuid.uuid4().hex[:12]}-"  # ids of an earlier run would be taken for repeats
        self._positions: dict[Partition, int] = {}
        self._pending: list[tuple[float, Message]] = []  # outcomes, and when each is due
        self._next_at = time.monotonic()
        self.sent = self._decided = 0

    async def play(self, bus: Bus, decisions: Sequence[Partition], send: Send) -> None:
        """Until every round has had its decision and its outcome."""
        self._positions = self._positions or await bus.ends(decisions)
        async with open_reader(bus, self._positions) as reader:
            while self._decided < self._rounds or self._pending:
                await self._send_contexts(send)
                for records in (await reader.poll(TICK_SECONDS, 2 * MAX_BATCH)).values():
                    self._answer(records)
                self._positions = dict(reader.positions)
                await self._send_outcomes(send)

    async def _send_contexts(self, send: Send) -> None:
        now = time.monotonic()
        self._next_at = max(self._next_at, now - 1)  # an outage is not made up for in a burst
        count = int(min(math.ceil((now - self._next_at) * self._rate), self._rounds - self.sent, MAX_BATCH))
        if count > 0:
            contexts = [visitors.context(f"{self._prefix}{self.sent + number}") for number in range(count)]
            await send(self._campaign.topic("contexts"), [_message(context) for context in contexts])
            self.sent += count
            self._next_at += count / self._rate

    def _answer(self, records: Sequence[Record]) -> None:
        longest = min(MAX_DELAY_SECONDS, self._campaign.window / 4)
        for record in records:
            decision = orjson.loads(record.value or b"")
            if decision["id"].startswith(self._prefix):
                self._decided += 1
                if decision["action"] in self._campaign.actions:
                    outcome = visitors.outcome(self._campaign, decision["id"], decision["action"])
                    self._pending.append((time.monotonic() + random.uniform(0, longest), _message(outcome)))

    async def _send_outcomes(self, send: Send) -> None:
        now = time.monotonic()
        if due := [message for at, message in self._pending if at <= now]:
            await send(self._campaign.topic("outcomes"), due)
            self._pending = [(at, message) for at, message in self._pending if at > now]
