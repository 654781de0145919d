"""One batch's facts, and the one order in which a shard takes them: live, and again after a restart."""

from collections.abc import Sequence

import msgspec

from satchel.contract.campaign import Campaign
from satchel.contract.edits import edited
from satchel.core.grant import Grant
from satchel.core.intake import Report, Request
from satchel.core.mandate import Order
from satchel.core.pacer import Pace
from satchel.core.rounds import Choice
from satchel.core.shard import Counts, Shard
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
    campaign: str | None = None  # JSON, where it has been edited
    orders: list[Order] = []
    grant: Grant | None = None
    # What the bank heard and did, on shard 0:
    tallies: list[Tally] = []
    grants: dict[int, Grant] = {}
    # What came of its contexts:
    choices: list[Choice] = []
    context_times: list[float | None] = []  # with the records' timestamps filled in, for replay
    pace: Pace | None = None
    counts: Counts | None = None

    def run(self, shard: Shard, requests: Sequence[Request]) -> None:
        """Apply the opened batch for the first time, and note what was decided."""
        self._settle(shard)
        self.choices = shard.decide(requests)
        times = {request.id: request.time for request in reversed(requests)}
        self.context_times = [times[choice.id] for choice in self.choices]
        self.pace, self.counts = shard.pace, shard.counts
        shard.join.orphan_outcomes(self.contexts_watermark)

    def redo(self, shard: Shard) -> None:
        """Apply it from the journal, once opened. Its records were written when it first ran."""
        self._settle(shard)
        shard.redo(self.choices)
        shard.pace, shard.counts = self.pace or shard.pace, self.counts or shard.counts
        shard.join.orphan_outcomes(self.contexts_watermark)
        shard.join.drain()

    def open(self, shard: Shard) -> None:
        """The time and the operator's word, which the bank must know before it makes this batch's grants."""
        shard.advance(self.now)
        if self.campaign is not None:
            shard.edit(edited(shard.campaign, Campaign.model_validate_json(self.campaign)))  # which lets no new code in
        for order in self.orders:
            shard.obey(order)

    def _settle(self, shard: Shard) -> None:
        """Outcomes come before the windows that they might still make, and free holds for the decisions."""
        if self.policy is not None:
            shard.adopt(self.policy)
        if self.grant is not None:
            shard.accept(self.grant)
        shard.join.observe(self.reports, shard.now)
        shard.join.close_windows(self.outcomes_watermark)
