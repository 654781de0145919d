"""The learner's own process: it follows the history topic and solves when an epoch ends.

Its standard input has a `LearnerConfig` on the first line, and then the campaign whenever its amounts change. It writes
`LearnerEvent`s to standard output, and exits when its input closes. It stores nothing. After a restart it reads the
history again, while the worker serves the last policy.
"""

import asyncio
import os
import threading
import time
import traceback
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO, Literal

import msgspec

from satchel.bus.base import BusError, BusRefusalError, OffsetLostError, Partition, Reader, Record
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.state import LearnerState
from satchel.learning.training.training_set import TrainingSet
from satchel.service.config.settings import Settings
from satchel.service.config.topics import ShardPartitions, open_bus
from satchel.service.records import parse_history
from satchel.service.telemetry.logs import silence_libraries
from satchel.storage.envelope import framed, seal
from satchel.storage.packing import pack, unpack

MAX_CATCH_UP_RECORDS = 1_000_000
HEARTBEAT_SECONDS = 0.25
IDLE_SECONDS = 0.1  # following every commit would load the broker as much as the worker does
RETRY_REFUSAL_SECONDS = 60.0
HELD_BACK_SECONDS = 1.0  # a dead worker's open transaction holds its partition back, and the others need not wait
# New amounts bring on a solve only after a rest: this long, or this many times the last solve if that is longer.
# The pacer follows them at once in any case.
REST_SECONDS, REST_SOLVES = 5.0, 4


class LearnerConfig(msgspec.Struct):
    campaign: str  # JSON
    settings: str  # JSON
    shards: int
    policy: bytes  # the one being served, packed
    warm_start: bytes  # a training set to begin with, packed, if any


class LearnerEvent(msgspec.Struct):
    kind: Literal["alive", "solving", "solved", "failed", "skipped", "set_aside", "refused"]
    policy: bytes = b""  # packed
    seconds: float = 0.0
    cause: str = ""
    rounds: int = 0  # that were set aside


class _HistoryFollower:
    def __init__(self, config: LearnerConfig, events: BinaryIO, campaigns: deque[bytes]) -> None:
        """Another thread puts the latest campaign into `campaigns`, as JSON."""
        campaign = Campaign.model_validate_json(config.campaign)
        problem = Problem(campaign)
        self._settings = Settings.model_validate_json(config.settings)
        self._events, self._campaigns, self._rested_at = events, campaigns, 0.0
        self._history = [ShardPartitions(campaign, number).history for number in range(config.shards)]
        self._actions = problem.actions
        state = LearnerState(unpack(config.warm_start, TrainingSet)) if config.warm_start else None
        self._learner = Learner(problem, state)
        self._learner.resume_from(unpack(config.policy, LearnedPolicy))
        self._positions = dict.fromkeys(self._history, 0)
        self._unread = set(self._history)
        self._has_warm_start = bool(config.warm_start)

    def _emit(self, event: LearnerEvent) -> None:
        self._events.write(framed(seal(event)))
        self._events.flush()

    async def run(self) -> None:
        heartbeat = asyncio.create_task(self._send_heartbeats())
        while not heartbeat.done():
            try:
                await self._follow()
            except (BusError, OffsetLostError):
                pass  # the worker reports bus errors, and the next try starts from the offsets that still exist
            except BusRefusalError as error:
                self._emit(LearnerEvent("refused", cause=str(error)))
                await asyncio.sleep(RETRY_REFUSAL_SECONDS)
            await asyncio.sleep(1)

    async def _send_heartbeats(self) -> None:
        """Heartbeats stop while a solve blocks the event loop. That is how the supervisor detects one that hangs."""
        while True:
            self._emit(LearnerEvent("alive"))
            await asyncio.sleep(HEARTBEAT_SECONDS)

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
                    if time.monotonic() >= self._rested_at:
                        self._follow_amounts()
                    if self._learner.due():
                        self._follow_amounts()
                        self._solve()
                    else:
                        await asyncio.sleep(IDLE_SECONDS)
                    for cause, rounds in self._learner.take_set_aside().items():
                        self._emit(LearnerEvent("set_aside", cause=cause, rounds=rounds))

    def _count_missing_rounds(self, records: int) -> None:
        """Format 1 dropped a warm start with its count. What the policy knew beyond the history came from there."""
        state = self._learner.state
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
        training, examples = self._learner.state.training, []
        for record in records:
            try:
                past = parse_history(record.value or b"")
                examples.append(past.example(self._actions))
            except Exception as error:  # whatever one record holds, it would stop every later start too
                self._emit(LearnerEvent("skipped", cause=f"offset {record.offset}: {error}"))
                continue
            if partition in self._unread:
                self._unread.remove(partition)
                if record.offset > 0:  # the earlier rounds are not read, but they still count
                    training.from_start = False
                    training.rounds += past.round
        self._learner.absorb(examples)

    def _follow_amounts(self) -> None:
        if self._campaigns:
            self._learner.change_amounts(Problem(Campaign.model_validate_json(self._campaigns.pop())))

    def _solve(self) -> None:
        self._emit(LearnerEvent("solving"))
        began = time.perf_counter()
        try:
            policy = self._learner.solve()
        except Exception:  # the next epoch brings other data, and may well work
            self._emit(LearnerEvent("failed", cause=traceback.format_exc()))
        else:
            self._emit(LearnerEvent("solved", pack(policy), time.perf_counter() - began))
        self._rested_at = time.monotonic() + max(REST_SECONDS, REST_SOLVES * (time.perf_counter() - began))


def _listen_to_parent(lines: BinaryIO, campaigns: deque[bytes]) -> None:
    for line in lines:
        if line.endswith(b"\n"):  # a parent that is killed may leave half a line
            campaigns.append(line)
    os._exit(0)


def main() -> None:
    events = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not land among the events
    lines = os.fdopen(os.dup(0), "rb")  # Python aborts at exit if a thread is still reading sys.stdin itself
    if not (line := lines.readline()).endswith(b"\n"):  # the parent was killed while it was writing
        return
    campaigns: deque[bytes] = deque(maxlen=1)
    threading.Thread(target=_listen_to_parent, args=(lines, campaigns), daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(5)  # on a busy machine, deciding comes first
    silence_libraries()
    with suppress(BrokenPipeError):
        asyncio.run(_HistoryFollower(msgspec.json.decode(line, type=LearnerConfig), events, campaigns).run())
