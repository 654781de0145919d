"""The Kafka bus and its reader. The bus creates every aiokafka client."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.conn import collect_hosts
from aiokafka.coordinator.assignors.range import RangePartitionAssignor

from satchel.bus.base import (
    HEARTBEAT_SECONDS,
    MAX_MESSAGE_BYTES,
    MAX_POLL_BYTES,
    BusError,
    BusRefusalError,
    Extent,
    Message,
    Partition,
    Record,
    TopicDescription,
    check_sizes,
)
from satchel.bus.hanging import end_hanging
from satchel.bus.kafka.admin import KafkaAdmin
from satchel.bus.kafka.bootstrap import answering_host
from satchel.bus.kafka.calls import DEADLINE_SECONDS, REQUEST_SECONDS, attempt, close_quietly
from satchel.bus.kafka.diagnosis import why_refused
from satchel.bus.kafka.membership import KafkaMembership
from satchel.bus.kafka.metadata import never_create_topics
from satchel.bus.kafka.tokens import TokenError, TokenRefusedError
from satchel.bus.kafka.writer import KafkaWriter, deliver

OFFSETS_DEADLINE_SECONDS = 10.0  # a worker polls offsets all the time, so it notices a lost broker this soon
SESSION_SECONDS = 10.0
# Back-to-back transactions are told to retry until the last one's markers are written.
RETRY_BACKOFF_MS = 5


def _holds_no_password(record: logging.LogRecord) -> bool:
    """At the debug level, which a host program may turn on, aiokafka logs each request whole."""
    return not any(type(part).__name__.startswith("SaslAuthenticate") for part in record.args or ())


class KafkaReader:
    def __init__(self, consumer: Any, positions: Mapping[Partition, int]) -> None:
        self._consumer = consumer
        self.positions = dict(positions)
        # After this backoff, aiokafka fetches the quiet partitions alone, and the busy ones wait behind that long poll.
        consumer._fetcher._prefetch_backoff = DEADLINE_SECONDS
        consumer.assign([TopicPartition(*partition) for partition in positions])
        for partition, offset in positions.items():
            consumer.seek(TopicPartition(*partition), offset)

    async def poll(self, timeout: float, limit: int) -> Mapping[Partition, Sequence[Record]]:
        async with attempt("read from Kafka", DEADLINE_SECONDS + timeout):
            fetched = await self._consumer.getmany(timeout_ms=timeout * 1000, max_records=limit)
            for partition in self.positions:
                self.positions[partition] = await self._consumer.position(TopicPartition(*partition))
        return {Partition(*partition): records for partition, records in fetched.items()}

    def seek(self, partition: Partition, offset: int) -> None:
        self._consumer.seek(TopicPartition(*partition), offset)
        self.positions[partition] = offset

    def pause(self, partitions: Collection[Partition]) -> None:
        for partition in self.positions:
            (self._consumer.pause if partition in partitions else self._consumer.resume)(TopicPartition(*partition))

    async def close(self) -> None:
        await close_quietly(self._consumer.stop())


class KafkaBus:
    def __init__(self, address: str, security: Mapping[str, Any]) -> None:
        self._address = address
        self._connection = {"client_id": "satchel", "request_timeout_ms": int(1000 * REQUEST_SECONDS), **security}
        self._admin: KafkaAdmin
        self._admin_client: Any = None
        self._offsets_consumer: Any = None
        self._sender: Any = None
        self._starting_sender = asyncio.Lock()

    @classmethod
    async def connect(cls, address: str, security: Mapping[str, Any] | None = None) -> "KafkaBus":
        """`security` has aiokafka's options for TLS and SASL."""
        logging.getLogger("aiokafka.conn").addFilter(_holds_no_password)
        bus = cls(address, security or {})
        try:
            await bus._start_admin(security or {})
            # End offsets must count uncommitted records, because one behind an open transaction is still to be read.
            bus._offsets_consumer = await bus._consumer("read_uncommitted")
        except BaseException:
            await bus.close()
            raise
        return bus

    async def _start_admin(self, security: Mapping[str, Any]) -> None:
        brokers = [(host, port) for host, port, _ in collect_hosts(self._address, randomize=False)]
        if tokens := security.get("sasl_oauth_token_provider"):
            try:
                await tokens.token()  # aiokafka would report a failure as a broker that does not answer
            except TokenError as error:
                raise (BusRefusalError if isinstance(error, TokenRefusedError) else BusError)(str(error)) from None
        try:
            self._admin_client = await self._start(AIOKafkaClient)
            self._admin = KafkaAdmin(self._admin_client)
            # The names that brokers advertise must be on their certificates too. After a refused token none is listed.
            if "ssl_context" in security or tokens:
                brokers = self._admin.brokers or brokers
                await self.partition_counts()
        except BusError:
            if cause := await why_refused(brokers, security):
                raise BusRefusalError(cause) from None
            raise

    async def _start(self, kind: Callable[..., Any], **options: Any) -> Any:
        is_bare = kind is AIOKafkaClient
        async with attempt(f"reach Kafka at {self._address}"):
            host = await answering_host(self._address, self._connection)
            client = kind(bootstrap_servers=host, **self._connection | options)
            if kind is AIOKafkaConsumer:
                never_create_topics(client._client)
            try:
                await (client.bootstrap() if is_bare else client.start())
            except BaseException:
                await close_quietly(client.close() if is_bare else client.stop())
                raise
        return client

    async def _consumer(self, isolation_level: str, **options: Any) -> Any:
        defaults = {"enable_auto_commit": False, "auto_offset_reset": "none", "fetch_max_wait_ms": 100}
        defaults["max_partition_fetch_bytes"] = MAX_POLL_BYTES
        return await self._start(AIOKafkaConsumer, **defaults | options, isolation_level=isolation_level)

    async def _producer(self, transactional_id: str | None) -> Any:
        return await self._start(
            AIOKafkaProducer,
            transactional_id=transactional_id,
            enable_idempotence=True,
            max_batch_size=MAX_MESSAGE_BYTES + 1000,  # with a record's framing and header
            retry_backoff_ms=RETRY_BACKOFF_MS,
        )

    async def create_topic(
        self, topic: str, partitions: int, config: Mapping[str, str], copies: int | None = None
    ) -> None:
        await self._admin.create_topic(topic, partitions, config, copies)

    async def partition_counts(self, topics: Collection[str] | None = None) -> dict[str, int]:
        return await self._admin.partition_counts(topics)

    async def describe(self, topics: Collection[str], settings: Collection[str]) -> dict[str, TopicDescription]:
        return await self._admin.describe(topics, settings)

    async def extent(self, partition: Partition) -> Extent:
        asked = TopicPartition(*partition)
        async with attempt(f"read the offsets of {partition.topic}", OFFSETS_DEADLINE_SECONDS):
            first = await self._offsets_consumer.beginning_offsets([asked])
        return Extent(first[asked], (await self.ends([partition]))[partition])

    async def ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return await _ends(self._offsets_consumer, partitions)

    async def stable_ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        consumer = await self._consumer("read_committed")
        try:
            return await _ends(consumer, partitions)
        finally:
            await close_quietly(consumer.stop())

    async def committed(self, group: str, partitions: Collection[Partition]) -> dict[Partition, int]:
        return await self._admin.committed(group, partitions)

    async def trim(self, partition: Partition, before: int) -> None:
        await self._admin.trim(partition, before)

    async def send(self, partition: Partition, messages: Sequence[Message]) -> None:
        check_sizes(partition, messages)
        async with self._starting_sender:
            self._sender = self._sender or await self._producer(None)
        async with attempt(f"send to {partition.topic}"):
            await deliver(self._sender, partition, messages)

    async def reader(self, positions: Mapping[Partition, int]) -> KafkaReader:
        return KafkaReader(await self._consumer("read_committed"), positions)

    async def writer(
        self, name: str, group: str, exclusive: Collection[Partition] = (), shared: Collection[Partition] = ()
    ) -> KafkaWriter:
        partitions = [*exclusive, *shared]
        writer = KafkaWriter(await self._producer(name), self._admin, group, partitions)
        try:
            if partitions:
                await end_hanging(self, writer, partitions)
        except BaseException:
            await writer.close()
            raise
        return writer

    async def join(self, group: str, topic: str, session_seconds: float | None, version: int) -> KafkaMembership:
        session_ms = int(1000 * (session_seconds or SESSION_SECONDS))
        rebalance_ms = max(session_ms, 30_000)
        consumer = await self._consumer(
            "read_committed",
            group_id=group,
            # Members are ranked by name, so the oldest keeps shard 0 and the learner.
            client_id=f"satchel-{time.time_ns()}",
            partition_assignment_strategy=[RangePartitionAssignor],
            auto_offset_reset="latest",
            session_timeout_ms=session_ms,
            rebalance_timeout_ms=rebalance_ms,
            request_timeout_ms=rebalance_ms + int(1000 * REQUEST_SECONDS),  # a request to join waits for the rebalance
            heartbeat_interval_ms=int(1000 * HEARTBEAT_SECONDS),
        )
        return KafkaMembership(consumer, topic, version)

    async def close(self) -> None:
        for client in filter(None, (self._sender, self._offsets_consumer)):
            await close_quietly(client.stop())
        if self._admin_client:
            await close_quietly(self._admin_client.close())


async def _ends(consumer: Any, partitions: Collection[Partition]) -> dict[Partition, int]:
    async with attempt("read the topics' offsets", OFFSETS_DEADLINE_SECONDS):
        found = await consumer.end_offsets([TopicPartition(*partition) for partition in partitions])
    return {Partition(*partition): end for partition, end in found.items()}
