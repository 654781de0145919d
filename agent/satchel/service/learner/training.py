"""The worker's side of the learner. It holds the latest policy, and turns the reports into logs and metrics."""

import asyncio
import logging
from collections.abc import Iterator

import msgspec

from satchel.core.shard import Shard
from satchel.hosting.messages import Amounts, Learned, Report, Solving, Start, Trouble
from satchel.hosting.supervisor import Supervisor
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
        self._in_force = self._sent = shard.campaign_in_force  # the file may list the same actions in another order

    async def run(self) -> None:
        supervisor = Supervisor(f"{__package__}.history", self, self._settings.solve_timeout)
        try:
            while True:
                await asyncio.sleep(AMOUNTS_SECONDS)
                self._in_force = self._shard.campaign_in_force  # not in the supervisor's thread, in mid-batch
        finally:
            supervisor.stop()
            await asyncio.to_thread(supervisor.close)
            self._metrics.learner_up, self._metrics.solving_since = False, None

    def start(self) -> Start:
        self._sent, settings = self._in_force, self._settings.model_dump_json(context=REVEALED)
        source = settings, self._shard.shards, pack(self.latest), self._warm_start
        return Start(self._sent.model_dump_json(), msgspec.msgpack.encode(source))

    def updates(self) -> Iterator[Amounts]:
        if self._sent != (in_force := self._in_force):
            self._sent = in_force
            yield Amounts(in_force.model_dump_json())

    def take(self, report: Report, policy: LearnedPolicy | None) -> None:
        metrics = self._metrics
        metrics.learner_up = not (isinstance(report, Trouble) and report.kind == "process")
        metrics.solving_since = self._shard.rounds if isinstance(report, Solving) else None
        match report:
            case Solving():
                log.debug("solving")
            case Trouble("record", cause):
                log.warning("the learner skipped a history record that it cannot read", extra={"cause": cause})
            case Trouble(kind, cause, traceback):
                metrics.solve_failures += 1
                log.error(f"{_FAILURES[kind]}; the last policy goes on serving", extra={"cause": traceback or cause})
            case Learned(seconds=seconds) if policy:
                log_findings(self.latest, policy)
                self.latest = policy
                metrics.solve_duration.observe([seconds])
