"""Decisions and outcomes, and the join between them. Terms and scopes are indices into the item's tables of them."""

from typing import Any, Literal

from msgspec import Struct, field

from satchel.storage.records.ledger import Units
from satchel.storage.records.rollout import StoredPlacement, StoredTrial
from satchel.storage.records.subjects import StoredEpisodeRef, StoredEpisodes, StoredSeenOutcomes


class StoredCosts(Struct, omit_defaults=True, gc=False):
    cost: dict[str, float] = {}
    max_cost: dict[str, float] = {}


class StoredTerms(Struct, array_like=True, gc=False):
    cost: dict[str, float]
    max_cost: dict[str, float]
    margin: dict[str, float]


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
    terms: int
    keys: tuple[str, ...]
    forecast: dict[str, float] | None
    names: tuple[str, ...] | None = None
    choice: str | None = None
    is_trimmed: bool = False
    placement: StoredPlacement | None = None
    explanation: bytes | None = None
    subject: str = ""
    episode: StoredEpisodeRef | None = None


class StoredRecordSource(Struct, array_like=True, omit_defaults=True, gc=False):
    partition: int
    offset: int
    value: bytes | None
    topic: str = ""
    name: str = ""
    is_cut: bool = False


class StoredOutcome(Struct, omit_defaults=True, gc=False):
    id: str
    reward: float | None = None
    cost: dict[str, float] | None = None
    outcome_id: str | None = None
    final: bool | Literal["reward", "cost"] = False
    values: dict[str, float] | None = None
    source: StoredRecordSource | None = None
    cancelled: bool = False
    partial: bool = False
    replaces: bool = False
    subject: str | None = None
    episode: str | None = None
    time: float | None = None


class StoredOpenRound(Struct, array_like=True, gc=False):
    decision: StoredDecision
    turn: int
    scope: int
    opened_at: float
    reward: float | None
    reported: dict[str, Units] | None
    dedupe_keys: tuple[Any, ...]
    reward_closed: bool
    cost_closed: bool
    has_outcomes: bool
    values: dict[str, float] | None
    unfinished: tuple[str, ...] = ()
    episode_reward: float = 0.0


class StoredReceipt(Struct, array_like=True, omit_defaults=True, gc=False):
    action: int
    propensity: float
    policy: int
    time: float
    dedupe_keys: tuple[Any, ...]
    reported: tuple[str, ...]
    terms: int
    scope: int
    keys: tuple[str, ...]
    choice: str | None = None
    placement: StoredPlacement | None = None
    unfinished: tuple[str, ...] | None = None
    billed: tuple[int | str, ...] = ()  # the units of each of `reported`, as text where 64 bits are too few
    number: int = -1
    reason: str = "policy"
    subject: str = ""
    episode: StoredEpisodeRef | None = None
    is_cancelled: bool = False
    revisable_until: float = 0.0
    is_rated: bool = False
    reward: float | None = None
    values: dict[str, float] | None = None
    episode_reward: float = 0.0


class StoredWaiting(Struct, array_like=True, gc=False):
    since: float
    outcomes: list[StoredOutcome]


class StoredStreaks(Struct):
    declined: float = 0.0
    masked: float = 0.0
    rewarded_at: float = -1.0
    silent: int = 0
    late: int = 0
    rewards: int = 0
    unrewarded: int = 0
    offered: int = 0
    closed: int = 0
    offered_since: float = 0.0
    first_at: float | None = None
    last_at: float = 0.0
    longest_gap: float = 0.0
    late_by_action: dict[int, tuple[int, float]] = {}
    on_none: int = 0
    on_none_at: float = 0.0
    keyless: dict[str, int] = {}


class StoredJoinTotals(Struct):
    decisions: list[int]
    closed_sums: dict[str, float]
    rounds: int
    released_holds: int
    held_rounds: int
    earned: float
    closed_reward: float
    outcomes: int
    repeated_outcomes: int
    late_rewards: int
    late_costs: int
    orphans: int
    expired_windows: int
    cancelled: int
    streaks: StoredStreaks = field(default_factory=StoredStreaks)
    unrated: int = 0
    dropped_contexts: int = 0
    declared: dict[str, int] = {}
    unattributed: int = 0
    revised: int = 0
    corrected: dict[str, int] = {}


class StoredGeneration(Struct):
    first_round: int
    since: float
    billed: dict[int, float]
    closed: dict[int, float]
    holds: float
    squared_holds: float
    squared_bills: float
    bills_by_holds: float


class StoredBillDelays(Struct):
    generations: list[StoredGeneration]


class StoredReview(Struct):
    window: float
    first_round: int
    delays: dict[int, dict[str, StoredBillDelays]]
    events_to_review: int
    reviewed_at: float


class StoredJoin(Struct):
    totals: StoredJoinTotals
    terms: list[StoredTerms]
    open: list[StoredOpenRound]
    newer_receipts: dict[str, StoredReceipt]
    older_receipts: dict[str, StoredReceipt]
    waiting: dict[str, StoredWaiting]
    review: StoredReview | None
    trial: StoredTrial | None = None
    parked: list[StoredOpenRound] = []
    episodes: StoredEpisodes | None = None
    seen: StoredSeenOutcomes | None = None
    watermark: float = 0.0
    older_revisable_until: float = 0.0
