"""The bus on Apache Kafka, through aiokafka."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic, RecordsToDelete

from satchel.bus.base import (
    MAX_MESSAGE_BYTES,
    BusError,
    BusRefusalError,
    Extent,
    FencedError,
    Message,
    OffsetLostError,
    Partition,
    Record,
    check_sizes,
)

# aiokafka retries without end, so every call gets a deadline.
DEADLINE_SECONDS = 30.0
SURVEY_DEADLINE_SECONDS = 10.0  # a worker asks all the time, so this is how soon it notices a lost broker
CLOSE_DEADLINE_SECONDS = 2.0
# Back-to-back transactions are told to retry until the last one's markers are written.
RETRY_BACKOFF_MS = 5
BROKER_DEFAULT = -1

_REFUSALS = (
    errors.ClusterAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.InvalidReplicationFactorError,
    errors.InvalidTopicError,
    errors.MessageSizeTooLargeError,
    errors.PolicyViolationError,
    errors.TopicAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
)


@asynccontextmanager
async def _attempt(doing: str, seconds: float = DEADLINE_SECONDS) -> AsyncIterator[None]:
    """Bound a call in time, and turn aiokafka's errors into the bus's."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except (errors.ProducerFenced, errors.InvalidProducerEpoch) as error:
        raise FencedError(f"could not {doing}: a newer writer took over") from error
    except errors.OffsetOutOfRangeError as error:
        [(partition, offset), *_] = error.args[0].items()
        raise OffsetLostError(Partition(*partition), offset) from error
    except _REFUSALS as error:
        raise BusRefusalError(f"Kafka refused to {doing}: {error}") from error
    except TimeoutError as error:
        raise BusError(f"could not {doing}: no answer in {seconds:g} s") from error
    except errors.KafkaConnectionError as error:
        raise BusError(f"could not {doing}: no broker answers there") from error
    except (errors.KafkaError, errors.IllegalStateError, OSError) as error:
        raise BusError(f"could not {doing}: {error}") from error


async def _shut(stopping: Awaitable[None]) -> None:
    """Close a client that may be broken. Waiting beside it keeps its own cancellations out of this task."""
    task = asyncio.ensure_future(stopping)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.wait([task], timeout=CLOSE_DEADLINE_SECONDS)
    task.cancel()


async def _started(client: Any, address: str) -> Any:
    try:
        async with _attempt(f"reach Kafka at {address}"):
            await client.start()
    except BaseException:
        await _shut(client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())
        raise
    return client


async def _deliver(producer: Any, partition: Partition, messages: Sequence[Message]) -> None:
    """Send in batches and await each: a commit would not notice a rejected one."""
    batch = producer.create_batch()
    for key, value in messages:
        while batch.append(key=key, value=value, timestamp=None) is None:
            await (await producer.send_batch(batch, partition.topic, partition=partition.number))
            batch = producer.create_batch()
    if batch.record_count():
        batch.close()
        await (await producer.send_batch(batch, partition.topic, partition=partition.number))


class KafkaReader:
    def __init__(self, consumer: Any, positions: Mapping[Partition, int]) -> None:
        self._consumer = consumer
        self.positions = dict(positions)
        consumer.assign([TopicPartition(*partition) for partition in positions])
        for partition, offset in positions.items():
            consumer.seek(TopicPartition(*partition), offset)

    async def poll(self, timeout: float, limit: int) -> Mapping[Partition, Sequence[Record]]:
        async with _attempt("read from Kafka", DEADLINE_SECONDS + timeout):
            fetched = await self._consumer.getmany(timeout_ms=timeout * 1000, max_records=limit)
            for partition in self.positions:
                self.positions[partition] = await self._consumer.position(TopicPartition(*partition))
        return {Partition(*partition): records for partition, records in fetched.items()}

    async def close(self) -> None:
        await _shut(self._consumer.stop())


class KafkaWriter:
    def __init__(self, producer: Any, group: str) -> None:
        self._producer, self._group = producer, group

    async def commit(self, messages: Mapping[Partition, Sequence[Message]], offsets: Mapping[Partition, int]) -> None:
        for partition, batch in messages.items():
            check_sizes(partition, batch)
        async with _attempt("commit to Kafka"):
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
            await self._producer.send_offsets_to_transaction(consumed, self._group)
        deliveries = [_deliver(self._producer, partition, batch) for partition, batch in messages.items()]
        for result in await asyncio.gather(*deliveries, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result

    async def _abort(self) -> None:
        # aiokafka asserts where the producer is already dead; the next writer then aborts for it.
        with suppress(AssertionError):
            await self._producer.abort_transaction()

    async def close(self) -> None:
        await _shut(self._producer.stop())


class KafkaBus:
    def __init__(self, address: str) -> None:
        self._address = address
        self._connection = {"bootstrap_servers": address.split(","), "client_id": "satchel"}
        self._admin: Any = None
        self._surveyor: Any = None
        self._sender: Any = None

    @classmethod
    async def connect(cls, address: str) -> "KafkaBus":
        bus = cls(address)
        try:
            bus._admin = await _started(AIOKafkaAdminClient(**bus._connection), address)
            # Uncommitted on purpose: a record behind someone's open transaction is still on its way.
            bus._surveyor = await bus._consumer("read_uncommitted")
        except BaseException:
            await bus.close()
            raise
        return bus

    async def _consumer(self, isolation_level: str) -> Any:
        consumer = AIOKafkaConsumer(
            **self._connection,
            isolation_level=isolation_level,
            enable_auto_commit=False,
            auto_offset_reset="none",
            fetch_max_wait_ms=100,
        )
        return await _started(consumer, self._address)

    async def _producer(self, transactional_id: str | None) -> Any:
        producer = AIOKafkaProducer(
            **self._connection,
            transactional_id=transactional_id,
            enable_idempotence=True,
            max_batch_size=MAX_MESSAGE_BYTES,
            retry_backoff_ms=RETRY_BACKOFF_MS,
        )
        return await _started(producer, self._address)

    async def create_topic(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        async with _attempt(f"create the topic {topic}"):
            wanted = NewTopic(topic, partitions, 1, topic_configs=dict(config))
            wanted.replication_factor = BROKER_DEFAULT  # the constructor refuses it
            reply = await self._admin.create_topics([wanted])
            for _, code, *detail in reply.topic_errors:
                if code not in (errors.NoError.errno, errors.TopicAlreadyExistsError.errno):
                    raise errors.for_code(code)(*detail)
            while topic not in await self.partition_counts():
                await asyncio.sleep(0.05)

    async def partition_counts(self) -> dict[str, int]:
        async with _attempt("list Kafka's topics"):
            topics = await self._admin.describe_topics()
        return {topic["topic"]: len(topic["partitions"]) for topic in topics if topic["partitions"]}

    async def extent(self, partition: Partition) -> Extent:
        asked = TopicPartition(*partition)
        async with _attempt(f"read the offsets of {partition.topic}", SURVEY_DEADLINE_SECONDS):
            first = await self._surveyor.beginning_offsets([asked])
            end = await self._surveyor.end_offsets([asked])
        return Extent(first[asked], end[asked])

    async def committed(self, group: str, partition: Partition) -> int | None:
        asked = TopicPartition(*partition)
        async with _attempt(f"read the offsets of the group {group}"):
            while True:
                try:
                    found = await self._admin.list_consumer_group_offsets(group, partitions=[asked])
                except errors.KafkaError as error:
                    # A new cluster takes a moment to elect its first coordinator.
                    if not error.retriable or isinstance(error, errors.KafkaConnectionError):
                        raise
                    await asyncio.sleep(0.1)
                else:
                    return found[asked].offset if asked in found and found[asked].offset >= 0 else None

    async def trim(self, partition: Partition, before: int) -> None:
        async with _attempt(f"trim {partition.topic}"):
            await self._admin.delete_records({TopicPartition(*partition): RecordsToDelete(before)})

    async def send(self, partition: Partition, messages: Sequence[Message]) -> None:
        check_sizes(partition, messages)
        self._sender = self._sender or await self._producer(None)
        async with _attempt(f"send to {partition.topic}"):
            await _deliver(self._sender, partition, messages)

    async def reader(self, positions: Mapping[Partition, int]) -> KafkaReader:
        return KafkaReader(await self._consumer("read_committed"), positions)

    async def writer(self, name: str, group: str) -> KafkaWriter:
        return KafkaWriter(await self._producer(name), group)

    async def close(self) -> None:
        for client in filter(None, (self._sender, self._surveyor)):
            await _shut(client.stop())
        if self._admin:
            await _shut(self._admin.close())
