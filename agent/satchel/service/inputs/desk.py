"""Where the HTTP door leaves its questions and waits for their answers. It outlives workers and connections.

A question for a shard of this process goes to that shard's tray. Any other is relayed through the shard's inbox. Asking
twice does no harm, so a question that a crash or a rebalance has lost is simply asked again.
"""

import asyncio
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import orjson

from satchel.bus.base import MAX_POLL_BYTES
from satchel.bus.partitioning import partitions_of
from satchel.contract.campaign.definition import Campaign
from satchel.contract.events import Reason
from satchel.core.events.parsed import ParsedContext
from satchel.core.events.parser import EventParser
from satchel.core.sharding.messages import STATUS, Answer

ASK_AGAIN_SECONDS = 2.0
ANSWER_SECONDS = 10.0  # after this the caller is told to retry
REQUEST_TURNS = 6  # of the event loop, from an answer until its caller's next request is in a tray
GATHER_SECONDS = 0.01  # requests that never pause must not hold a batch back


def as_repeat(answer: Answer) -> Answer:
    """What every caller but the first is told, so that the action is carried out once against its one hold."""
    if answer.is_refusal or answer.id == STATUS:
        return answer
    return Answer(answer.id, orjson.dumps(orjson.loads(answer.value) | {"reason": Reason.REPEATED.value}))


@dataclass(slots=True)
class _Waiting:
    context: ParsedContext
    callers: list[asyncio.Future[Answer | None]]
    since: float
    asked_at: float

    def tell(self, answer: Answer | None) -> None:
        for place, caller in enumerate(self.callers):
            if place == 1 and answer:
                answer = as_repeat(answer)
            if not caller.done():
                caller.set_result(answer)


class Tray:
    """The questions for one shard of this process."""

    def __init__(self) -> None:
        self.contexts: dict[str, ParsedContext] = {}
        self.filled: asyncio.Future[None] = asyncio.Future()  # done while there are any

    def put(self, context: ParsedContext) -> None:
        self.contexts[context.id] = context
        if not self.filled.done():
            self.filled.set_result(None)

    async def gather(self) -> None:
        """Wait for the requests that have reached the process, as a batch's fixed cost is that of many calls."""
        deadline, quiet_turns = time.monotonic() + GATHER_SECONDS, 0
        while self.contexts and quiet_turns < REQUEST_TURNS and time.monotonic() < deadline:
            before = len(self.contexts)
            await asyncio.sleep(0)
            quiet_turns = quiet_turns + 1 if len(self.contexts) == before else 0

    def take(self, limit: int) -> list[ParsedContext]:
        taken, size = list[ParsedContext](), 0
        for context in self.contexts.values():
            taken.append(context)
            if len(taken) >= limit or (size := size + len(context.body)) >= MAX_POLL_BYTES:
                break
        for context in taken:
            del self.contexts[context.id]
        if self.filled.done() and not self.contexts:
            self.filled = asyncio.Future()
        return taken


class Desk:
    def __init__(self, campaign: Campaign) -> None:
        self.parser, self.shards = EventParser(campaign), 1
        self.name = uuid.uuid4().hex.encode()  # tells its questions from those of other processes
        self.relay: Callable[[int, ParsedContext], None] | None = None  # None while there is no connection
        self._trays: dict[int, Tray] = {}
        self._waiting: dict[str, _Waiting] = {}
        self._unsorted: list[ParsedContext] = []

    def ask(self, context: ParsedContext) -> asyncio.Future[Answer | None]:
        """The result is None if no answer came in time. The round may have been decided all the same."""
        if (waiting := self._waiting.get(context.id)) is None:
            context.time = time.time() if context.time is None else context.time
            now = time.monotonic()
            waiting = self._waiting[context.id] = _Waiting(context, [], now, now)
            if not self._unsorted:  # sorted together with those that arrive in the same turn of the loop
                asyncio.get_running_loop().call_soon(self._sort)
            self._unsorted.append(context)
        waiting.callers.append(asyncio.Future())
        return waiting.callers[-1]

    def answer(self, answers: Iterable[Answer]) -> None:
        """Call it only with what has been committed."""
        for answer in answers:
            if waiting := self._waiting.pop(answer.id, None):
                waiting.tell(answer)

    @contextmanager
    def tray(self, shard: int, parser: EventParser) -> Iterator[Tray]:
        """The shard's `parser` also knows the actions and resources that an edit has removed."""
        self._trays[shard], self.parser = Tray(), parser
        self.ask_again(0)
        try:
            yield self._trays[shard]
        finally:
            del self._trays[shard]

    def ask_again(self, after: float = ASK_AGAIN_SECONDS) -> None:
        now = time.monotonic()
        for waiting in self._waiting.values():
            if now - waiting.asked_at >= after:
                waiting.asked_at = now
                self._unsorted.append(waiting.context)
        self._sort()

    def give_up(self, after: float = ANSWER_SECONDS) -> None:
        now = time.monotonic()
        for round_id in [round_id for round_id, waiting in self._waiting.items() if now - waiting.since >= after]:
            self._waiting.pop(round_id).tell(None)
            for tray in self._trays.values():
                tray.contexts.pop(round_id, None)

    def _sort(self) -> None:
        contexts, self._unsorted = self._unsorted, []
        shards = partitions_of([context.id.encode() for context in contexts], self.shards)
        for context, hashed in zip(contexts, shards, strict=True):
            if tray := self._trays.get(shard := 0 if context.id == STATUS else hashed):
                tray.put(context)
            elif self.relay:
                self.relay(shard, context)
