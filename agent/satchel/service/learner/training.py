"""The worker's side of the learner. It holds the latest policy, and turns the reports into logs and metrics."""

import logging
import time
from collections.abc import Iterator
from typing import cast

import msgspec

from satchel.contract.forgetting import Forgotten
from satchel.core.shard import Shard
from satchel.hosting.messages import Amounts, Learned, Report, Solving, Start, Trouble
from satchel.learning.forgetting import outdates
from satchel.learning.learned_policy import LearnedPolicy, log_findings
from satchel.service.config.security import REVEALED
from satchel.service.config.settings import Settings
from satchel.service.telemetry.state import MetricsState
from satchel.storage.packing import pack

log = logging.getLogger("satchel")

AMOUNTS_SECONDS = 0.1  # between two looks at the campaign's amounts
_FAILURES = {
    "process": "the learner failed",
    "solve": "a solve failed",
    "source": "the learner cannot read the history",
}


class WorkerTraining:
    def __init__(self, settings: Settings, metrics: MetricsState, shard: Shard, warm_start: bytes) -> None:
        """The learner resumes its epochs from the policy that the shard serves."""
        self._settings, self._metrics, self._shard, self._warm_start = settings, metrics, shard, warm_start
        self.latest = shard.policy
        self.campaign = self._sent = shard.campaign_in_force  # the file may list the same actions in another order
        self.has_died_solving = False
        self._looked_at = 0.0
        self._note_forgotten(shard.forgotten)

    def _note_forgotten(self, forgotten: Forgotten) -> None:
        self._forgotten, self._begun_with = pack(forgotten), (forgotten.count, forgotten.expired_before)
        self._is_refitting = outdates(forgotten, cast(LearnedPolicy, self.latest))

    def must_restart(self) -> bool:
        """A learner forgets by reading the history again. It may finish that first, however many erasures come."""
        forgotten = self._shard.forgotten
        is_new = (forgotten.count, forgotten.expired_before) != self._begun_with and not self._is_refitting
        if must := is_new and outdates(forgotten, cast(LearnedPolicy, self.latest)):
            self._note_forgotten(forgotten)
        return must

    def follow_amounts(self) -> None:
        """Call it between batches, as the supervisor's thread must not read the shard in the middle of one."""
        if (now := time.monotonic()) - self._looked_at >= AMOUNTS_SECONDS:
            self._looked_at, self.campaign = now, self._shard.campaign_in_force

    def start(self) -> Start:
        self._sent, settings = self.campaign, self._settings.model_dump_json(context=REVEALED)
        source = settings, self._shard.shards, pack(self.latest), self._warm_start, self._forgotten
        return Start(self._sent.model_dump_json(), msgspec.msgpack.encode(source))

    def updates(self) -> Iterator[Amounts]:
        if self._sent != (in_force := self.campaign):
            self._sent = in_force
            yield Amounts(in_force.model_dump_json())

    def take(self, report: Report, policy: LearnedPolicy | None) -> None:
        metrics = self._metrics
        metrics.learner_up = not (isinstance(report, Trouble) and report.kind == "process")
        self.has_died_solving |= not metrics.learner_up and metrics.solving_since is not None
        metrics.solving_since = self._shard.rounds if isinstance(report, Solving) else None
        has_failed = isinstance(report, Trouble) and report.kind == "solve"
        self._is_refitting &= not (has_failed or (policy and policy.erasures >= self._begun_with[0]))
        match report:
            case Solving():
                log.debug("solving")
            case Trouble("record", cause):
                log.warning("the learner skipped a history record that it cannot read", extra={"cause": cause})
            case Trouble("behind", cause):
                log.warning("the learner is far behind", extra={"detail": cause})
            case Trouble(kind, cause, traceback):
                metrics.solve_failures += 1
                log.error(f"{_FAILURES[kind]}; the last policy goes on serving", extra={"cause": traceback or cause})
            case Learned(seconds=seconds) if policy:
                log_findings(self.latest, policy)
                self.latest = policy
                metrics.solve_duration.observe([seconds])
