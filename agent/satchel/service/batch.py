"""One batch's facts, and the one order in which a shard takes them: live, and again after a restart."""

from collections.abc import Sequence

import msgspec

from satchel.core.grant import Grant
from satchel.core.intake import Report, Request
from satchel.core.pacer import Pace
from satchel.core.rounds import Choice
from satchel.core.shard import Shard
from satchel.core.tally import Tally
from satchel.learning.policy import Policy

Positions = dict[str, int]  # by a topic's role: the next offset to read


class Batch(msgspec.Struct, tag="batch"):
    shard: int
    positions: Positions
    now: float
    # Everything sent to the topic before this time has been read.
    contexts_watermark: float
    outcomes_watermark: float
    reports: list[Report]
    policy: Policy | None = None
    grant: Grant | None = None
    # What the bank heard and did, on shard 0:
    tallies: list[Tally] = []
    grants: dict[int, Grant] = {}
    # What came of its contexts:
    choices: list[Choice] = []
    context_times: list[float | None] = []  # with the records' timestamps filled in, for replay
    pace: Pace | None = None
    repeated_contexts: int = 0

    def run(self, shard: Shard, requests: Sequence[Request]) -> None:
        """Apply the batch for the first time, and note what was decided."""
        self._settle(shard)
        self.choices = shard.decide(requests)
        times = {request.id: request.time for request in reversed(requests)}
        self.context_times = [times[choice.id] for choice in self.choices]
        self.pace, self.repeated_contexts = shard.pace, shard.repeated_contexts
        shard.join.orphan_outcomes(self.contexts_watermark)

    def redo(self, shard: Shard) -> None:
        """Apply it from the journal. Its records were written when it first ran."""
        self._settle(shard)
        shard.redo(self.choices)
        shard.pace, shard.repeated_contexts = self.pace or shard.pace, self.repeated_contexts
        shard.join.orphan_outcomes(self.contexts_watermark)
        shard.join.drain()

    def _settle(self, shard: Shard) -> None:
        """Outcomes come before the windows that they might still make, and free holds for the decisions."""
        shard.advance(max(self.now, self.outcomes_watermark))  # the clock may just have been set back
        if self.policy is not None:
            shard.adopt(self.policy)
        if self.grant is not None:
            shard.accept(self.grant)
        shard.join.observe(self.reports, shard.now)
        shard.join.close_windows(self.outcomes_watermark)
