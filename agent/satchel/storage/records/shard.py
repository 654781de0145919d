"""One shard's whole state."""

from msgspec import Struct, field

from satchel.storage.records.forgetting import StoredForgotten
from satchel.storage.records.ledger import StoredControl, StoredLedger, StoredOverruns, StoredPace
from satchel.storage.records.policy import StoredPolicy
from satchel.storage.records.rollout import StoredGroupCounts, StoredSplit
from satchel.storage.records.rounds import StoredJoin
from satchel.storage.records.subjects import StoredDirectory
from satchel.storage.v1.shard import StoredDuals


class StoredTraffic(Struct):
    counts: list[int]
    last_bin: int
    noted_at: float | None
    recent_rounds: float
    recent_seconds: float
    level_rounds: float
    level_seconds: float
    burst_at: float
    burst_rounds: int
    usual_burst: float
    silence: float
    usual_silence: float


class StoredBudgetState(Struct):
    paused: bool
    grant_serial: int
    pace: StoredPace | None
    traffic: StoredTraffic
    overruns: StoredOverruns
    postponed: StoredControl
    split: StoredSplit = field(default_factory=StoredSplit)


class StoredHeadroom(Struct):
    rounds: float
    amounts: dict[str, float]
    kept_back: dict[str, float] = {}
    turnover: dict[str, float] = {}


class StoredPacer(Struct):
    resources: list[str]
    duals: StoredDuals
    burn: list[float]
    used: list[float]
    hold_rounds: float
    due_at: int
    stale_at: float
    last_rounds: dict[str, float]
    headroom: StoredHeadroom
    renewed_at: int
    released_holds: int
    held_rounds: int
    plans: dict[str, tuple[float, float]] = {}
    rolling_ahead: dict[str, float] = {}
    clump: float = 0.0
    watched: float = 0.0


class StoredCalibration(Struct):
    next_round: int = 0
    sums: dict[str, tuple[float, float, float]] = {}


class StoredThrift(Struct):
    held_back: dict[str, float] = {}
    cheapest: float = 0.0
    keys: dict[str, tuple[str, float]] = {}


class StoredDecisionCounts(Struct):
    repeated_contexts: int
    idle: int
    exploring: int
    masked: dict[str, int]
    crowded: int
    groups: StoredGroupCounts | None = None
    split: dict[str, float] = {}
    calibration: StoredCalibration = field(default_factory=StoredCalibration)
    thrift: StoredThrift = field(default_factory=StoredThrift)


class StoredShard(Struct):
    campaign: str
    seed: int
    number: int
    shards: int
    now: float
    counts: StoredDecisionCounts
    budget: StoredBudgetState
    policy: StoredPolicy
    pacer: StoredPacer
    ledger: StoredLedger
    join: StoredJoin
    directory: StoredDirectory = field(default_factory=StoredDirectory)
    forgotten: StoredForgotten = field(default_factory=StoredForgotten)
