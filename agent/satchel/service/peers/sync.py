"""One shard's dealings with the others: its tallies go to shard 0, and grants and policies come back."""

from collections import defaultdict
from collections.abc import Sequence

from satchel.bus.base import Message
from satchel.core.batch import Batch
from satchel.core.shard import Shard
from satchel.core.sharding.bank import Bank
from satchel.core.sharding.messages import ShardMessage
from satchel.core.sharding.report import ShardReport, report_of
from satchel.learning.learned_policy import LearnedPolicy
from satchel.service.peers.encoding import encoded, policy_messages
from satchel.storage.packing import unpack

TICK_SECONDS = 0.1


class BudgetSync:
    """It keeps nothing that a restart needs: a tally is sent again, and shows a policy that was lost half way."""

    def __init__(self, shard: Shard, bank: Bank | None) -> None:
        self._shard, self._bank = shard, bank
        self._parts: list[bytes] = []
        self._told: ShardReport | None = None
        self._told_at = self._planned_at = 0.0
        self._packed_policy: tuple[int, list[Message]] = (0, [])

    def receive(self, mail: Sequence[ShardMessage], batch: Batch) -> None:
        """Add the mail's facts to a batch that has been opened, and with a bank, the grants that follow from them."""
        for letter in mail:
            batch.grant = letter.grant or batch.grant
            if letter.report:
                batch.reports.append(letter.report)
            if part := letter.policy:
                self._parts = [*self._parts, part.data] if part.part else [part.data]
                if len(self._parts) == part.parts == part.part + 1:
                    batch.policy = unpack(b"".join(self._parts), LearnedPolicy)
        if self._bank is None:
            return
        is_due = abs(batch.now - self._planned_at) >= TICK_SECONDS
        if is_due and (own := report_of(self._shard)) != self._bank.allocations[0].report:
            batch.reports.append(own)
        self._bank.note_reports(self._shard, batch.reports)
        if is_due:
            self._planned_at, batch.grants = batch.now, self._bank.plan_grants(self._shard)
            batch.grant = batch.grants.get(0)
            for number, grant in batch.grants.items():
                self._bank.record_grant(number, grant)

    def replies(self, batch: Batch, tally: ShardReport) -> dict[int, list[Message]]:
        """By shard: what to send with a batch that has run."""
        replies: defaultdict[int, list[Message]] = defaultdict(list)
        if self._bank is not None:
            for number, grant in batch.grants.items():
                if number:
                    # The policy goes first, so that the tally that confirms the grant shows whether it came.
                    replies[number] = [
                        *self._policy_for(self._bank.allocations[number].report),
                        encoded(ShardMessage(grant=grant)),
                    ]
        elif self._shard.number and tally != self._told and abs(batch.now - self._told_at) >= TICK_SECONDS:
            self._told, self._told_at = tally, batch.now
            replies[0].append(encoded(ShardMessage(report=tally)))
        return replies

    def _policy_for(self, tally: ShardReport | None) -> list[Message]:
        policy = self._shard.policy
        if tally is None or tally.policy >= policy.number:
            return []
        if self._packed_policy[0] != policy.number:
            self._packed_policy = policy.number, policy_messages(policy)
        return self._packed_policy[1]
