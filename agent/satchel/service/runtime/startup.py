"""Takes a shard over. Fence, then recover, then read: in any other order the last owner could still be writing."""

import logging
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass

from satchel.bus.base import Bus, BusRefusalError, OffsetLostError, Partition, Writer
from satchel.bus.reading import open_reader
from satchel.contract.campaign.definition import Campaign, CampaignError
from satchel.contract.campaign.edits import check_routing, edited
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.step import Step
from satchel.learning.learned_policy import first_policy
from satchel.service.config.topics import ShardPartitions, repartitioned, source_key
from satchel.service.inputs.offsets import OffsetPoller
from satchel.service.inputs.reader import InputReader
from satchel.service.inputs.watchdog import StallWatchdog
from satchel.service.journal import entries
from satchel.service.journal.cache import CheckpointCache
from satchel.service.journal.progress import ShardProgress
from satchel.service.journal.recovery import recover
from satchel.service.journal.writer import JournalWriter
from satchel.service.runtime.assignment import Assignment
from satchel.service.runtime.shard_runner import ShardRunner
from satchel.service.runtime.warm_start import warm_up
from satchel.service.sources.topics import first_offsets, wait_for_other_shards
from satchel.service.sources.translator import Translator

log = logging.getLogger("satchel")


@dataclass
class HeldShard:
    """It outlives a runner that stops for an edit. If another worker takes over meanwhile, the next commit fails."""

    writer: Writer
    cache: CheckpointCache
    progress: ShardProgress
    is_new: bool  # the journal has no checkpoint yet


@asynccontextmanager
async def take_over(bus: Bus, assignment: Assignment) -> AsyncIterator[HeldShard]:
    partitions = ShardPartitions(assignment.campaign, assignment.shard, assignment.shards)
    writer = await bus.writer(partitions.writer, partitions.group, partitions.outputs, partitions.inboxes)
    try:
        cache = CheckpointCache(assignment.settings.state_dir, partitions.journal)
        recovered = await recover(bus, partitions, cache)
        progress = recovered or await _first_progress(bus, assignment, partitions)
        if assignment.settings.warm_start and assignment.shard == 0:
            message = "ignoring the warm start, as the campaign has run before" if recovered else "using the warm start"
            log.info(message, extra={"file": str(assignment.settings.warm_start)})
        yield HeldShard(writer, cache, progress, is_new=recovered is None)
    finally:
        await writer.close()


@asynccontextmanager
async def start_runner(
    bus: Bus, assignment: Assignment, offset_poller: OffsetPoller | None = None, held: HeldShard | None = None
) -> AsyncIterator[ShardRunner]:
    """Yield a runner that has served its first batch. The shards of one process share `offset_poller`."""
    offset_poller = offset_poller or OffsetPoller(bus, assignment.campaign, assignment.shards, assignment.clock)
    source_counts = await offset_poller.source_counts()
    partitions = ShardPartitions(assignment.campaign, assignment.shard, assignment.shards, source_counts)
    async with nullcontext(held) if held else take_over(bus, assignment) as held:
        progress = held.progress
        if progress.shard.shards != assignment.shards:
            raise repartitioned(assignment.campaign, progress.shard.shards, assignment.shards)
        edit = _pending_edit(progress.shard.campaign, assignment.campaign, assignment.shard, assignment.shards)
        begun = await first_offsets(
            bus, partitions, progress.positions, None if held.is_new else progress.shard.campaign
        )
        progress.positions |= {source_key(partition): offset for partition, offset in begun.items()}
        if edit:
            progress.shard.apply(Step(edit=edit))
        if assignment.shard == 0:
            for caution in _too_finely_split(progress.shard.campaign, assignment.shards):
                log.warning("%s", caution)
        async with open_reader(bus, await _start_offsets(bus, assignment, partitions, progress, begun)) as reader:
            watchdog = StallWatchdog(bus, partitions.inputs, assignment.metrics)
            translator = Translator(assignment.campaign, assignment.registry)
            inputs = InputReader(reader, partitions, offset_poller, watchdog, translator)
            runner = ShardRunner(inputs, JournalWriter(bus, held.writer, partitions, progress, held.cache), assignment)
            if held.is_new:
                await runner.checkpoint()
                held.is_new = False
            if not runner.shard.rounds:
                await wait_for_other_shards(bus, partitions)
            await runner.step(wait=False, edit=edit)
            try:
                with runner.answering():
                    yield runner
            finally:
                await inputs.stop()


async def _first_progress(bus: Bus, assignment: Assignment, partitions: ShardPartitions) -> ShardProgress:
    """The state of a shard that has never run."""
    if assignment.shard != 0:
        # If partitions were added, a new shard would open with a part of a budget that is already shared out.
        shards = await entries.shards(bus, partitions.journal._replace(number=0))
        if shards not in (None, assignment.shards):
            raise repartitioned(assignment.campaign, shards or 1, assignment.shards)
    shard = Shard(
        assignment.campaign,
        first_policy(assignment.campaign),
        assignment.settings.seed,
        assignment.shard,
        assignment.shards,
    )
    own = ShardPartitions(assignment.campaign, assignment.shard, assignment.shards)  # without the sources
    positions = own.by_role({partition: (await bus.extent(partition)).first for partition in own.inputs})
    warm_start = warm_up(shard, assignment.settings.warm_start) if assignment.settings.warm_start else b""
    if assignment.shard != 0:  # the bank and the learner run on shard 0
        return ShardProgress(shard, positions)
    return ShardProgress(shard, positions, Bank.open(shard) if assignment.shards > 1 else None, warm_start)


async def _start_offsets(
    bus: Bus, assignment: Assignment, partitions: ShardPartitions, progress: ShardProgress, begun: Collection[Partition]
) -> dict[Partition, int]:
    """Where to read each input from. Raise OffsetLostError if that offset is gone, unless the settings skip it."""
    starts = partitions.by_partition(progress.positions)
    committed = await bus.committed(partitions.group, [*starts, partitions.journal])
    for partition, offset in starts.items():
        first, end = await bus.extent(partition)
        # Deleting a topic drops the group's offsets on it. That reveals a recreated topic, even a refilled one.
        is_recreated = offset > 0 and partitions.journal in committed and partition not in committed
        if (is_recreated and partition not in begun) or not first <= offset <= end:
            if not assignment.settings.skip_lost:
                raise OffsetLostError(partition, offset)
            details = {"topic": partition.topic, "partition": partition.number, "offset": offset, "resuming": first}
            log.warning("skipping input that is lost", extra=details)
            starts[partition] = first
    return starts


def _pending_edit(running: Campaign, given: Campaign, shard: int, shards: int) -> Campaign | None:
    """The campaign to switch to, or None if the given one does not differ from the running one."""
    try:
        wanted = edited(running, given)
        check_routing(running, wanted, shards)
    except CampaignError as error:
        raise BusRefusalError(f"the campaign {given.name!r} has been edited: {error}") from None
    if changed := [key for key, value in wanted if value != getattr(running, key)]:
        log.info("taking over the edited campaign", extra={"shard": shard, "changed": changed})
    if running.rollout and not wanted.rollout:
        log.warning(
            "the campaign no longer has a rollout, so Satchel decides for every subject", extra={"shard": shard}
        )
    return wanted if changed else None


def _too_finely_split(campaign: Campaign, shards: int) -> Iterator[str]:
    for name, limit in campaign.limits.items():
        costs = (action.cost | action.max_cost for action in campaign.actions.values())
        need = max((amounts.get(limit.resource, 0) for amounts in costs), default=0)
        if limit.per and limit.per != campaign.routed_by and need <= limit.amount < need * shards:
            yield (
                f"limits.{name}: split over {shards} partitions, an account has too little for one round, so its "
                f'rounds are refused until its money has been moved; set subject = "{limit.per}", raise the amount, or '
                "use fewer partitions"
            )
