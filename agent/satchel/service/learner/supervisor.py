"""Keeps the learner's process running, and holds the latest policy that it has solved for."""

import asyncio
import logging
import os
import sys
from contextlib import suppress

import msgspec

from satchel.core.shard import Shard
from satchel.learning.learned_policy import LearnedPolicy, log_findings
from satchel.service.config.security import REVEALED
from satchel.service.config.settings import Settings
from satchel.service.learner import process as learner_process
from satchel.service.learner.process import LearnerConfig, LearnerEvent
from satchel.service.telemetry.state import MetricsState
from satchel.storage.envelope import LENGTH_BYTES, StorageError, unseal
from satchel.storage.packing import pack, unpack

log = logging.getLogger("satchel")

START_SECONDS = 60.0  # for its imports, whatever the solve timeout
MAX_RESTART_SECONDS = 60.0
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Supervisor:
    def __init__(self, settings: Settings, readings: MetricsState, shard: Shard, warm: bytes) -> None:
        """Epochs carry on from the policy that the shard serves."""
        self._settings, self._readings, self._shard, self._warm = settings, readings, shard, warm
        self.latest = shard.policy
        self._restart_seconds = 1.0

    async def run(self) -> None:
        while True:
            try:
                if (cause := await self._watch_process()) is None:
                    continue
            except OSError as error:
                cause = f"it could not be started: {error}"
            self._readings.solve_failures += 1
            log.error("the learner failed; the last policy goes on serving", extra={"cause": cause})
            await asyncio.sleep(self._restart_seconds)
            self._restart_seconds = min(2 * self._restart_seconds, MAX_RESTART_SECONDS)

    async def _watch_process(self) -> str | None:
        """Returns what went wrong, or None where the budgets have changed and it needs a new brief."""
        campaign = self._shard.campaign_in_force  # the file may list the same actions in another order
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", learner_process.__name__),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=_ONE_THREAD | os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            # Ctrl-C is for the worker, which stops its learner itself. In a new session, its nice would not count.
            process_group=0,
        )
        assert process.stdin is not None
        assert process.stdout is not None
        patience = START_SECONDS
        try:
            log.info("started the learner", extra={"pid": process.pid})
            brief = LearnerConfig(
                campaign.model_dump_json(),
                self._settings.model_dump_json(context=REVEALED),
                self._shard.shards,
                pack(self.latest),
                self._warm,
            )
            process.stdin.write(msgspec.json.encode(brief) + b"\n")
            while campaign.budgets == self._shard.budget.state.budgets:
                async with asyncio.timeout(patience):
                    length = int.from_bytes(await process.stdout.readexactly(LENGTH_BYTES))
                    self._take(unseal(await process.stdout.readexactly(length), LearnerEvent))
                patience = self._settings.solve_timeout
            return None
        except TimeoutError:
            return f"it was silent for {patience:g} s"
        except asyncio.IncompleteReadError:
            return f"it exited with the code {await process.wait()}"
        except StorageError as error:
            return f"its notice could not be read, as {error}"
        finally:
            self._readings.learner_up = False
            with suppress(ProcessLookupError):
                process.kill()
            process.stdin.close()
            await process.communicate()

    def _take(self, notice: LearnerEvent) -> None:
        self._readings.learner_up = True
        if notice.kind == "solving":
            log.debug("solving")
        elif notice.kind == "skipped":
            log.warning("the learner skipped a history record that it cannot read", extra={"cause": notice.cause})
        elif notice.kind == "refused":
            self._readings.solve_failures += 1
            log.error(
                "the learner cannot read the history; the last policy goes on serving", extra={"cause": notice.cause}
            )
        elif notice.kind == "failed":
            self._readings.solve_failures += 1
            log.error("a solve failed; the last policy goes on serving", extra={"cause": notice.cause})
        elif notice.policy:
            policy = unpack(notice.policy, LearnedPolicy)
            log_findings(self.latest, policy)
            self.latest, self._restart_seconds = policy, 1.0
            self._readings.solve_duration.observe([notice.seconds])
            log.info("solved", extra={"rounds": policy.learned_from, "seconds": round(notice.seconds, 3)})
