"""The service's learner process, which reads its closed rounds from the history topic.

After a restart it reads the history again, while the worker serves the last policy.
"""

import asyncio
import os
import time
from collections.abc import Sequence

import msgspec

from satchel.bus.base import BusError, BusRefusalError, OffsetLostError, Partition, Reader, Record
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign
from satchel.hosting.messages import Learned, Trouble
from satchel.hosting.process import HostedLearner, main
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.learning.training.training_set import TrainingSet
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, open_bus
from satchel.service.telemetry.logs import silence_libraries
from satchel.storage.history import parse_history
from satchel.storage.packing import unpack

MAX_CATCH_UP_RECORDS = 1_000_000
IDLE_SECONDS = 0.1  # following every commit would load the broker as much as the worker does
RETRY_REFUSAL_SECONDS = 60.0
HELD_BACK_SECONDS = 1.0  # a dead worker's open transaction holds its partition back, and the others need not wait


class HistoryLearner(HostedLearner):
    heartbeat_seconds = 0.25

    def begin(self, campaign: Campaign, source: bytes) -> Learner:
        settings, shards, policy, warm_start = msgspec.msgpack.decode(source, type=tuple[str, int, bytes, bytes])
        problem = Problem(campaign)
        self._settings, self._actions = Settings.model_validate_json(settings), problem.actions
        self._history = [ShardPartitions(campaign, number).history for number in range(shards)]
        self._positions = dict.fromkeys(self._history, 0)
        self._unread, self._has_warm_start = set(self._history), bool(warm_start)
        learner = Learner(problem, LearnerState(unpack(warm_start, TrainingSet)) if warm_start else None)
        learner.resume_from(unpack(policy, LearnedPolicy))
        return learner

    async def run(self) -> None:
        while True:
            try:
                await self._follow()
            except (BusError, OffsetLostError):
                pass  # the worker reports bus errors, and the next try starts from the offsets that still exist
            except BusRefusalError as error:
                self.report(Trouble("source", str(error)))
                await asyncio.sleep(RETRY_REFUSAL_SECONDS)
            await asyncio.sleep(1)

    async def _follow(self) -> None:
        async with open_bus(self._settings) as bus:
            if not self._has_warm_start and len(self._unread) == len(self._history):
                self._count_missing_rounds(sum((await bus.ends(self._history)).values()))
            for partition, position in self._positions.items():
                first, end = await bus.extent(partition)
                catch_up_from = end - MAX_CATCH_UP_RECORDS // len(self._history)
                self._positions[partition] = min(max(position, first, catch_up_from), end)
            async with open_reader(bus, self._positions) as reader:
                while True:
                    await self._catch_up(reader, await bus.ends(self._history))
                    if (learned := self.solve_if_due()) != Learned():
                        self.report(learned)
                    await asyncio.sleep(0 if learned.began else IDLE_SECONDS)

    def _count_missing_rounds(self, records: int) -> None:
        """Format 1 dropped a warm start with its count. What the policy knew beyond the history came from there."""
        state = self.learner.state
        state.training.rounds = state.training.imported = max(state.solved_at - records, 0)

    async def _catch_up(self, reader: Reader, ends: dict[Partition, int]) -> None:
        """Read up to `ends`, or until the partitions that are behind stop moving."""
        moved_at = time.monotonic()
        while True:
            behind = {
                partition: position for partition, position in self._positions.items() if position < ends[partition]
            }
            for partition, records in (await reader.poll(0.1, 20_000)).items():
                self._absorb(partition, records)
            self._positions = dict(reader.positions)
            if any(self._positions[partition] > position for partition, position in behind.items()):
                moved_at = time.monotonic()
            is_caught_up = all(position >= ends[partition] for partition, position in self._positions.items())
            if is_caught_up or time.monotonic() - moved_at > HELD_BACK_SECONDS:
                return

    def _absorb(self, partition: Partition, records: Sequence[Record]) -> None:
        training, examples = self.learner.state.training, []
        for record in records:
            try:
                past = parse_history(record.value or b"")
                examples.append(past.example(self._actions))
            except Exception as error:  # whatever one record holds, it would stop every later start too
                self.report(Trouble("record", f"offset {record.offset}: {error}"))
                continue
            if partition in self._unread:
                self._unread.remove(partition)
                if record.offset > 0:  # the earlier rounds are not read, but they still count
                    training.from_start = False
                    training.rounds += past.round
        self.learner.absorb(examples)


if __name__ == "__main__":
    os.dup2(2, 1)  # whatever a library prints belongs in the worker's log
    silence_libraries()
    main(HistoryLearner)
