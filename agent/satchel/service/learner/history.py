"""The service's learner process, which reads its closed rounds from the history topic.

After a restart it reads the history again, while the worker serves the last policy.
"""

import asyncio
import os
import random
import time
from collections.abc import Sequence

import msgspec

from satchel.bus.base import BusError, BusRefusalError, OffsetLostError, Partition, Reader, Record
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign
from satchel.contract.forgetting import Forgotten
from satchel.hosting.messages import Learned, Trouble
from satchel.hosting.process import HostedLearner, main
from satchel.learning.forgetting import blank
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import MAX_EXAMPLES, TrainingSet
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, open_bus
from satchel.service.learner.sample import HistorySample, blocks
from satchel.service.telemetry.logs import silence_libraries
from satchel.storage.history import parse_history
from satchel.storage.packing import unpack

MAX_CATCH_UP_RECORDS = 1_000_000
IDLE_SECONDS = 0.1  # following every commit would load the broker as much as the worker does
MAX_IDLE_SECONDS = 0.5  # the pause grows to this while nothing comes
RETRY_REFUSAL_SECONDS = 60.0
# A backlog is sampled if reading it would take longer than this and than the last solve, and would fill a training set.
READ_SECONDS = 1.0
MAX_REVISED_SHARE = 0.01  # a sample would miss most revisions of its rounds, so with more the learner reads everything
SAMPLE_RECORDS, SAMPLE_BLOCKS = MAX_EXAMPLES * 2 // 5, 32  # with more than half of it, each solve would fit afresh
HELD_BACK_SECONDS = 1.0  # a dead worker's open transaction holds its partition back, and the others need not wait
AFRESH_SECONDS = 15.0  # in place of that after an erasure, whose solve would otherwise replace the policy with a guess


class HistoryLearner(HostedLearner):
    heartbeat_seconds = 0.5

    def begin(self, campaign: Campaign, source: bytes) -> Learner:
        parts = msgspec.msgpack.decode(source, type=tuple[str, int, bytes, bytes, bytes])
        settings, shards, policy, warm_start, forgotten = parts
        problem = Problem(campaign)
        self._settings, self._actions = Settings.model_validate_json(settings), problem.actions
        self._history = [ShardPartitions(campaign, number).history for number in range(shards)]
        self._positions = dict.fromkeys(self._history, 0)
        self._unread, self._has_warm_start = set(self._history), bool(warm_start)
        self._window, self._draw = campaign.window, random.Random(0)
        self._sample: HistorySample | None = None
        self._read_rate: float | None = None  # in offsets a second; None until it has first caught up
        self._solve_seconds, self._unpassed = 0.0, 0
        self._revised_share = 0.0  # of the latest examples, about a training set's worth
        self._told = set[str]()
        learner = Learner(problem, LearnerState(unpack(warm_start, TrainingSet)) if warm_start else None)
        learner.resume_from(unpack(policy, LearnedPolicy))
        self._forgotten = unpack(forgotten, Forgotten)
        learner.forget(self._forgotten)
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
                pause = IDLE_SECONDS
                while True:
                    has_news = await self._read(reader, await bus.ends(self._history))
                    if (learned := self.solve_if_due()) != Learned():
                        self.report(learned)
                    self._solve_seconds = learned.seconds or self._solve_seconds
                    pause = IDLE_SECONDS if has_news else min(1.1 * pause, MAX_IDLE_SECONDS)
                    await asyncio.sleep(0 if learned.began else pause)

    async def _read(self, reader: Reader, ends: dict[Partition, int]) -> bool:
        """Returns whether there was anything to read."""
        backlog = sum(ends[partition] - position for partition, position in self._positions.items())
        rate, began = self._read_rate, time.monotonic()
        if backlog <= 0:
            self._read_rate = rate or 0.0
            return False
        is_behind = rate is not None and backlog > max(MAX_EXAMPLES, rate * max(READ_SECONDS, self._solve_seconds))
        if is_behind and self._revised_share > MAX_REVISED_SHARE:
            self._tell_once("too many rounds are revised for it to take a sample, so its policies come late")
        if is_behind and self._revised_share <= MAX_REVISED_SHARE:
            self._tell_once("it samples the history at such times")
            await self._read_sample(reader, ends, backlog / SAMPLE_RECORDS)
            backlog = SAMPLE_RECORDS
        else:
            await self._catch_up(reader, ends)
        self._read_rate = backlog / (time.monotonic() - began)
        self._pass_on()
        return True

    def _tell_once(self, consequence: str) -> None:
        if consequence not in self._told:
            self._told.add(consequence)
            self.report(Trouble("behind", consequence))

    def _count_missing_rounds(self, records: int) -> None:
        """Format 1 dropped a warm start with its count. What the policy knew beyond the history came from there."""
        state = self.learner.state
        state.training.rounds = state.training.imported = max(state.solved_at - records, 0)

    async def _catch_up(self, reader: Reader, ends: dict[Partition, int]) -> None:
        """Read up to `ends`, or until the partitions that are behind stop moving."""
        moved_at = time.monotonic()
        patience = AFRESH_SECONDS if self.learner.state.starts_afresh else HELD_BACK_SECONDS
        while True:
            behind = {
                partition: position for partition, position in self._positions.items() if position < ends[partition]
            }
            for partition, records in (await reader.poll(0.1, 20_000)).items():
                self._absorb(self._examples_of(partition, records), 1)
            self._positions = dict(reader.positions)
            if any(self._positions[partition] > position for partition, position in behind.items()):
                moved_at = time.monotonic()
            is_caught_up = all(position >= ends[partition] for partition, position in self._positions.items())
            if is_caught_up or time.monotonic() - moved_at > patience:
                return

    async def _read_sample(self, reader: Reader, ends: dict[Partition, int], weight: float) -> None:
        if self._sample is None:
            self._sample = HistorySample(self.learner.state.training, self._window, self._draw)
        count = max(SAMPLE_BLOCKS // len(self._history), 2)
        for partition in self._history:
            reader.pause([other for other in self._history if other != partition])
            start = self._positions[partition]
            for first, end, own_weight in blocks(start, ends[partition], count, weight, self._draw):
                if (records := await _read_block(reader, partition, first, end)) is None:
                    break
                self._absorb(self._examples_of(partition, records, after=self._positions[partition]), own_weight)
                self._positions[partition] = end
            reader.seek(partition, self._positions[partition])
        reader.pause(())

    def _absorb(self, examples: list[Example], weight: float) -> None:
        revisions = sum(not example.rounds for example in examples)
        self._revised_share += (revisions - self._revised_share * len(examples)) / max(MAX_EXAMPLES, len(examples))
        if self._sample is None:
            self.learner.absorb(examples)
            return
        self._sample.add(examples, weight)
        self._unpassed += len(examples)
        if self._unpassed > MAX_EXAMPLES:
            self._pass_on()

    def _pass_on(self) -> None:
        if self._sample is not None:
            self._unpassed = 0
            self.learner.absorb(self._sample.release())

    def _examples_of(self, partition: Partition, records: Sequence[Record], after: int | None = None) -> list[Example]:
        """`after` is where the stretch begins that a sampled block stands for."""
        training, examples = self.learner.state.training, []
        for record in records:
            try:
                past = parse_history(record.value or b"")
                if example := past.example(self._actions):
                    is_gone = example.rounds and self._forgotten.covers(example.time, past.subject, example.context)
                    examples.append(blank(example) if is_gone else example)
            except Exception as error:  # whatever one record holds, it would stop every later start too
                self.report(Trouble("record", f"offset {record.offset}: {error}"))
                continue
            if partition in self._unread and not past.amendment:
                self._unread.remove(partition)
                start = record.offset if after is None else after
                if start > 0:  # the earlier rounds are not read, but they still count
                    training.from_start = False
                    training.rounds += past.round
        return examples


async def _read_block(reader: Reader, partition: Partition, first: int, end: int) -> list[Record] | None:
    """None if an open transaction holds it back."""
    reader.seek(partition, first)
    records, deadline = list[Record](), time.monotonic() + HELD_BACK_SECONDS
    while (position := reader.positions[partition]) < end:
        if time.monotonic() > deadline:
            return None
        records += (await reader.poll(0.1, end - position)).get(partition, ())
        if reader.positions[partition] > position:
            deadline = time.monotonic() + HELD_BACK_SECONDS
    return [record for record in records if record.offset < end]


if __name__ == "__main__":
    os.dup2(2, 1)  # whatever a library prints belongs in the worker's log
    silence_libraries()
    main(HistoryLearner)
