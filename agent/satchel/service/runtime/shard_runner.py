"""Serves one shard: read a batch, apply it, and commit all that came of it in one transaction.

The transaction holds the decisions, the history, the dead letters, the messages to other shards, the journal and
the offsets. After any failure, even a commit that may have landed, the runner and its memory are dropped and a
new one recovers from the journal. So a crash at any step leaves either all of a batch or none of it.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from satchel.bus.base import MAX_TRANSACTION_BYTES
from satchel.contract.campaign.definition import Campaign
from satchel.contract.times import JUMP_SECONDS, present
from satchel.core.batch import Batch
from satchel.core.budget.control import ParsedControl
from satchel.core.events.parsed import ParsedContext
from satchel.core.rollout_status import evidence_level, going_back
from satchel.core.sharding.messages import ShardMessage
from satchel.core.sharding.report import report_of
from satchel.core.step import Effects
from satchel.learning.policy import Policy
from satchel.service.inputs.pending import ShardQueue
from satchel.service.inputs.reader import InputReader, PolledRecords
from satchel.service.inputs.router import InputRouter
from satchel.service.journal.eraser import Eraser
from satchel.service.journal.writer import JournalWriter
from satchel.service.peers.sync import BudgetSync
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.outputs import OutputBuilder
from satchel.service.runtime.responses import BatchRequests
from satchel.service.telemetry.clock import ClockWatch
from satchel.service.telemetry.publisher import MetricsPublisher
from satchel.service.telemetry.state import whole_status
from satchel.storage.build import this_build

log = logging.getLogger("satchel")


class ShardRunner:
    def __init__(self, reader: InputReader, journal: JournalWriter, assignment: Assignment) -> None:
        self._reader, self._journal, self._clock = reader, journal, assignment.clock
        self._progress = journal.progress
        self.shard = self._progress.shard
        self._partitions = reader.partitions
        self._router = InputRouter(self.shard, assignment.clock)
        self._sync = BudgetSync(self.shard, self._progress.bank)
        self._clock_watch = ClockWatch(assignment.metrics, self.shard.now)
        self._outputs = OutputBuilder(self.shard, self._partitions, self._router, self._sync)
        self._publisher = MetricsPublisher(assignment.metrics, self.shard, assignment.clock)
        self._pending, self._given, self._fair_share = assignment.pending, assignment.campaign, assignment.fair_share
        self._queue: ShardQueue | None = None
        self._evidence_level = 0
        self._eraser = Eraser(journal, assignment.clock)

    @contextmanager
    def answering(self) -> Iterator[None]:
        """Take the requests of this process's HTTP API, if it has one."""
        pending = self._pending if self._pending and self._pending.campaign is self._given else None  # else edited
        with pending.queue(self.shard.number, self._router.parser) if pending else nullcontext() as self._queue:
            yield

    @property
    def warm_start(self) -> bytes:
        """The packed training set that the learner begins with, if there is one."""
        return self._progress.warm_start

    async def step(self, offered: Policy | None = None, *, wait: bool = True, edit: Campaign | None = None) -> None:
        """Serve one batch. It takes whatever has arrived, so it is small when idle and large under load.

        The shard adopts `offered` if that is newer than its own policy. `edit` is journalled with the batch.
        """
        join, queue, bank = self.shard.join, self._queue, self._progress.bank
        await self._fair_share.rest()
        self._reader.most_records = self._fair_share.most_events
        inputs = await self._reader.read(
            wait and not self._eraser.is_busy,
            join.open_bytes // max(join.open_count, 1),
            queue.filled if queue else None,
        )
        began = time.monotonic()
        if queue:
            await queue.gather()
        local = queue.take(self._reader.batch_limit()) if queue else []
        inbox = self._router.shard_messages(inputs.of(self._partitions.inbox))
        requests = BatchRequests(self.shard, self._router, self._pending.name if self._pending else b"", local, inbox)
        if requests.has_new_rounds:
            await self._journal.expect_decisions()

        cpu_before = time.thread_time()
        batch, effects = self._apply(inputs, [message for _, message in inbox], requests.contexts, offered, edit)
        report, peer_reports = report_of(self.shard), self._progress.peer_reports
        outputs = self._outputs.build(batch, effects, report, peer_reports)
        decisions = outputs.get(self._partitions.decisions, ())
        answers = requests.answers(decisions, lambda: whole_status(self.shard, [report, *peer_reports], bank))
        if relayed := requests.messages(answers):
            outputs.setdefault(self._partitions.inbox, []).extend(relayed)
        cpu_seconds = time.thread_time() - cpu_before

        if inputs.records or outputs or self._journal.needs_entry(batch):
            await self._journal.commit(batch, outputs, inputs.positions)

        # Nothing is published before the commit, so no answer, log or metric shows what a crash could take back.
        if self._pending:  # even with no queue yet: this process may have relayed a request before it had the shard
            self._pending.answer(answers.get(self._pending.name, ()))
        for control in batch.controls if self.shard.number == 0 else ():
            log.info("applied a control event", extra=_described(control))
        refused_topics = [topic for topic, _ in self._router.dead_letters]
        self._publisher.publish(report, bank, inputs.lag, self._router.context_timestamps_ms, refused_topics)
        self._publisher.note_sources(inputs.skipped, len(inputs.paused))
        self._router.clear()
        refused = len(refused_topics) + sum(inputs.skipped.values())
        if events := max(len(requests.contexts), len(batch.decisions), len(batch.outcomes), refused):
            if queue and self._fair_share.gives_way:  # writing the answers and reading the next requests count too
                await queue.gather(even_if_empty=True)
            self._fair_share.note(events, cpu_seconds, began)

        await self._reader.check_for_stall(inputs)
        await self._eraser.work()
        if self._journal.is_checkpoint_due:
            await self.checkpoint()

    async def checkpoint(self) -> None:
        await self._journal.checkpoint()

    def _going_back(self) -> list[ParsedControl]:
        """Shard 0 judges max_loss. The verdict is a control event, so it is journalled and passed on as one."""
        shard, peers = self.shard, self._progress.peer_reports
        if shard.number or shard.campaign.rollout is None:
            return []
        level = evidence_level(
            [shard.join.trial.state.counted, *(each.rollout.tally for each in peers if each.rollout)]
        )
        is_due, self._evidence_level = level != self._evidence_level, level
        return [control] if is_due and (control := going_back(shard, [report_of(shard), *peers])) else []

    def _apply(
        self,
        inputs: PolledRecords,
        messages: Sequence[ShardMessage],
        asked: list[ParsedContext],
        offered: Policy | None,
        edit: Campaign | None,
    ) -> tuple[Batch, Effects]:
        """Parse the records and run them through the shard. This changes memory only."""
        shard, router, partitions = self.shard, self._router, self._partitions
        for source, cause in inputs.refused:
            router.refuse(source.topic, source, cause)
        clock = self._clock()
        self._clock_watch.check(clock)
        now = present(shard.now, clock)
        forwarded = [message.control for message in messages if message.control]
        batch = Batch(
            shard=shard.number,
            # A removed source keeps its position, so that putting it back reads nothing twice.
            positions=self._progress.positions | partitions.by_role(inputs.positions),
            now=now,
            contexts_watermark=_trusted(inputs.contexts_watermark, now),
            outcomes_watermark=_trusted(inputs.outcomes_watermark, now),
            outcomes=router.outcomes(inputs.of(partitions.outcomes), messages),
            policy=offered if offered is not None and offered.number > shard.policy.number else None,
            campaign=edit.model_dump_json() if edit else None,
            controls=[*forwarded, *self._going_back(), *router.controls(inputs.of(partitions.control))],
            build=this_build(),
            earlier_watermark=shard.join.watermark,
        )
        batch.begin(shard)
        # After an outage every window has ended, and their history must not all go into one transaction.
        batch.outcomes_watermark = shard.join.watermark_within(batch.outcomes_watermark, MAX_TRANSACTION_BYTES)
        self._sync.receive(messages, batch)
        contexts = asked + router.contexts(inputs.of(partitions.contexts), messages)
        batch.routes = router.routes(messages)
        return batch, batch.run(shard, contexts)


def _trusted(watermark: float, now: float) -> float:
    """A watermark that was noted while the clock had jumped ahead proves nothing."""
    return min(watermark, now) if watermark <= now + JUMP_SECONDS else 0.0


def _described(control: ParsedControl) -> dict[str, object]:
    """Keys are only counted, as an event may have thousands."""
    limits = control.defaults | {name: f"{len(by_key)} keys" for name, by_key in control.amounts.items()}
    more = {"limits": limits or None, "share": control.share, "went_back": control.went_back or None}
    if erasure := control.forget:
        more["forget"] = ", ".join(erasure.subjects[:10]) or f"from {erasure.since} until {erasure.until}"
    return {"budgets": control.budgets, "paused": control.paused} | {k: v for k, v in more.items() if v is not None}
