"""Builds the records that a batch writes, apart from its journal entry."""

from collections.abc import Sequence

from satchel.bus.base import Message, Partition
from satchel.core.batch import Batch
from satchel.core.shard import Shard
from satchel.core.sharding.report import ShardReport
from satchel.core.status import standing_of, status_of
from satchel.core.step import Effects
from satchel.service.config.topics import ShardPartitions
from satchel.service.inputs.router import InputRouter
from satchel.service.peers.sync import BudgetSync
from satchel.storage.history import amendment_events, decisions, histories, with_standing

# The gap between two history events that carry a standing is this share of the closed rounds, within these bounds.
STANDING_GAP_SHARE = 0.005
MIN_STANDING_GAP_ROUNDS = 10
MAX_STANDING_GAP_ROUNDS = 2000


class OutputBuilder:
    def __init__(self, shard: Shard, partitions: ShardPartitions, router: InputRouter, sync: BudgetSync) -> None:
        self._shard, self._partitions, self._router, self._sync = shard, partitions, router, sync
        self._standing_due_at = 0.0  # in closed rounds

    def build(
        self, batch: Batch, effects: Effects, report: ShardReport, peer_reports: Sequence[ShardReport]
    ) -> dict[Partition, list[Message]]:
        shard, partitions = self._shard, self._partitions
        for orphan in effects.orphans:
            assert orphan.source is not None
            self._router.refuse_orphan(orphan.source)

        self._router.release(effects.released)
        to_shards = self._router.forwards
        for number, messages in self._sync.outgoing(batch, report).items():
            to_shards[number] += messages

        history = histories(effects.closed, shard.number, shard.names)
        if history and shard.number == 0 and shard.join.closed_rounds >= self._standing_due_at:
            history[-1] = self._with_standing(history[-1], [report, *peer_reports])
        # The learner needs a replacement's, whatever the campaign says.
        amendments = (
            each for each in effects.amendments if shard.campaign.writes_amendments or each.choice_round is not None
        )
        history += amendment_events(amendments, shard.number, shard.names)

        outputs = {
            partitions.decisions: decisions(batch.decisions, shard.names),
            partitions.history: history,
            partitions.dead_letters: [dead_letter for _, dead_letter in self._router.dead_letters],
            **{partitions.inboxes[number]: messages for number, messages in to_shards.items()},
        }
        return {partition: messages for partition, messages in outputs.items() if messages}

    def _with_standing(self, event: Message, reports: list[ShardReport]) -> Message:
        """Add the whole campaign's figures to a history event, and set when they are next due."""
        closed_rounds = self._shard.join.closed_rounds
        gap = min(max(STANDING_GAP_SHARE * closed_rounds, MIN_STANDING_GAP_ROUNDS), MAX_STANDING_GAP_ROUNDS)
        self._standing_due_at = closed_rounds + gap
        return with_standing(event, standing_of(status_of(self._shard, reports), self._shard.now))
