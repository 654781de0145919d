"""Decisions and outcomes, and the join between them."""

from typing import Any, Literal

from msgspec import Struct


class StoredDecision(Struct, array_like=True, gc=False):
    id: str
    number: int
    action: int
    propensity: float
    probabilities: bytes
    policy: int
    reason: str
    time: float
    context: bytes


class StoredRecordSource(Struct, array_like=True, gc=False):
    partition: int
    offset: int
    value: bytes | None


class StoredOutcome(Struct, omit_defaults=True, gc=False):
    id: str
    reward: float | None = None
    cost: dict[str, float] | None = None
    outcome_id: str | None = None
    final: bool | Literal["reward", "cost"] = False
    values: dict[str, float] | None = None
    source: StoredRecordSource | None = None


class StoredOpenRound(Struct, array_like=True, gc=False):
    choice: StoredDecision
    turn: int
    reward: float | None
    reported: dict[str, int] | None
    marks: tuple[Any, ...]
    reward_closed: bool
    cost_closed: bool
    has_outcomes: bool
    values: dict[str, float] | None


class StoredReceipt(Struct, array_like=True, gc=False):
    action: int
    propensity: float
    policy: int
    time: float
    marks: tuple[Any, ...]
    reported: tuple[str, ...]


class StoredReceipts(Struct):
    capacity: int
    newer: dict[str, StoredReceipt]
    older: dict[str, StoredReceipt]


class StoredWaiting(Struct, array_like=True, gc=False):
    since: float
    reports: list[StoredOutcome]


class StoredJoinTotals(Struct):
    turns: list[int]
    closed_sums: dict[str, float]
    rounds: int
    released: int
    held_rounds: int
    earned: float
    closed_reward: float
    outcomes: int
    repeated_outcomes: int
    late_rewards: int
    late_costs: int
    orphans: int
    expired_windows: int


class StoredCohort(Struct, array_like=True):
    rounds: dict[int, int]
    costs: dict[int, float]
    billed: dict[int, float]


class StoredCostDelays(Struct):
    window: float
    cohorts: dict[int, StoredCohort]
    delays: list[float]
    watermark: float


class StoredJoin(Struct):
    totals: StoredJoinTotals
    open: list[StoredOpenRound]
    reported: dict[str, dict[str, str]]
    receipts: StoredReceipts
    waiting: dict[str, StoredWaiting]
    timing: StoredCostDelays | None
