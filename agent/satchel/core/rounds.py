"""What is kept of a round while it is open, and after it has closed."""

from collections.abc import Iterable
from typing import Any, Literal

import msgspec

from satchel.core.decision import Decision
from satchel.learning.training import Example

# What tells a repeated outcome: its outcome_id, or for a final one that has none, its bytes or their checksum.
Mark = Any  # str, bytes or int, which msgspec does not take as a union
ClosedBy = Literal["final", "window", "decision"]


class Choice(msgspec.Struct, array_like=True, gc=False):
    """The facts of one decision. The journal records these, so that recovery never asks the model."""

    id: str
    number: int
    action: int
    propensity: float
    probabilities: bytes  # little-endian doubles, one for each action and then none
    policy: int
    reason: str
    time: float
    context: bytes

    def decision(self, names: tuple[str, ...]) -> Decision:
        return decisions_of((self,), names)[0]


def decisions_of(choices: Iterable[Choice], names: tuple[str, ...]) -> list[Decision]:
    return [
        Decision(c.id, names[c.action], c.propensity, c.policy, c.reason, c.time, names, c.probabilities)
        for c in choices
    ]


class Round(msgspec.Struct, array_like=True, gc=False):
    choice: Choice
    turn: int
    reward: float | None = None
    reported: dict[str, int] | None = None  # units by resource
    marks: tuple[Mark, ...] = ()
    reward_closed: bool = False
    cost_closed: bool = False
    has_outcomes: bool = False
    values: dict[str, float] | None = None


class ClosedRound(msgspec.Struct, gc=False):
    choice: Choice
    turn: int
    reward: float
    cost: dict[str, float]
    values: dict[str, float] | None
    closed_by: ClosedBy


def examples_of(closed: Iterable[ClosedRound], shard: int) -> list[Example]:
    return [
        Example(
            shard, c.action, c.number, done.turn, c.propensity, c.context, done.reward, done.cost, done.values, c.time
        )
        for done in closed
        for c in (done.choice,)
    ]


class Receipt(msgspec.Struct, array_like=True, gc=False):
    """Enough of a closed round to tell a repeat and to charge a late cost."""

    action: int
    propensity: float
    policy: int
    time: float
    marks: tuple[Mark, ...]
    reported: tuple[str, ...]  # the resources, where a first report would replace an assumed amount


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
