"""Writes records and offsets to Kafka in transactions."""

import asyncio
import uuid
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition, errors

from satchel.bus.base import BusError, BusRefusalError, Message, Partition, check_sizes
from satchel.bus.kafka.calls import SEE_ACLS, attempt, close_quietly

# A transaction's last record on each partition has this header. Its value is the tag WRITER:COUNT, from which
# hanging.py tells whether the transaction was committed.
TRANSACTION_HEADER = "satchel-transaction"
MAX_RECORDS = 2**30  # on one partition: aiokafka's sequence numbers go wrong at twice this


async def deliver(producer: Any, partition: Partition, messages: Sequence[Message], tag: bytes = b"") -> None:
    """Send the messages in batches. Each is awaited, because a commit would not notice a rejected one."""
    batch, last = producer.create_batch(), len(messages) - 1
    for index, (key, value) in enumerate(messages):
        headers = [(TRANSACTION_HEADER, tag)] if index == last and tag else None
        while batch.append(key=key, value=value, timestamp=None, headers=headers) is None:
            await (await producer.send_batch(batch, partition.topic, partition=partition.number))
            batch = producer.create_batch()
    if batch.record_count():
        batch.close()
        await (await producer.send_batch(batch, partition.topic, partition=partition.number))


class KafkaWriter:
    def __init__(self, producer: Any, group: str) -> None:
        self._producer, self._group = producer, group
        self._name = uuid.uuid4().hex[:12]
        self._commits = 0
        self._written: Counter[Partition] = Counter()

    async def commit(self, messages: Mapping[Partition, Sequence[Message]], offsets: Mapping[Partition, int]) -> None:
        for partition, batch in messages.items():
            check_sizes(partition, batch)
            self._written[partition] += len(batch)
            if self._written[partition] > MAX_RECORDS:
                # A new producer would fence any successor, so it may be created only together with a recovery.
                raise BusError(f"the producer has written {MAX_RECORDS:,} records, and is due to be replaced")
        self._commits += 1
        async with attempt("commit to Kafka"):
            await self._producer.begin_transaction()
            try:
                await self._write(messages, offsets)
            except errors.KafkaError:
                # On a fenced producer this raises the fencing, which is the cause worth reporting.
                await self._abort()
                raise
            await self._producer.commit_transaction()

    async def _write(self, messages: Mapping[Partition, Sequence[Message]], offsets: Mapping[Partition, int]) -> None:
        if offsets:
            consumed = {TopicPartition(*partition): offset for partition, offset in offsets.items()}
            try:
                await self._producer.send_offsets_to_transaction(consumed, self._group)
            except errors.KafkaError as error:
                # aiokafka wraps this refusal as an unexpected error, and drops the topic's name.
                if not isinstance(error.__cause__, errors.TopicAuthorizationFailedError):
                    raise
                topics = ", ".join(sorted({partition.topic for partition in offsets}))
                raise BusRefusalError(
                    f"not authorized to commit offsets: this user lacks Read on one of {topics}. {SEE_ACLS}"
                ) from error
        tag = f"{self._name}:{self._commits}".encode()
        deliveries = [deliver(self._producer, partition, batch, tag) for partition, batch in messages.items()]
        for result in await asyncio.gather(*deliveries, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result

    async def _abort(self) -> None:
        # aiokafka asserts where the producer is already dead; the next writer then aborts for it.
        with suppress(AssertionError):
            await self._producer.abort_transaction()

    async def write_markers(self, partitions: Collection[Partition], commit: bool) -> None:
        """Run an empty transaction. Its markers end whatever this producer id left open on these partitions."""
        async with attempt("end a hanging transaction"):
            await self._producer.begin_transaction()
            if not commit:  # the transaction's offsets may hang too, so the group is included in the abort
                await self._write({}, {next(iter(partitions)): 0})
            for partition in partitions:
                self._producer._txn_manager.maybe_add_partition_to_txn(TopicPartition(*partition))
            await (self._producer.commit_transaction() if commit else self._producer.abort_transaction())

    async def close(self) -> None:
        await close_quietly(self._producer.stop())
        # A failed transaction was reported already, and asyncio would log its future's error as never retrieved.
        if (ending := self._producer._txn_manager._transaction_waiter) and ending.done() and not ending.cancelled():
            ending.exception()
