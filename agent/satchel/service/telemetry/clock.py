"""Notices a jump of the system's clock, which closes windows early and opens periods before their time."""

import logging
import time

from satchel.contract.times import JUMP_SECONDS
from satchel.service.telemetry.state import MetricsState

log = logging.getLogger("satchel")


class ClockWatch:
    def __init__(self, metrics: MetricsState, journalled: float) -> None:
        """`journalled` is the time of the shard's last batch."""
        self._metrics, self._last = metrics, journalled
        self._read_at: float | None = None

    def check(self, now: float) -> None:
        """At a start, only a jump back shows, since a jump ahead looks like downtime."""
        monotonic = time.monotonic()
        jump = min(now - self._last, 0) if self._read_at is None else now - self._last - (monotonic - self._read_at)
        self._last, self._read_at = now, monotonic
        if abs(jump) > JUMP_SECONDS:
            self._metrics.clock_jumped_at = now
            log.warning("the clock has jumped; no period gets its budgets twice", extra={"seconds": round(jump)})
