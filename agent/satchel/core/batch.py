"""One batch's facts, and the one order in which a shard takes them, both live and again after a restart.

The service writes each batch to the journal in the same transaction as its decisions. After a crash, recovery restores
the last checkpoint and calls `begin` and `redo` for each batch since.
"""

from collections.abc import Sequence

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.edits import edited
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.grant import Grant
from satchel.core.deciding.chooser import DecisionCounts
from satchel.core.events.parsed import ParsedContext, ParsedOutcome
from satchel.core.pacing.pacer import PacerState
from satchel.core.rounds import DecisionRecord
from satchel.core.shard import KeyedPrices, Shard
from satchel.core.sharding.report import ShardReport
from satchel.learning.policy import Policy

Positions = dict[str, int]  # by a topic's role: the next offset to read


class Batch(msgspec.Struct):
    shard: int
    positions: Positions
    now: float
    # Everything sent to the topic before this time has been read.
    contexts_watermark: float
    outcomes_watermark: float
    outcomes: list[ParsedOutcome]
    policy: Policy | None = None  # where a new one takes over
    campaign: str | None = None  # as JSON, where it has been edited
    controls: list[ParsedControl] = []
    received: list[Grant] = []  # by this shard
    # On shard 0, what the bank received and made:
    reports: list[ShardReport] = []
    grants: dict[int, Grant] = {}
    # What came of the batch's contexts:
    decisions: list[DecisionRecord] = []
    context_times: list[float | None] = []  # with the records' timestamps filled in, for replay
    pacer: PacerState | None = None
    counts: DecisionCounts | None = None
    prices: KeyedPrices = []
    build: str = ""  # names the code that decided; empty if it is not known

    def begin(self, shard: Shard) -> None:
        """Apply an edit, the time and control events. The bank must see these before it makes this batch's grants."""
        if self.campaign is not None:  # first, as a worker applies it when it starts
            # `edited` refuses a change of the code that a campaign names, so a journal cannot bring any in.
            shard.edit(edited(shard.campaign, Campaign.model_validate_json(self.campaign)))
        shard.advance(self.now)
        for control in self.controls:
            shard.apply_control(control)

    def run(self, shard: Shard, contexts: Sequence[ParsedContext]) -> None:
        """After `begin`, apply the batch for the first time, and note what was decided."""
        self._before_deciding(shard)
        self.decisions = shard.decide(contexts)
        times = {context.id: context.time for context in reversed(contexts)}
        self.context_times = [times[decision.id] for decision in self.decisions]
        self.pacer, self.counts, self.prices = shard.pacer, shard.counts, shard.keyed_prices()
        shard.join.orphan_outcomes(self.contexts_watermark)

    def redo(self, shard: Shard) -> None:
        """After `begin`, apply the batch from the journal. Its output records were written when it first ran."""
        self._before_deciding(shard)
        shard.redo(self.decisions, self.prices)
        shard.pacer, shard.counts = self.pacer or shard.pacer, self.counts or shard.counts
        shard.join.orphan_outcomes(self.contexts_watermark)
        shard.join.drain()

    def _before_deciding(self, shard: Shard) -> None:
        """Outcomes are joined before windows close, so that none is late for nothing. Both free holds for decisions."""
        if self.policy is not None:
            shard.adopt(self.policy)
        for grant in self.received:
            shard.accept(grant)
        shard.join.observe(self.outcomes, shard.now)
        shard.join.close_windows(self.outcomes_watermark)
        shard.join.review_holds(self.outcomes_watermark)
