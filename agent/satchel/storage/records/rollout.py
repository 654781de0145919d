"""A rollout's share, groups and sums. All of these came with version 3."""

from msgspec import Struct

StoredSums = dict[str, dict[int, float]]


class StoredParts(Struct, array_like=True):
    start: float
    satchel: float
    baseline: float


class StoredSplit(Struct):
    share: float | None = None
    parts: dict[str, StoredParts] = {}


class StoredPlacement(Struct, array_like=True, gc=False):
    group: str
    cell: int
    share: float
    trial: int
    cohort: int
    suggested: str | None


class StoredGroupCounts(Struct):
    rounds: dict[str, int]
    suggested: dict[str, int]
    without_subject: float
    without_baseline: float
    suggested_cost: dict[str, float]
    refused: dict[str, int] = {}


class StoredTally(Struct):
    sums: StoredSums
    rounds: list[int]
    squared_weights: list[float]
    rationed: int


class StoredCohort(Struct):
    share: float
    since: float
    open: int
    sums: StoredSums
    ends_fairly: bool


class StoredBaselineTotals(Struct):
    closed: int
    acted: int
    unrated: int
    cancelled: int
    reward: float
    sums: dict[str, float]


class StoredTrial(Struct):
    number: int
    went_back: str
    has_ended: bool
    first_cohort: int
    next_cohort: int
    cohorts: dict[int, StoredCohort]
    waiting: StoredTally
    last_counted: int
    counted: StoredTally
    baseline: StoredBaselineTotals


class StoredRolloutReport(Struct):
    trial: int
    tally: StoredTally
    counts: StoredGroupCounts
    waiting: int = 0
