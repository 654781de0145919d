"""Membership of a consumer group. Its consumer only holds partitions, and each shard reads with a separate one."""

from collections.abc import Collection
from typing import Any

from aiokafka import ConsumerRebalanceListener

from satchel.bus.kafka.calls import attempt, close_quietly


class KafkaMembership(ConsumerRebalanceListener):  # type: ignore[misc]
    """The callbacks only record the assignment, as aiokafka swallows their errors and stops heartbeats in them."""

    def __init__(self, consumer: Any, topic: str) -> None:
        self._consumer = consumer
        self._assigned: frozenset[int] | None = None
        consumer.subscribe([topic], listener=self)

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self._assigned = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._consumer.pause(*assigned)
        self._assigned = frozenset(partition.partition for partition in assigned)

    async def assigned(self) -> frozenset[int] | None:
        if self._assigned is not None:
            async with attempt("stay in the consumer group"):
                await self._consumer.getmany()  # a member that never polls is dropped
        else:
            async with attempt("join the consumer group"):
                self._consumer._coordinator.check_errors()  # a poll would wait for the rebalance to end
        return self._assigned

    async def close(self) -> None:
        await close_quietly(self._consumer.stop())
