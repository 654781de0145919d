"""A policy and its models."""

from msgspec import Struct

from satchel.storage.records.forgetting import StoredFoundChange
from satchel.storage.records.rounds import StoredCosts
from satchel.storage.v1.policy import (
    Array,
    StoredHead,
    StoredMember,
    StoredReferencePolicy,
    StoredRegret,
)
from satchel.storage.v1.shard import StoredDuals


class StoredFeatureField(Struct, omit_defaults=True):
    key: str
    number: int | None = None
    vector: tuple[int, int] | None = None
    categories: dict[str, int] = {}
    children: list["StoredFeatureField"] = []
    projection: Array | None = None
    length: int | None = None
    group: int | None = None


class StoredEncoder(Struct):
    names: list[str]
    fields: list[StoredFeatureField]
    categories: int
    logged: Array
    log_unit: Array
    centre: Array
    gain: Array
    flagged: Array
    weight: Array
    hashed: list[str]


class StoredScorer(Struct):
    evidence: Array
    variances: Array
    dispersion: Array


class StoredInputs(Struct):
    context: StoredEncoder
    action: StoredEncoder
    scorer: StoredScorer | None
    scores_columns: bool


class StoredMixture(Struct, tag="mixture"):
    members: list[StoredMember]
    inputs: dict[int, StoredInputs]
    means: Array
    exploring: Array
    default: Array
    floor: float
    budget_penalty: float
    iterations: int
    oracle_calls: int


class StoredModel(Struct):
    inputs: StoredInputs
    heads: dict[int, StoredHead]
    cost_per_reward: Array
    excess: Array
    steady_values: Array
    optimism: Array
    slopes: Array
    cost_bonus: Array
    reward_per: int | None = None
    on_success: list[int] = []


class StoredForecast(Struct):
    rewards: Array
    bonus: Array
    values: Array
    action: Array
    resource: Array
    costs: Array
    held: Array


class StoredBarrierRule(Struct, tag="barrier"):
    model: StoredModel | None
    sharpness: float
    sample: StoredForecast
    allowed: Array
    floor_prices: Array


class StoredSolvedFor(Struct):
    actions: list[str]
    resources: list[str]
    costs: list[StoredCosts]
    retired: list[int]
    budgets: list[float]


class StoredOptimum(Struct):
    value: float | None
    infeasible: bool
    policy: StoredReferencePolicy | None
    duals: StoredDuals | None


class StoredChanges(Struct):
    count: int
    position: int
    first_positions: dict[int, int]
    found: list[StoredFoundChange] = []


class StoredPolicy(Struct):
    rule: StoredBarrierRule | StoredMixture
    billed_shares: list[float]
    solved_for: StoredSolvedFor
    number: int
    learned_from: int
    optimum: StoredOptimum
    regret: StoredRegret
    changes: StoredChanges
    turns: float = 1.0
    erasures: int = 0
    oldest: float = 0.0
