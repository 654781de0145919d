"""Keeps a shard in step with the others. Its reports go to shard 0, and grants, amounts and policies come back."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import msgspec

from satchel.bus.base import MAX_TRANSACTION_BYTES, Message
from satchel.core.batch import Batch
from satchel.core.shard import Shard
from satchel.core.sharding.bank import MAX_ACCOUNTS_AT_ONCE, Bank
from satchel.core.sharding.messages import ShardMessage
from satchel.core.sharding.report import ShardReport, report_of, take_changes
from satchel.learning.learned_policy import LearnedPolicy
from satchel.service.peers.encoding import control_messages, encoded, policy_messages
from satchel.service.set_aside import read_each
from satchel.storage.packing import unpack

log = logging.getLogger("satchel")

SYNC_INTERVAL_SECONDS = 0.1  # the least time between a shard's reports, and between the bank's plans


def _policy_of(parts: list[bytes]) -> LearnedPolicy | None:
    def warn(_: bytes, cause: str) -> None:
        log.warning("passed over a policy that cannot be read", extra={"cause": cause})

    read = read_each([b"".join(parts)], lambda packed: unpack(packed, LearnedPolicy), warn)
    return next((policy for _, policy in read), None)


class BudgetSync:
    """A restart needs none of this state. The shard reports again, and the bank resends a policy that was lost."""

    def __init__(self, shard: Shard, bank: Bank | None) -> None:
        self._shard, self._bank = shard, bank
        self._policy_parts: list[bytes] = []
        self._sent_report: ShardReport | None = None
        self._sent_at = self._planned_at = 0.0
        self._packed_policy: tuple[int, list[Message]] = (0, [])  # (policy number, its messages)
        # Whenever either side starts, a shard is told all the amounts. Its campaign file may differ from shard 0's,
        # and a worker of an older release may have been unable to read what it was sent.
        self._to_inform = set(range(1, shard.shards)) if bank else set()

    def receive(self, messages: Sequence[ShardMessage], batch: Batch) -> None:
        """After `batch.begin`, add the messages' contents to the batch. On shard 0, add the bank's new grants too."""
        for message in messages:
            if message.grant:
                batch.received.append(message.grant)
            if message.report:
                batch.reports.append(message.report)
                if message.has_started:
                    self._to_inform.add(message.report.shard)
            if part := message.policy:
                self._policy_parts = [*self._policy_parts, part.data] if part.part else [part.data]
                if len(self._policy_parts) == part.parts == part.part + 1:
                    batch.policy = _policy_of(self._policy_parts) or batch.policy
        if self._bank is not None:
            self._run_bank(self._bank, batch)

    def _run_bank(self, bank: Bank, batch: Batch) -> None:
        is_due = self._to_inform or abs(batch.now - self._planned_at) >= SYNC_INTERVAL_SECONDS
        if is_due and (report := self._news(report_of(self._shard), bank.members[0].report)):
            batch.reports.append(report)
        bank.note_reports(self._shard, batch.reports)
        if is_due:
            self._planned_at = batch.now
            batch.grants = bank.plan_grants(self._shard, self._to_inform)
            for number, grant in batch.grants.items():
                bank.record_grant(number, grant)
            batch.received += [batch.grants[0]] if 0 in batch.grants else []

    def _news(self, report: ShardReport, last: ShardReport | None) -> ShardReport | None:
        """The report with the keyed accounts that have changed, unless it would say nothing new."""
        changed = take_changes(self._shard, MAX_ACCOUNTS_AT_ONCE)
        return msgspec.structs.replace(report, changed=changed) if changed or report != last else None

    def outgoing(self, batch: Batch, report: ShardReport) -> dict[int, list[Message]]:
        """The messages to commit with a batch that has run, by the shard that they go to."""
        outgoing: defaultdict[int, list[Message]] = defaultdict(list)
        if self._bank is not None:
            home = self._shard
            informed, self._to_inform = self._to_inform, set()
            amounts = control_messages(home, home.budget.amounts_in_force()) if informed else []
            amounts += control_messages(home, home.share_in_force()) if informed else []
            changes = [message for control in batch.controls for message in control_messages(home, control)]
            room = MAX_TRANSACTION_BYTES
            for number, member in enumerate(self._bank.members[1:], 1):
                outgoing[number] += amounts if number in informed else changes
                if grant := batch.grants.get(number):
                    # The policy goes first, so that the report that confirms the pace shows whether it came.
                    # If there was no room for it, that report brings another grant.
                    policy = self._policy_for(member.report) if grant.pace and room > 0 else []
                    room -= sum(len(value or b"") for _, value in policy)
                    outgoing[number] += policy
                    outgoing[number].append(encoded(ShardMessage(grant=grant)))
        elif self._shard.number != 0:
            is_due = abs(batch.now - self._sent_at) >= SYNC_INTERVAL_SECONDS
            if is_due and (news := self._news(report, self._sent_report)):
                outgoing[0].append(encoded(ShardMessage(report=news, has_started=self._sent_report is None)))
                self._sent_report, self._sent_at = report, batch.now
        return outgoing

    def _policy_for(self, report: ShardReport | None) -> list[Message]:
        """The current policy's messages, if the report shows that its shard has not been sent it."""
        policy = self._shard.policy
        if report is None or report.policy_offered >= policy.number:
            return []
        if self._packed_policy[0] != policy.number:
            self._packed_policy = policy.number, policy_messages(policy)
        return self._packed_policy[1]
