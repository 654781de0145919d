"""A place in a consumer group. The consumer only holds partitions: each shard reads with its own."""

from collections.abc import Collection
from typing import Any

from aiokafka import ConsumerRebalanceListener

from satchel.bus.kafka.calls import attempt, shut


class KafkaMembership(ConsumerRebalanceListener):  # type: ignore[misc]
    """The listener only takes notes, as its errors would be swallowed and heartbeats stop inside it."""

    def __init__(self, consumer: Any, topic: str) -> None:
        self._consumer = consumer
        self._numbers: frozenset[int] | None = None
        consumer.subscribe([topic], listener=self)

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self._numbers = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._consumer.pause(*assigned)
        self._numbers = frozenset(partition.partition for partition in assigned)

    async def numbers(self) -> frozenset[int] | None:
        if self._numbers is not None:
            async with attempt("stay in the consumer group"):
                await self._consumer.getmany()  # a member that never polls is dropped
        else:
            async with attempt("join the consumer group"):
                self._consumer._coordinator.check_errors()  # a poll would wait for the rebalance to end
        return self._numbers

    async def close(self) -> None:
        await shut(self._consumer.stop())
