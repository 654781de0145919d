"""Turns a shard's committed batch into metrics."""

from collections.abc import Callable, Iterable

from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import ShardReport
from satchel.service.telemetry.state import MetricsState, ShardMetrics


class MetricsPublisher:
    def __init__(self, metrics: MetricsState, shard: Shard, clock: Callable[[], float]) -> None:
        self._metrics, self._shard, self._clock = metrics, shard, clock

    def publish(
        self,
        report: ShardReport,
        bank: Bank | None,
        lag: dict[str, int],
        context_timestamps_ms: Iterable[int],
        refused_topics: Iterable[str],
    ) -> None:
        """`refused_topics` has the source topic of each of the batch's dead letters."""
        metrics, now = self._metrics, self._clock()
        peer_reports = [each for each in bank.reports if each.shard != 0] if bank else []
        metrics.publish(ShardMetrics(self._shard, report, peer_reports, bank, lag, now))
        metrics.decision_latency.observe([now - timestamp_ms / 1000 for timestamp_ms in context_timestamps_ms])
        for topic in refused_topics:
            metrics.dead_letters[topic] = metrics.dead_letters.get(topic, 0) + 1
