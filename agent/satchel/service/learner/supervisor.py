"""Keeps the learner's process running, and holds the latest policy that it has produced."""

import asyncio
import logging
import os
import sys
from contextlib import suppress

import msgspec

from satchel.core.shard import Shard
from satchel.learning.intake import log_set_aside
from satchel.learning.learned_policy import LearnedPolicy, log_findings
from satchel.service.config.security import REVEALED
from satchel.service.config.settings import Settings
from satchel.service.learner.process import LearnerConfig, LearnerEvent
from satchel.service.telemetry.state import MetricsState
from satchel.storage.envelope import LENGTH_BYTES, StorageError, unseal
from satchel.storage.packing import pack, unpack

log = logging.getLogger("satchel")

START_SECONDS = 60.0  # allowed for the process's imports, however short the solve timeout is
FIRST_RESTART_SECONDS = 1.0
MAX_RESTART_SECONDS = 60.0
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Supervisor:
    def __init__(self, settings: Settings, metrics: MetricsState, shard: Shard, warm_start: bytes) -> None:
        """The learner resumes its epochs from the policy that the shard serves."""
        self._settings, self._metrics, self._shard, self._warm_start = settings, metrics, shard, warm_start
        self.latest = shard.policy
        self._restart_seconds = FIRST_RESTART_SECONDS

    async def run(self) -> None:
        while True:
            try:
                cause = await self._watch_process()
            except OSError as error:
                cause = f"it could not be started: {error}"
            self._metrics.solve_failures += 1
            log.error("the learner failed; the last policy goes on serving", extra={"cause": cause})
            await asyncio.sleep(self._restart_seconds)
            self._restart_seconds = min(2 * self._restart_seconds, MAX_RESTART_SECONDS)

    async def _watch_process(self) -> str:
        """Run one process, and return why it failed."""
        campaign = self._shard.campaign_in_force  # the file may list the same actions in another order
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "satchel.service.learner"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=_ONE_THREAD | os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            # A separate group keeps Ctrl-C from the learner, which the worker stops itself.
            # A new session would do so too, but there the learner's nice value would have no effect.
            process_group=0,
        )
        assert process.stdin is not None
        assert process.stdout is not None
        timeout_seconds = START_SECONDS
        try:
            log.info("started the learner", extra={"pid": process.pid})
            config = LearnerConfig(
                campaign.model_dump_json(),
                self._settings.model_dump_json(context=REVEALED),
                self._shard.shards,
                pack(self.latest),
                self._warm_start,
            )
            process.stdin.write(msgspec.json.encode(config) + b"\n")
            while True:
                async with asyncio.timeout(timeout_seconds):
                    length = int.from_bytes(await process.stdout.readexactly(LENGTH_BYTES))
                    self._handle(unseal(await process.stdout.readexactly(length), LearnerEvent))
                timeout_seconds = self._settings.solve_timeout
                # At most one for each of its messages, so that none pile up while it solves.
                if campaign != (in_force := self._shard.campaign_in_force):
                    campaign = in_force
                    process.stdin.write(campaign.model_dump_json().encode() + b"\n")
        except TimeoutError:
            return f"it was silent for {timeout_seconds:g} s"
        except asyncio.IncompleteReadError:
            return f"it exited with the code {await process.wait()}"
        except StorageError as error:
            return f"its message could not be read, as {error}"
        finally:
            self._metrics.learner_up, self._metrics.solving_since = False, None
            with suppress(ProcessLookupError):
                process.kill()
            process.stdin.close()
            await process.communicate()

    def _handle(self, event: LearnerEvent) -> None:
        self._metrics.learner_up = True
        self._metrics.solving_since = self._shard.rounds if event.kind == "solving" else None
        if event.kind == "solving":
            log.debug("solving")
        elif event.kind == "skipped":
            log.warning("the learner skipped a history record that it cannot read", extra={"cause": event.cause})
        elif event.kind == "set_aside":
            log_set_aside({event.cause: event.rounds})
        elif event.kind == "refused":
            self._metrics.solve_failures += 1
            log.error(
                "the learner cannot read the history; the last policy goes on serving", extra={"cause": event.cause}
            )
        elif event.kind == "failed":
            self._metrics.solve_failures += 1
            log.error("a solve failed; the last policy goes on serving", extra={"cause": event.cause})
        elif event.policy:
            policy = unpack(event.policy, LearnedPolicy)
            log_findings(self.latest, policy)
            self.latest = policy
            self._restart_seconds = FIRST_RESTART_SECONDS
            self._metrics.solve_duration.observe([event.seconds])
            log.info("solved", extra={"rounds": policy.learned_from, "seconds": round(event.seconds, 3)})
