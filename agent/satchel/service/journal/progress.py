"""The state that the journal preserves: a shard, its bank, and its place in the input topics."""

from dataclasses import dataclass

from satchel.core.batch import Batch, Positions
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.report import ShardReport

# The work of redoing a batch apart from its events, counted in events.
BATCH_WORK = 20
BATCH_WITH_POLICY_WORK = 2000
EVENT_BYTES = 1024  # reading this much of large contexts takes about as long as redoing one event


@dataclass
class ShardProgress:
    shard: Shard
    positions: Positions
    bank: Bank | None = None  # only on shard 0 of several
    warm_start: bytes = b""  # a packed training set for the learner to begin with
    sequence: int = 0  # the number of batches in the journal so far
    checkpoint_offset: int = 0  # of the latest checkpoint, in the journal
    backlog: int = 0  # roughly the work of redoing the batches since that checkpoint, in events
    erased: int = 0  # how many of the shard's erasures have been carried out

    @property
    def peer_reports(self) -> list[ShardReport]:
        """The other shards' latest reports. Only shard 0 has any."""
        return [report for report in self.bank.reports if report.shard != 0] if self.bank else []

    def note(self, batch: Batch) -> None:
        """Count a batch that the shard has applied."""
        self.positions = batch.positions
        self.sequence += 1
        self.backlog += len(batch.decisions) + len(batch.outcomes)
        self.backlog += sum(len(each.context) + len(each.probabilities) for each in batch.decisions) // EVENT_BYTES
        self.backlog += BATCH_WITH_POLICY_WORK if batch.policy else BATCH_WORK

    def redo(self, batch: Batch) -> None:
        """Apply a batch from the journal."""
        batch.begin(self.shard)
        if self.bank is not None:
            self.bank.note_reports(self.shard, batch.reports)
            for number, grant in batch.grants.items():
                self.bank.record_grant(number, grant)
        batch.redo(self.shard)
        self.note(batch)
