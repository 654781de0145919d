"""A learner, with its training set."""

from enum import StrEnum

from msgspec import Struct

from satchel.storage.v1.policy import Array, StoredHead, StoredInputs, StoredPolicy


class StoredExample(Struct, array_like=True, gc=False):
    shard: int
    action: int
    number: int
    turn: int
    propensity: float
    context: bytes
    reward: float
    cost: dict[str, float]
    values: dict[str, float] | None
    time: float


class StoredQueue(Struct):
    frontier: int
    held: list[StoredExample]


class StoredTrainingSet(Struct):
    by_action: list[list[StoredExample]]
    most_in_order: int
    in_order: list[StoredExample]
    from_start: bool
    queues: dict[int, dict[int, StoredQueue]]
    arrivals: list[StoredExample]
    recent: list[bytes]
    rounds: int
    acted: int
    imported: int
    unseen: list[StoredExample]
    since: dict[int, int]
    changed_at: int


class StoredModelFamily(StrEnum):
    LINEAR = "linear"
    KERNEL = "kernel"
    SOFTMAX = "rival"


class StoredVariances(Struct):
    own: Array
    shared: Array


class StoredHyperparameters(Struct):
    variances: StoredVariances
    relevance: dict[str, float]
    dispersion: Array


class StoredFamilyState(Struct):
    experience: StoredHyperparameters | None
    head: StoredHead | None
    deficit: float


class StoredModelSelection(Struct):
    actions: list[int]
    entries: dict[StoredModelFamily, StoredFamilyState]
    leader: StoredModelFamily | None
    tree_rest: int


class StoredPreviousFit(Struct):
    inputs: StoredInputs | None
    contests: dict[int, StoredModelSelection]


class StoredLearner(Struct):
    training: StoredTrainingSet
    solved_at: int
    solved_acted: int
    checked_at: int
    changes: int
    last: StoredPolicy | None
    groundwork: StoredPreviousFit
    marks: list[tuple[float, int]]
