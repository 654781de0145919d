"""The HTTP API's side of the bus. It writes outcomes to their topic, and takes requests to other processes' shards."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress

from satchel.bus.base import Bus, BusError, BusRefusalError, Message, Partition
from satchel.bus.partitioning import partitions_of
from satchel.bus.reading import read_ranges
from satchel.contract.campaign.definition import Campaign
from satchel.core.events.parsed import ParsedContext
from satchel.core.sharding.messages import DecideRequest, ShardMessage
from satchel.service.config.topics import ShardPartitions
from satchel.service.inputs.pending import ANSWER_SECONDS, PendingRequests
from satchel.service.peers.encoding import ANSWERS_KEY, bundles, encoded
from satchel.service.set_aside import read_each
from satchel.storage.packing import unpack

log = logging.getLogger("satchel")

CATCH_UP_SECONDS = 1.0


class Relay:
    """Whatever arrives during one write goes together into the next."""

    def __init__(self, campaign: Campaign, pending: PendingRequests) -> None:
        self._pending, self._partitions = pending, ShardPartitions(campaign, 0)
        self._bus: Bus | None = None
        self._outcomes: dict[asyncio.Future[None], Sequence[Message]] = {}
        self._requests: defaultdict[int, dict[str, DecideRequest]] = defaultdict(dict)  # by shard
        self._has_work = asyncio.Event()
        self._listener: asyncio.Task[None] | None = None
        self._written_at = -CATCH_UP_SECONDS
        pending.is_listening = lambda: self._listener is not None and not self._listener.done()

    @asynccontextmanager
    async def connected(self, bus: Bus, shards: int) -> AsyncIterator[None]:
        self._bus, self._partitions = bus, ShardPartitions(self._partitions.campaign, 0, shards)
        self._pending.shards, self._pending.relay = shards, self._ask
        sender = asyncio.create_task(self._keep_sending(bus))
        try:
            yield
        finally:
            self._bus = self._pending.relay = None
            self._requests.clear()
            tasks = [task for task in (sender, self._listener) if task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def write(self, outcomes: Sequence[Message]) -> None:
        """Returns once they are durable. After a BusError they may be, or not."""
        written = asyncio.Future[None]()
        self._outcomes[written] = outcomes
        self._has_work.set()
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                await written
        except TimeoutError:
            raise BusError(f"the bus took nothing in {ANSWER_SECONDS:g} s") from None
        finally:
            self._outcomes.pop(written, None)

    async def catch_up(self) -> None:
        """Wait briefly for the shards to read the outcomes that were just written, so that a status shows them."""
        if not (bus := self._bus) or time.monotonic() - self._written_at > CATCH_UP_SECONDS:
            return
        partitions = [self._partitions.outcomes._replace(number=shard) for shard in range(self._partitions.shards)]
        with suppress(TimeoutError, BusError, BusRefusalError):
            async with asyncio.timeout(CATCH_UP_SECONDS):
                ends = await bus.ends(partitions)
                while True:
                    read = await bus.committed(self._partitions.group, partitions)
                    if all(read.get(partition, 0) >= end for partition, end in ends.items()):
                        return
                    await asyncio.sleep(0.01)

    def _ask(self, shard: int, context: ParsedContext) -> None:
        self._requests[shard][context.id] = DecideRequest(context.id, context.time or 0.0, context.body)
        self._has_work.set()

    async def _keep_sending(self, bus: Bus) -> None:
        while True:
            if not (self._outcomes or self._requests):
                self._has_work.clear()
                await self._has_work.wait()
            outcomes, self._outcomes = self._outcomes, {}
            failure: BusError | None = BusError("the connection to the bus was lost")
            try:
                await self._send(bus, [message for messages in outcomes.values() for message in messages])
                failure = None
            except (BusError, BusRefusalError) as error:  # the workers go on, and notice a lost bus by themselves
                log.warning("the HTTP API could not write", extra={"cause": str(error)})
                failure = BusError(str(error))
            finally:
                for written in (each for each in outcomes if not each.done()):
                    written.set_exception(failure) if failure else written.set_result(None)

    async def _send(self, bus: Bus, outcomes: list[Message]) -> None:
        requests, self._requests = self._requests, defaultdict(dict)
        by_partition: defaultdict[Partition, list[Message]] = defaultdict(list)
        if requests and not self._pending.is_listening():
            self._listener = asyncio.create_task(self._listen(bus, await bus.ends(self._partitions.inboxes)))
        for shard, by_id in requests.items():
            messages = (ShardMessage(questions=each) for each in bundles(list(by_id.values())))
            by_partition[self._partitions.inboxes[shard]] = [encoded(each, self._pending.name) for each in messages]
        shards = partitions_of([key or b"" for key, _ in outcomes], self._partitions.shards)
        for shard, message in zip(shards, outcomes, strict=True):
            by_partition[self._partitions.outcomes._replace(number=shard)].append(message)
        sends = (bus.send(partition, messages) for partition, messages in by_partition.items())
        for result in await asyncio.gather(*sends, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
        self._written_at = time.monotonic() if outcomes else self._written_at

    async def _listen(self, bus: Bus, starts: dict[Partition, int]) -> None:
        """If it fails, as when an inbox is trimmed under it, the next request starts it again."""
        keys = (ANSWERS_KEY + self._pending.name, ANSWERS_KEY)
        with suppress(BusError, BusRefusalError):
            async with aclosing(read_ranges(bus, starts, None)) as batches:
                async for _, records in batches:
                    own = [record.value or b"" for record in records if record.key in keys]
                    for _, message in read_each(own, lambda value: unpack(value, ShardMessage)):
                        self._pending.answer(message.answers)
