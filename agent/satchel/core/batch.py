"""One batch's facts, and the steps in which a shard takes them, both live and again after a restart.

The service writes each batch to the journal in the same transaction as its decisions. After a crash, recovery restores
the last checkpoint and calls `begin` and `redo` for each batch since.
"""

from collections.abc import Sequence

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.edits import edited
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.grant import Grant
from satchel.core.deciding.table import DecisionCounts
from satchel.core.events.parsed import ParsedContext, ParsedOutcome
from satchel.core.pacing.pacer import PacerState
from satchel.core.rounds import DecisionRecord
from satchel.core.shard import Shard
from satchel.core.sharding.report import ShardReport
from satchel.core.step import Effects, KeyedPrices, Recorded, Step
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
    routes: dict[str, int] = {}  # for this shard's directory
    earlier_watermark: float = 0.0  # of the outcomes. Idle batches move it, and are not in the journal

    def begin(self, shard: Shard) -> None:
        """Apply an edit, the time and control events. The bank must see these before it makes this batch's grants."""
        if self.earlier_watermark > shard.join.watermark:
            shard.apply(Step(outcomes_watermark=self.earlier_watermark))
        # `edited` refuses a change of the code that a campaign names, so a journal cannot bring any in.
        edit = edited(shard.campaign, Campaign.model_validate_json(self.campaign)) if self.campaign else None
        shard.apply(Step(edit=edit, now=self.now, controls=self.controls))

    def run(self, shard: Shard, contexts: Sequence[ParsedContext]) -> Effects:
        """After `begin`, apply the batch for the first time, and note what was decided."""
        effects = shard.apply(self._step(contexts, None))
        times = {context.id: context.time for context in reversed(contexts)}
        self.decisions = list(effects.decisions)
        self.context_times = [times[decision.id] for decision in self.decisions]
        self.pacer, self.counts, self.prices = shard.pacer, shard.counts, shard.keyed_prices()
        return effects

    def redo(self, shard: Shard) -> None:
        """After `begin`, apply the batch from the journal. Its output records were written when it first ran."""
        shard.apply(self._step(None, Recorded(self.decisions, self.prices, self.pacer, self.counts)))

    def _step(self, contexts: Sequence[ParsedContext] | None, recorded: Recorded | None) -> Step:
        return Step(
            policy=self.policy,
            grants=self.received,
            outcomes=self.outcomes,
            routes=self.routes,
            outcomes_watermark=self.outcomes_watermark,
            contexts=contexts,
            recorded=recorded,
            contexts_watermark=self.contexts_watermark,
        )
