"""Turns a shard's committed batch into metrics, and logs when learning is stuck."""

import logging
from collections.abc import Callable, Iterable, Mapping

from satchel.core.joining.open_contexts import dropped_notice
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import ShardReport
from satchel.core.stuck import Episodes, stuck_causes
from satchel.service.telemetry.state import MetricsState, ShardMetrics

log = logging.getLogger("satchel")

CHECK_SECONDS = 10.0
DROPPED_LOG_SECONDS = 300.0


class MetricsPublisher:
    def __init__(self, metrics: MetricsState, shard: Shard, clock: Callable[[], float]) -> None:
        self._metrics, self._shard, self._clock = metrics, shard, clock
        self._episodes, self._checked_at = Episodes(), 0.0
        self._dropped, self._dropped_logged_at = shard.join.totals.dropped_contexts, -float("inf")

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
        self._log_dropped_contexts(now)
        if self._shard.number == 0 and abs(now - self._checked_at) >= CHECK_SECONDS:
            self._checked_at = now
            self._log_episodes(stuck_causes(self._shard, [report, *peer_reports], is_live=True))

    def note_sources(self, skipped: Mapping[str, int], paused_partitions: int) -> None:
        for topic, count in skipped.items():
            self._metrics.skipped_records[topic] += count
        self._metrics.schema_waits_by_shard[self._shard.number] = paused_partitions

    def _log_dropped_contexts(self, now: float) -> None:
        shard, dropped = self._shard, self._shard.join.totals.dropped_contexts
        if dropped > self._dropped and abs(now - self._dropped_logged_at) >= DROPPED_LOG_SECONDS:
            detail = dropped_notice(dropped - self._dropped, shard.campaign.max_open_bytes)
            log.warning("dropped contexts", extra={"shard": shard.number, "detail": detail})
            self._dropped, self._dropped_logged_at = dropped, now

    def _log_episodes(self, causes: dict[str, str]) -> None:
        begun, ended = self._episodes.note(causes)
        for cause in begun:
            log.warning("learning is stuck", extra={"cause": cause, "detail": causes[cause]})
        for cause in ended:
            log.info("learning is no longer stuck", extra={"cause": cause})
