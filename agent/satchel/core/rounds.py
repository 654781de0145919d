"""What is kept of a round: its decision, then the open round, and after it closes only a receipt."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import msgspec

from satchel.core.budget.ledger import Keys, Scope
from satchel.core.budget.terms import Terms
from satchel.core.decision import Decision

DedupeKey = Any  # str, bytes or int, which msgspec does not take as a union
Bills = tuple[Any, ...]  # each resource that has had a report, followed by its units. A dict is three times as large
ClosedBy = Literal["final", "window", "decision", "cancelled"]


def add_amounts(sums: dict[str, float], more: Mapping[str, float]) -> dict[str, float]:
    for name, number in more.items():
        sums[name] = sums.get(name, 0.0) + number
    return sums


class EpisodeRef(msgspec.Struct, array_like=True, gc=False):
    """The episode that a round belongs to."""

    key: str
    first: str  # the id of its first round
    number: int  # and that round's number


class EpisodeSums(msgspec.Struct, gc=False):
    rounds: int = 0
    reward: float | None = None  # None while it is unknown for all of them
    cost: dict[str, float] = {}
    values: dict[str, float] = {}

    def add(self, more: "EpisodeSums") -> None:
        self.rounds += more.rounds
        if more.reward is not None:
            self.reward = (self.reward or 0.0) + more.reward
        add_amounts(self.cost, more.cost)
        add_amounts(self.values, more.values)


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
    subject: str = ""
    episode: EpisodeRef | None = None

    @property
    def is_later_turn(self) -> bool:
        return self.episode is not None and self.episode.number != self.number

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
    turn: int  # counts the shard's decisions for this action, without the later turns of episodes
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
    episode_reward: float = 0.0  # on an episode's first round: the part of `reward` that was sent for the episode


class ClosedRound(msgspec.Struct, gc=False):
    """A round on its way to the history and the learner."""

    decision: DecisionRecord
    turn: int
    reward: float | None  # None where it is unknown
    cost: dict[str, float]
    values: dict[str, float] | None
    closed_by: ClosedBy
    scope: Scope
    whole: EpisodeSums | None = None  # on an episode's first round


class Receipt(msgspec.Struct, array_like=True, gc=False):
    """Enough of a closed round to recognise a repeat, to charge a late cost and to revise its reward."""

    action: int
    propensity: float
    policy: int
    time: float
    dedupe_keys: tuple[DedupeKey, ...]
    reported: Bills
    terms: Terms
    scope: Scope
    keys: Keys
    choice: str | None = None
    placement: Placement | None = None
    number: int = -1  # unknown for a round that an earlier release closed, as are the units of its bills
    reason: str = "policy"
    subject: str = ""
    episode: EpisodeRef | None = None
    unfinished: tuple[str, ...] = ()  # as in `OpenRound`
    is_cancelled: bool = False
    # The rest is kept only under revise_within.
    revisable_until: float = 0.0
    is_rated: bool = False  # or else `reward` is the default
    reward: float | None = None
    values: dict[str, float] | None = None
    episode_reward: float = 0.0


class Amendment(msgspec.Struct, gc=False):
    """A change to a closed round, on its way to the history and the learner. The amounts are differences."""

    id: str
    receipt: Receipt
    time: float
    reward: float | None  # None where the outcome left the reward alone
    cost: dict[str, float]
    values: dict[str, float]
    choice_round: int | None  # the number of the round whose example it changes: its own, or its episode's first


class Receipts(msgspec.Struct, gc=False):
    """The latest closed rounds by id: at least `capacity`, and never twice as many."""

    capacity: int
    newer: dict[str, Receipt] = {}
    older: dict[str, Receipt] = {}
    on_drop: Callable[[Mapping[str, Receipt]], None] | None = None

    def __len__(self) -> int:
        return len(self.newer) + len(self.older)

    def add(self, round_id: str, receipt: Receipt) -> None:
        self.newer[round_id] = receipt
        if len(self.newer) >= self.capacity:
            self.drop_older()

    def drop_older(self) -> None:
        if self.on_drop:
            self.on_drop(self.older)
        self.newer, self.older = {}, self.newer

    def get(self, round_id: str) -> Receipt | None:
        return self.newer.get(round_id) or self.older.get(round_id)
