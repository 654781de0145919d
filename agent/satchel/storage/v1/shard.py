"""One shard's whole state."""

from msgspec import Struct

from satchel.storage.v1.policy import StoredPolicy
from satchel.storage.v1.rounds import StoredJoin


class StoredLedger(Struct):
    start: float
    limit: dict[str, str]
    spent: dict[str, str]
    reserved: dict[str, str]
    overruns: dict[str, int]
    unreported: list[int]


class StoredGrant(Struct):
    serial: int
    whole: dict[str, float]
    paused: bool
    period: float
    limit: dict[str, str]
    budgets: list[float]
    horizon: float | None
    last_round: int | None


class StoredLogSums(Struct, array_like=True):
    logs: float
    squares: float


class StoredCountdown(Struct):
    end: float
    usual: float
    lead: float
    came: int
    own: StoredLogSums
    clocks: StoredLogSums


class StoredTraffic(Struct):
    usual: list[float]
    days: int
    today: list[int]
    began_at: float
    noted_at: float
    came: float
    expected: float
    countdown: StoredCountdown


class StoredBudgetState(Struct):
    budgets: dict[str, float]
    paused: bool
    serial: int
    grant: StoredGrant | None
    period_end: float
    first_round: int
    traffic: StoredTraffic


class StoredDuals(Struct):
    prices: list[float]
    hold_prices: list[float]
    gains: list[float]
    pressures: list[float]
    touches: list[list[float]]
    mix: list[float]


class StoredPacer(Struct):
    steering: StoredDuals
    burn: list[float]
    delay: float
    due_at: int
    renewed_at: int
    used: list[float]
    released: int
    held_rounds: int
    room: dict[str, dict[str, float]]
    stale_at: float
    progress: float
    foreseen: list[list[float]]


class StoredDecisionCounts(Struct):
    repeated_contexts: int
    idle: int
    exploring: int


class StoredShard(Struct):
    campaign: str
    seed: int
    number: int
    shards: int
    now: float
    counts: StoredDecisionCounts
    mandate: StoredBudgetState
    policy: StoredPolicy
    pace: StoredPacer
    books: list[StoredLedger]
    join: StoredJoin
