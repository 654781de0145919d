"""What goes into a shard, and what comes out. `Shard.apply` takes a step's parts in the order of its fields."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.forgetting import Forgotten
from satchel.core.budget.accounts import Cap
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.grant import Grant
from satchel.core.deciding.table import DecisionCounts
from satchel.core.events.parsed import ParsedContext, ParsedOutcome
from satchel.core.pacing.keyed_price import KeyedPrice
from satchel.core.pacing.pacer import PacerState
from satchel.core.rounds import Amendment, ClosedRound, DecisionRecord
from satchel.learning.policy import Policy

KeyedPrices = list[tuple[Cap, dict[str, KeyedPrice]]]  # on each cap's current page, by key


class Recorded(NamedTuple):
    """What came of a step's contexts when it first ran. It is booked again without asking the policy."""

    decisions: Sequence[DecisionRecord]
    prices: KeyedPrices
    pacer: PacerState | None
    counts: DecisionCounts | None


class Step(msgspec.Struct, kw_only=True, gc=False):
    """Outcomes are joined before windows close, so that none is late for nothing. Both free holds for decisions."""

    edit: Campaign | None = None  # from `edits.edited`
    now: float | None = None  # it is earlier than the shard's only when a clock that had jumped is put right
    controls: Sequence[ParsedControl] = ()
    policy: Policy | None = None
    grants: Sequence[Grant] = ()
    outcomes: Sequence[ParsedOutcome] | None = None
    routes: Mapping[str, int] | None = None  # by address: the shards that rounds have gone to
    outcomes_watermark: float | None = None  # every outcome that was sent before this time has come
    contexts: Sequence[ParsedContext] | None = None
    known: Set[str] | None = None  # those of their ids that were decided before, if the caller has looked them up
    recorded: Recorded | None = None  # in place of the contexts
    contexts_watermark: float | None = None


class Effects(msgspec.Struct, gc=False):
    decisions: Sequence[DecisionRecord]
    closed: list[ClosedRound]
    orphans: list[ParsedOutcome]  # outcomes whose context never came
    amendments: Sequence[Amendment] = ()  # to rounds that closed in this step or before
    released: Sequence[tuple[int, ParsedOutcome]] = ()  # outcomes that had waited for a round that another shard has
    forgotten: Forgotten | None = None  # where this step has forgotten any: only those
