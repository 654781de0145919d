"""Membership of a consumer group. Its consumer only holds partitions, and each shard reads with a separate one.

Each stored format is a protocol of the group, and the broker admits a member only if all the others share one of its
protocols. A member first offers its own format alone. Once admitted so, it keeps every older release out. If that is
refused, it offers the older formats too, under which it subscribes to nothing, and so stands by. It stays in the group
meanwhile, because a broker delays the first rebalance of an empty group by seconds.
"""

from collections.abc import Collection
from typing import Any

from aiokafka import ConsumerRebalanceListener, errors
from aiokafka.coordinator.assignors.range import RangePartitionAssignor
from aiokafka.protocol.group import JoinGroupRequest

from satchel.bus.base import OUTDATED, BusError
from satchel.bus.kafka.calls import attempt, close_quietly


def _protocol(version: int) -> str:
    return f"satchel-format-{version}" if version > 2 else "range"  # the releases that announced no format


class KafkaMembership(ConsumerRebalanceListener):  # type: ignore[misc]
    """The callbacks only record the assignment, as aiokafka swallows their errors and stops heartbeats in them."""

    def __init__(self, consumer: Any, topic: str, version: int) -> None:
        self._consumer, self._coordinator = consumer, consumer._coordinator
        self._assigned: frozenset[int] | None = None
        self.is_standing_by = False
        self._own = _protocol(version), RangePartitionAssignor.metadata([topic]).encode()
        nothing = RangePartitionAssignor.metadata([]).encode()
        self._older = [(_protocol(older), nothing) for older in range(version - 1, 1, -1)]
        self._chosen = ""  # the protocol of the group's present generation
        # Given several assignors, aiokafka would join once for each. So it has one, and its requests are rewritten.
        self._send, self._coordinator._send_req = self._coordinator._send_req, self._send_with_formats
        self._coordinator._lookup_assignor = lambda _: RangePartitionAssignor
        consumer.subscribe([topic], listener=self)

    async def _send_with_formats(self, request: Any) -> Any:
        if not isinstance(request, JoinGroupRequest):
            return await self._send(request)
        for older in ([], self._older):
            request._group_protocols = [self._own, *older]
            response = await self._send(request)
            if response.error_code != errors.InconsistentGroupProtocolError.errno:
                break
        if not response.error_code:
            self.is_standing_by, self._chosen = bool(older), response.group_protocol
        return response

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self._assigned = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._consumer.pause(*assigned)
        self._assigned = frozenset(() if self.is_standing_by else (partition.partition for partition in assigned))

    async def assigned(self) -> frozenset[int] | None:
        async with attempt("join the consumer group" if self._assigned is None else "stay in the consumer group"):
            try:
                if self._assigned is None:
                    self._coordinator.check_errors()  # a poll would wait for the rebalance to end
                else:
                    await self._consumer.getmany()  # a member that never polls is dropped
            except errors.InconsistentGroupProtocolError:
                raise BusError(OUTDATED) from None
        if self.is_standing_by and self._assigned is not None and self._chosen == self._own[0]:
            self._coordinator.request_rejoin()  # the last older member left during the join, and could still come back
        return self._assigned

    async def close(self) -> None:
        await close_quietly(self._consumer.stop())
