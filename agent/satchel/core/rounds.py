"""What is kept of a round: its decision, then the open round, and after it closes only a receipt."""

from collections.abc import Iterable
from typing import Any, Literal

import msgspec

from satchel.core.budget.ledger import Keys, Scope
from satchel.core.budget.terms import Terms
from satchel.core.decision import Decision

DedupeKey = Any  # str, bytes or int, which msgspec does not take as a union
ClosedBy = Literal["final", "window", "decision", "cancelled"]


class Placement(msgspec.Struct, array_like=True, gc=False):
    """Where a round stands in a rollout."""

    group: str
    cell: int  # in a `Tally`
    share: float
    trial: int
    cohort: int  # -1 if the lift does not count it
    suggested: str | None = None


class DecisionRecord(msgspec.Struct, array_like=True, gc=False):
    """The facts of one decision. The journal holds these, so that recovery never asks a model."""

    id: str
    number: int  # counts the shard's decisions
    action: int  # its index in the campaign; none comes after the last action
    propensity: float
    probabilities: bytes  # little-endian doubles, one for each action and then none
    policy: int
    reason: str
    time: float
    context: bytes  # JSON
    terms: Terms
    keys: Keys
    forecast: dict[str, float] | None = None  # under expected holds: the policy's, for each resource that is held
    # Open actions share one index, so a round has their ids: its candidates' and none, and the one that it took.
    names: tuple[str, ...] | None = None
    choice: str | None = None
    is_trimmed: bool = False  # see `OpenContexts`
    placement: Placement | None = None
    explanation: bytes | None = None  # JSON

    def decision(self, names: tuple[str, ...]) -> Decision:
        return decisions_of((self,), names)[0]


def decisions_of(records: Iterable[DecisionRecord], names: tuple[str, ...]) -> list[Decision]:
    return [
        Decision(
            r.id, r.choice or names[r.action], r.propensity, r.policy, r.reason, r.time, r.names or names,
            r.probabilities, r.placement.group if r.placement else None,
            r.placement.suggested if r.placement else None, r.explanation,
        )
        for r in records
    ]  # fmt: skip


class OpenRound(msgspec.Struct, array_like=True, gc=False):
    """A decision, and the sum of its outcomes so far."""

    decision: DecisionRecord
    turn: int  # counts the shard's decisions for this action
    scope: Scope
    opened_at: float  # the decision's time, unless a clock that had jumped ahead was put right since
    reward: float | None = None
    reported: dict[str, int] | None = None  # units by resource; None until a cost is reported
    dedupe_keys: tuple[DedupeKey, ...] = ()  # the latest first
    reward_closed: bool = False
    cost_closed: bool = False
    has_outcomes: bool = False
    values: dict[str, float] | None = None
    unfinished: tuple[str, ...] = ()  # the resources whose latest report was partial


class ClosedRound(msgspec.Struct, gc=False):
    """A round on its way to the history and the learner."""

    decision: DecisionRecord
    turn: int
    reward: float | None  # None where it is unknown
    cost: dict[str, float]
    values: dict[str, float] | None
    closed_by: ClosedBy
    scope: Scope


class Receipt(msgspec.Struct, array_like=True, gc=False):
    """Enough of a closed round to recognise a repeat and to charge a late cost."""

    action: int
    propensity: float
    policy: int
    time: float
    dedupe_keys: tuple[DedupeKey, ...]
    reported: tuple[str, ...]  # the resources that have had a report, so that a later one adds to it
    terms: Terms
    scope: Scope
    keys: Keys
    choice: str | None = None
    placement: Placement | None = None
    unfinished: dict[str, int] | None = None  # by resource that has had only partial reports: their units


class Receipts(msgspec.Struct, gc=False):
    """The latest closed rounds by id: at least `capacity`, and never twice as many."""

    capacity: int
    newer: dict[str, Receipt] = {}
    older: dict[str, Receipt] = {}

    def __len__(self) -> int:
        return len(self.newer) + len(self.older)

    def add(self, round_id: str, receipt: Receipt) -> None:
        self.newer[round_id] = receipt
        if len(self.newer) >= self.capacity:
            self.newer, self.older = {}, self.newer

    def get(self, round_id: str) -> Receipt | None:
        return self.newer.get(round_id) or self.older.get(round_id)
