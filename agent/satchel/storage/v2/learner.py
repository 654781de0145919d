"""A learner, with its training set."""

from msgspec import Struct

from satchel.storage.v1.learner import StoredPreviousFit
from satchel.storage.v2.policy import StoredPolicy
from satchel.storage.v2.rounds import StoredCosts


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
    declared: StoredCosts | None
    is_cancelled: bool


class StoredQueue(Struct):
    frontier: int
    held: list[StoredExample]


class StoredTrainingSet(Struct):
    by_action: list[list[StoredExample]]
    max_in_order: int
    in_order: list[StoredExample]
    from_start: bool
    queues: dict[int, dict[int, StoredQueue]]
    arrivals: list[StoredExample]
    recent: list[bytes]
    rounds: int
    acted: int
    imported: int
    unseen: list[StoredExample]
    first_rounds: dict[int, int]
    changed_at: int


class StoredLearner(Struct):
    training: StoredTrainingSet
    solved_at: int
    acted_at_solve: int
    checked_at: int
    changes: int
    last_policy: StoredPolicy | None
    previous_fit: StoredPreviousFit
    volume_samples: list[tuple[float, int]]
