"""Takes what a shard has forgotten, or what has expired, out of its journal, its local checkpoint and the embedded bus.

An erasure waits for the policy that was fitted without those rounds, as a policy knows features by name. It then:

1. rewrites the embedded bus's records;
2. writes a checkpoint, and trims the journal and the inbox up to it;
3. removes the old copies on the disk;
4. writes another checkpoint, which says that all this is done.

So after a crash at any step, the next worker begins again. The work goes in slices between the shard's batches.
"""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from itertools import chain
from typing import cast

from satchel.bus.base import Erasable, Partition
from satchel.bus.reading import read_range
from satchel.contract.forgetting import SWEEPS
from satchel.learning.forgetting import forget
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.state import LearnerState
from satchel.learning.training.training_set import TrainingSet
from satchel.service.journal.scrubbing import Scrubber
from satchel.service.journal.writer import JournalWriter
from satchel.storage.packing import pack, unpack

log = logging.getLogger("satchel")

SLICE_SECONDS = 0.02
POLICY_WAIT_SECONDS = 60.0  # after this the rest is erased without it, and all again once it has come
REST_FACTOR = 4  # a stream of erasures takes at most about a fifth of the shard's time
TRIMMED_AT_ONCE = 5000
_INPUTS, _OUTPUTS = ("contexts", "outcomes", "control"), ("history", "decisions", "dead_letters")


class Eraser:
    def __init__(self, journal: JournalWriter, clock: Callable[[], float]) -> None:
        self._journal, self._progress, self._clock = journal, journal.progress, clock
        self._bus = journal.bus if isinstance(journal.bus, Erasable) else None
        self._work: AsyncGenerator[None] | None = None
        self._swept_before = 0.0
        self._begun = self._progress.erased  # the erasures that some pass has begun with
        self._waiting_since: float | None = None
        self._rested_at = 0.0

    @property
    def is_busy(self) -> bool:
        return self._work is not None

    async def work(self) -> None:
        """Call it after each batch."""
        self._work = self._work or self._due()
        deadline = time.monotonic() + SLICE_SECONDS if self._work else 0
        while self._work and time.monotonic() < deadline:
            if await anext(self._work, self) is self:
                self._work = None

    def _due(self) -> AsyncGenerator[None] | None:
        forgotten, policy = self._progress.shard.forgotten, cast(LearnedPolicy, self._progress.shard.policy)
        if forgotten.expired_before != self._swept_before and self._progress.shard.campaign.retention:
            return self._sweep(forgotten.expired_before)
        if forgotten.count > self._begun and self._waiting_since is None:
            self._waiting_since = self._clock()
        is_late = self._waiting_since is not None and abs(self._clock() - self._waiting_since) > POLICY_WAIT_SECONDS
        if (policy.erasures > self._progress.erased or is_late) and time.monotonic() >= self._rested_at:
            self._begun, self._waiting_since = forgotten.count, None
            return self._erase(policy.erasures)
        return None

    async def _ends(self) -> dict[str, tuple[Partition, int]]:
        """By role. An input ends where the shard has read to."""
        partitions, positions = self._journal.partitions, self._progress.positions
        outputs = {role: getattr(partitions, role) for role in _OUTPUTS}
        ends = await self._journal.bus.ends(outputs.values())
        inputs = {role: (getattr(partitions, role), positions[role]) for role in _INPUTS if role in positions}
        return inputs | {role: (partition, ends[partition]) for role, partition in outputs.items()}

    async def _sweep(self, before: float) -> AsyncGenerator[None]:
        self._swept_before, retention = before, self._progress.shard.campaign.retention or 0
        await self._checkpoint(is_only=False, stale_before=self._clock() - 2 * retention / SWEEPS)
        if bus := self._bus:
            for partition, end in (await self._ends()).values():
                first = (await self._journal.bus.extent(partition)).first
                while (kept := await bus.offset_since(partition, before, min(first + TRIMMED_AT_ONCE, end))) > first:
                    await self._journal.bus.trim(partition, first := kept)
                    yield
            await self._wipe(bus, thoroughly=False)

    async def _erase(self, erasures: int) -> AsyncGenerator[None]:
        if bus := self._bus:
            scrubber = Scrubber(self._progress.shard.forgotten, self._forgotten_ids())
            for role, (partition, end) in (await self._ends()).items():
                first = (await self._journal.bus.extent(partition)).first
                async with aclosing(read_range(self._journal.bus, partition, first, end)) as batches:
                    async for records in batches:
                        rewritten = ((record.offset, scrubber.rewritten(role, record)) for record in records)
                        if by_offset := {offset: message for offset, message in rewritten if message}:
                            await bus.rewrite(partition, by_offset)
                        yield
        began = time.monotonic()
        await self._checkpoint(is_only=True, stale_before=self._progress.shard.forgotten.latest)
        if (not bus or await self._wipe(bus, thoroughly=True)) and erasures > self._progress.erased:
            self._progress.erased = erasures
            await self._journal.checkpoint()
            log.info("erased what was forgotten", extra={"shard": self._progress.shard.number, "erasures": erasures})
        self._rested_at = max(self._rested_at, (now := time.monotonic()) + REST_FACTOR * (now - began))

    def _forgotten_ids(self) -> list[str]:
        """Those of the rounds that are not in the history yet."""
        shard = self._progress.shard
        unclosed = chain(shard.join.open.values(), shard.join.parked.values())
        return [own.decision.id for own in unclosed if own.decision.subject in shard.forgotten.subjects]

    async def _checkpoint(self, is_only: bool, stale_before: float) -> None:
        if packed := self._progress.warm_start:
            self._progress.warm_start = await asyncio.to_thread(self._without_forgotten, packed)
        await self._journal.checkpoint(is_only)
        await asyncio.to_thread(self._journal.cache.remove_stale, stale_before)

    def _without_forgotten(self, warm_start: bytes) -> bytes:
        forget(state := LearnerState(unpack(warm_start, TrainingSet)), self._progress.shard.forgotten)
        return pack(state.training)

    async def _wipe(self, bus: Erasable, thoroughly: bool) -> bool:
        if not (is_wiped := await bus.wipe(thoroughly)):
            log.warning("could not empty the bus file's log of erased records, as another program is reading it")
            self._rested_at = time.monotonic() + POLICY_WAIT_SECONDS
        return is_wiped
