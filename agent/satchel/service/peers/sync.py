"""Keeps a shard in step with the others. Its reports go to the bank on shard 0, and grants and policies come back."""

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

SYNC_INTERVAL_SECONDS = 0.1  # the least time between a shard's reports, and between the bank's plans


class BudgetSync:
    """A restart needs none of this state. The shard reports again, and the bank resends a policy that was lost."""

    def __init__(self, shard: Shard, bank: Bank | None) -> None:
        self._shard, self._bank = shard, bank
        self._policy_parts: list[bytes] = []
        self._sent_report: ShardReport | None = None
        self._sent_at = self._planned_at = 0.0
        self._packed_policy: tuple[int, list[Message]] = (0, [])  # (policy number, its messages)

    def receive(self, messages: Sequence[ShardMessage], batch: Batch) -> None:
        """After `batch.begin`, add the messages' contents to the batch. On shard 0, add the bank's new grants too."""
        for message in messages:
            batch.grant = message.grant or batch.grant
            if message.report:
                batch.reports.append(message.report)
            if part := message.policy:
                self._policy_parts = [*self._policy_parts, part.data] if part.part else [part.data]
                if len(self._policy_parts) == part.parts == part.part + 1:
                    batch.policy = unpack(b"".join(self._policy_parts), LearnedPolicy)
        if self._bank is not None:
            self._run_bank(self._bank, batch)

    def _run_bank(self, bank: Bank, batch: Batch) -> None:
        is_due = abs(batch.now - self._planned_at) >= SYNC_INTERVAL_SECONDS
        if is_due and (report := report_of(self._shard)) != bank.allocations[0].report:
            batch.reports.append(report)
        bank.note_reports(self._shard, batch.reports)
        if is_due:
            self._planned_at = batch.now
            batch.grants = bank.plan_grants(self._shard)
            batch.grant = batch.grants.get(0)
            for number, grant in batch.grants.items():
                bank.record_grant(number, grant)

    def outgoing(self, batch: Batch, report: ShardReport) -> dict[int, list[Message]]:
        """The messages to commit with a batch that has run, by the shard that they go to."""
        outgoing: defaultdict[int, list[Message]] = defaultdict(list)
        if self._bank is not None:
            for number, grant in batch.grants.items():
                if number != 0:
                    # The policy goes first, so that the report that confirms the grant shows whether it came.
                    outgoing[number] = [
                        *self._policy_for(self._bank.allocations[number].report),
                        encoded(ShardMessage(grant=grant)),
                    ]
        elif self._shard.number != 0:
            is_due = abs(batch.now - self._sent_at) >= SYNC_INTERVAL_SECONDS
            if is_due and report != self._sent_report:
                self._sent_report, self._sent_at = report, batch.now
                outgoing[0].append(encoded(ShardMessage(report=report)))
        return outgoing

    def _policy_for(self, report: ShardReport | None) -> list[Message]:
        """The current policy's messages, if the report shows that its shard serves an older one."""
        policy = self._shard.policy
        if report is None or report.policy >= policy.number:
            return []
        if self._packed_policy[0] != policy.number:
            self._packed_policy = policy.number, policy_messages(policy)
        return self._packed_policy[1]
