"""The latest values behind the metrics and health checks. The event loop writes them, and the HTTP thread reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from satchel.bus.base import Partition
from satchel.contract.campaign.definition import Campaign
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import ShardReport
from satchel.core.status import Status, status_of

# Every call to the bus has a shorter deadline, so a shard that is silent for this long is stuck.
STUCK_SECONDS = 120.0


class Histogram:
    """Takes a whole batch of observations at once, which the client library's cannot."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self._bounds = bounds
        self._counts = np.zeros(len(bounds) + 1, int)  # (buckets,); the last has no upper bound
        self.sum = 0.0

    def observe(self, values: Sequence[float]) -> None:
        if values:
            observed = np.maximum(values, 0)
            counts = np.bincount(np.searchsorted(self._bounds, observed), minlength=len(self._counts))
            self._counts, self.sum = self._counts + counts, self.sum + float(observed.sum())

    def buckets(self) -> list[tuple[str, float]]:
        return list(zip([*map(str, self._bounds), "+Inf"], self._counts.cumsum().tolist(), strict=True))


class ShardMetrics(NamedTuple):
    shard: Shard
    report: ShardReport
    peer_reports: list[ShardReport]  # only on shard 0: the other shards' latest reports
    bank: Bank | None
    lag: dict[str, int]  # by topic
    progressed_at: float


def whole_status(first: Shard, reports: Sequence[ShardReport], bank: Bank | None) -> Status:
    """The campaign's status, from shard 0 and every shard's report."""
    return status_of(first, reports, is_live=True, bank=bank)


class MetricsState:
    def __init__(self, campaign: Campaign) -> None:
        self.campaign = campaign.name
        self.shards: dict[int, ShardMetrics] = {}  # replaced whole, because another thread reads it
        self.assigned: frozenset[int] | None = None  # the shards that the group gave this process; None outside it
        self.is_standing_by = False  # for the workers of an older release to stop
        self.has_failed = False  # for a cause that only the operator can remove
        self.has_settled = False  # it has been ready, or has met an error
        self.learner_up = False
        self.solving_since: int | None = None  # shard 0's round when the solve that is running began
        self.clock_jumped_at = 0.0
        self.stalled: set[Partition] = set()
        self.dead_letters: dict[str, int] = {}
        self.skipped_records: dict[str, int] = {}
        self.follow(campaign)
        self.schema_waits_by_shard: dict[int, int] = {}
        self.solve_failures = self.bus_errors = 0
        self.solve_duration = Histogram([0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0])
        self.decision_latency = Histogram([0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0])
        self.http_responses: dict[str, int] | None = None  # by status code; both are None without an HTTP API
        self.http_latency: Histogram | None = None

    def follow(self, campaign: Campaign) -> None:
        """An edit may add a source, whose series then start at zero."""
        self._inputs = campaign.topic("contexts"), campaign.topic("outcomes"), *campaign.source_topics()
        self.dead_letters = dict.fromkeys((*self._inputs, campaign.topic("control")), 0) | self.dead_letters
        self.skipped_records = dict.fromkeys(self._inputs, 0) | self.skipped_records

    def publish(self, latest: ShardMetrics) -> None:
        self.shards = self.shards | {latest.shard.number: latest}

    def withdraw(self, shard: int) -> None:
        self.shards = {number: latest for number, latest in self.shards.items() if number != shard}

    @property
    def status(self) -> Status | None:
        """The status of the shards that this process serves."""
        served = list(self.shards.values())
        return status_of(served[0].shard, [latest.report for latest in served]) if served else None

    @property
    def campaign_status(self) -> Status | None:
        """The status of all shards. Only the worker that holds shard 0 knows it."""
        first = self.shards.get(0)
        return whole_status(first.shard, [first.report, *first.peer_reports], first.bank) if first else None

    @property
    def lag(self) -> dict[str, int]:
        return {topic: sum(latest.lag.get(topic, 0) for latest in self.shards.values()) for topic in self._inputs}

    @property
    def schema_waits(self) -> int:
        return sum(self.schema_waits_by_shard.get(number, 0) for number in self.shards)

    @property
    def progressed_at(self) -> float | None:
        return min((latest.progressed_at for latest in self.shards.values()), default=None)

    @property
    def is_ready(self) -> bool:
        """A spare worker, with no shard, is ready too."""
        assigned = self.assigned
        return assigned is not None and assigned <= self.shards.keys()

    def is_healthy(self, now: float) -> bool:
        return not self.stalled and now - (self.progressed_at or now) <= STUCK_SECONDS


class ProcessState:
    """The campaigns of one process. One in trouble must not get the process restarted, or taken from its balancer."""

    def __init__(self) -> None:
        # Each is replaced whole, because another thread reads it.
        self.campaigns: dict[str, MetricsState] = {}
        self.refused: frozenset[str] = frozenset()  # campaigns whose file is bad; a new one goes by its file's name
        self.removed: frozenset[str] = frozenset()
        self.has_started = self.is_draining = False

    def is_ready(self, now: float) -> bool:
        """At the start it waits for each campaign. A campaign that is added later holds nothing up."""
        campaigns = self.campaigns.values()
        self.has_started = self.has_started or all(each.has_settled or each.is_ready for each in campaigns)
        is_serving = not campaigns or any(each.is_ready and each.is_healthy(now) for each in campaigns)
        return self.has_started and is_serving and not self.is_draining

    def is_healthy(self, now: float) -> bool:
        health = [each.is_healthy(now) for each in self.campaigns.values()]
        return not health or any(health)
