"""A learner, with its training set."""

from msgspec import Struct, field

from satchel.storage.records.policy import StoredChanges, StoredInputs, StoredPolicy
from satchel.storage.records.rounds import StoredCosts
from satchel.storage.v1.learner import StoredHyperparameters, StoredModelFamily
from satchel.storage.v1.policy import Array, StoredHead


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
    is_void: bool
    choice: str | None
    position: int
    is_straggler: bool
    rounds: int = 1
    age: float = 0.0


class StoredQueue(Struct):
    frontier: int
    held: list[StoredExample]
    skip_from: int | None
    skipped_to: int


class StoredTrainingSet(Struct):
    actions: int
    max_in_order: int
    in_order: list[StoredExample]
    from_start: bool
    arrivals: list[StoredExample]
    queues: dict[int, dict[int, StoredQueue]]
    idle: dict[int, list[StoredExample]]
    fresh: list[StoredExample]
    kept: list[StoredExample]
    recent: list[StoredExample]
    rounds: int
    acted: int
    imported: int
    revisions: list[StoredExample] = []
    put_by: list[list[StoredExample]] = []


class StoredScale(Struct):
    actions: Array
    low: float
    span: Array
    is_binary: bool
    per: int | None
    part: str = "whole"


class StoredPlan(Struct):
    scales: dict[int, StoredScale]
    cost_per_reward: Array
    steady_values: Array


class StoredFittedHead(Struct):
    head: StoredHead
    hyperparameters: StoredHyperparameters
    whitening: Array
    information: Array


class StoredSelection(Struct):
    fitted: StoredFittedHead
    family: StoredModelFamily
    others: dict[StoredModelFamily, StoredHyperparameters]


class StoredFit(Struct):
    inputs: StoredInputs
    plan: StoredPlan
    selections: dict[int, StoredSelection]
    rounds: int
    added: int
    tried_on: int
    added_since_trial: int


class StoredScreen(Struct):
    means: list[float]
    deviations: list[float]
    rises: list[float]
    falls: list[float]


class StoredScores(Struct):
    kept: Array
    recent: Array


class StoredDelayCohort(Struct):
    first: float
    last: float
    rounds: dict[int, int]
    late: dict[str, dict[int, list[float]]]


class StoredDelays(Struct):
    span: float = 0.0
    now: float = 0.0
    cohorts: dict[int, StoredDelayCohort] = {}


class StoredLearner(Struct):
    training: StoredTrainingSet
    solved_at: int
    acted_at_solve: int
    last_policy: StoredPolicy | None
    fit: StoredFit | None
    changes: StoredChanges
    screen: StoredScreen
    volume_samples: list[tuple[float, int]]
    scores: StoredScores | None = None
    erasures: int = 0
    starts_afresh: bool = False
    delays: StoredDelays = field(default_factory=StoredDelays)
