"""One shard's dealings with the others: its tallies go to shard 0, and grants and policies come back."""

from collections import defaultdict
from collections.abc import Sequence

from satchel import storage
from satchel.bus.base import Message
from satchel.core.bank import Bank
from satchel.core.shard import Shard
from satchel.core.tally import Tally, tally_of
from satchel.learning.policy import Policy
from satchel.service.batch import Batch
from satchel.service.mail import Mail, policy_messages

TICK_SECONDS = 0.1


class Exchange:
    """It keeps nothing that a restart needs: a tally is sent again, and shows a policy that was lost half way."""

    def __init__(self, shard: Shard, bank: Bank | None) -> None:
        self._shard, self._bank = shard, bank
        self._parts: list[bytes] = []
        self._told: Tally | None = None
        self._told_at = self._planned_at = 0.0
        self._packed_policy: tuple[int, list[Message]] = (0, [])

    def receive(self, mail: Sequence[Mail], batch: Batch) -> None:
        """Add the mail's facts to a batch that has been opened, and with a bank, the grants that follow from them."""
        for letter in mail:
            batch.grant = letter.grant or batch.grant
            if letter.tally:
                batch.tallies.append(letter.tally)
            if part := letter.policy:
                self._parts = [*self._parts, part.data] if part.part else [part.data]
                if len(self._parts) == part.parts == part.part + 1:
                    batch.policy = storage.unpack(b"".join(self._parts), Policy)
        if self._bank is None:
            return
        is_due = abs(batch.now - self._planned_at) >= TICK_SECONDS
        if is_due and (own := tally_of(self._shard)) != self._bank.accounts[0].tally:
            batch.tallies.append(own)
        self._bank.note(self._shard, batch.tallies)
        if is_due:
            self._planned_at, batch.grants = batch.now, self._bank.plan(self._shard)
            batch.grant = batch.grants.get(0)
            for number, grant in batch.grants.items():
                self._bank.record(number, grant)

    def replies(self, batch: Batch, tally: Tally) -> dict[int, list[Message]]:
        """By shard: what to send with a batch that has run."""
        replies: defaultdict[int, list[Message]] = defaultdict(list)
        if self._bank is not None:
            for number, grant in batch.grants.items():
                if number:
                    # The policy goes first, so that the tally that confirms the grant shows whether it came.
                    replies[number] = [
                        *self._policy_for(self._bank.accounts[number].tally),
                        Mail(grant=grant).message(),
                    ]
        elif self._shard.number and tally != self._told and abs(batch.now - self._told_at) >= TICK_SECONDS:
            self._told, self._told_at = tally, batch.now
            replies[0].append(Mail(tally=tally).message())
        return replies

    def _policy_for(self, tally: Tally | None) -> list[Message]:
        policy = self._shard.policy
        if tally is None or tally.policy >= policy.number:
            return []
        if self._packed_policy[0] != policy.number:
            self._packed_policy = policy.number, policy_messages(policy)
        return self._packed_policy[1]
