"""Where the HTTP API leaves its requests and waits for their answers. It outlives runners and connections.

A request for a shard of this process goes to that shard's queue. Any other is relayed through the shard's inbox. Asking
twice does no harm, so a request that a crash or a rebalance has lost is simply asked again.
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
from satchel.core.sharding.messages import STATUS, DecideResponse, is_round

ASK_AGAIN_SECONDS = 2.0
ANSWER_SECONDS = 10.0  # after this the caller is told to retry
REQUEST_TURNS = 6  # of the event loop, from an answer until its caller's next request is in a queue
GATHER_SECONDS = 0.01  # requests that never pause must not hold a batch back


def as_repeat(answer: DecideResponse) -> DecideResponse:
    """What every caller but the first is told, so that the action is carried out once against its one hold."""
    if answer.is_refusal or not is_round(answer.id):
        return answer
    return DecideResponse(answer.id, orjson.dumps(orjson.loads(answer.value) | {"reason": Reason.REPEATED.value}))


@dataclass(slots=True)
class _Waiting:
    context: ParsedContext
    callers: list[asyncio.Future[DecideResponse | None]]
    since: float
    asked_at: float

    def tell(self, answer: DecideResponse | None) -> None:
        for place, caller in enumerate(self.callers):
            if place == 1 and answer:
                answer = as_repeat(answer)
            if not caller.done():
                caller.set_result(answer)


class ShardQueue:
    """The requests for one shard of this process."""

    def __init__(self) -> None:
        self.contexts: dict[str, ParsedContext] = {}
        self.filled: asyncio.Future[None] = asyncio.Future()  # done while there are any

    def put(self, context: ParsedContext) -> None:
        self.contexts[context.id] = context
        if not self.filled.done():
            self.filled.set_result(None)

    async def gather(self, even_if_empty: bool = False) -> None:
        """Wait for the requests that have reached the process, as a batch's fixed cost is that of many calls."""
        deadline, quiet_turns = time.monotonic() + GATHER_SECONDS, 0
        while (self.contexts or even_if_empty) and quiet_turns < REQUEST_TURNS and time.monotonic() < deadline:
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


class PendingRequests:
    def __init__(self, campaign: Campaign) -> None:
        self.campaign, self.parser, self.shards = campaign, EventParser(campaign), 1
        self.name = uuid.uuid4().hex.encode()  # tells its requests from those of other processes
        self.relay: Callable[[int, ParsedContext], None] | None = None  # None while there is no connection
        self.is_listening: Callable[[], bool] = lambda: True  # for the answers of other processes' shards
        self._queues: dict[int, ShardQueue] = {}
        self._waiting: dict[str, _Waiting] = {}
        self._unsorted: list[ParsedContext] = []
        self._outdated: set[str] = set()  # parsed before an edit. They go by the inbox, where the shard parses them

    def ask(self, context: ParsedContext) -> asyncio.Future[DecideResponse | None]:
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

    def answer(self, answers: Iterable[DecideResponse]) -> None:
        """Call it only with what has been committed."""
        for answer in answers:
            if waiting := self._waiting.pop(answer.id, None):
                waiting.tell(answer)

    @contextmanager
    def queue(self, shard: int, parser: EventParser) -> Iterator[ShardQueue]:
        """The shard's `parser` also knows the actions and resources that an edit has removed."""
        self._queues[shard] = queue = ShardQueue()
        self.parser = parser
        self.ask_again(0)
        try:
            yield queue
        finally:
            if self._queues.get(shard) is queue:
                del self._queues[shard]

    def edit(self, campaign: Campaign, parser: EventParser) -> None:
        """From now on requests may use the edit, so they wait in queues that no runner from before it reads."""
        self.campaign, self.parser, self._outdated = campaign, parser, set(self._waiting)
        for queue in self._queues.values():
            if not queue.filled.done():
                queue.filled.set_result(None)  # wakes its runner
        self._queues = {shard: ShardQueue() for shard in self._queues}

    def leave(self, shard: int) -> None:
        """This process has given the shard up, perhaps in the middle of an edit."""
        self._queues.pop(shard, None)

    def ask_again(self, after: float = ASK_AGAIN_SECONDS) -> None:
        now = time.monotonic()
        self._outdated.intersection_update(self._waiting)
        for waiting in self._waiting.values():
            if now - waiting.asked_at >= after:
                waiting.asked_at = now
                self._unsorted.append(waiting.context)
        self._sort()

    def give_up(self, after: float = ANSWER_SECONDS) -> None:
        now = time.monotonic()
        for round_id in [round_id for round_id, waiting in self._waiting.items() if now - waiting.since >= after]:
            self._waiting.pop(round_id).tell(None)
            for queue in self._queues.values():
                queue.contexts.pop(round_id, None)

    def _sort(self) -> None:
        contexts, self._unsorted = self._unsorted, []
        shards = partitions_of([context.id.encode() for context in contexts], self.shards)
        # A shard may pass a request on to another process. The relay listens for that answer, once it has been used.
        is_direct = len(self._queues) == self.shards or self.relay is None or self.is_listening()
        for context, hashed in zip(contexts, shards, strict=True):
            queue = self._queues.get(shard := 0 if context.id == STATUS else hashed)
            if queue and context.id not in self._outdated and (is_direct or context.id == STATUS):
                queue.put(context)
            elif self.relay:
                self.relay(shard, context)
