"""A policy and its models."""

from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct

Array: TypeAlias = np.ndarray[Any, Any]


class StoredFeatureField(Struct, omit_defaults=True):
    key: str
    number: int | None = None
    vector: tuple[int, int] | None = None
    categories: dict[str, int] = {}
    children: list["StoredFeatureField"] = []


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


class StoredInputs(Struct):
    context: StoredEncoder
    action: StoredEncoder


class StoredBasis(Struct):
    scale: Array
    centre: Array
    linear: Array
    landmarks: Array
    falloff: float


class StoredTrees(Struct):
    text: str
    columns: Array
    kept: float
    offset: float


class StoredHead(Struct):
    actions: Array
    low: float
    span: Array
    basis: StoredBasis
    rival: bool
    weights: Array
    trees: StoredTrees | None


class StoredModel(Struct):
    inputs: StoredInputs
    reward: StoredHead
    costs: dict[int, StoredHead]
    cost_per_reward: Array
    values: dict[int, StoredHead]
    steady_values: Array
    optimism: Array
    slopes: Array


class StoredForecast(Struct):
    rewards: Array
    bonus: Array
    learned_costs: Array
    values: Array


class StoredBarrierRule(Struct, tag="barrier"):
    model: StoredModel | None
    sharpness: float
    sample: StoredForecast
    allowed: Array
    floor_prices: Array
    trials: list[float]


class StoredMember(Struct):
    data: bytes
    generation: int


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


class StoredCostEvidence(Struct):
    mean: Array
    rounds: Array


class StoredReferencePolicy(Struct):
    weights: Array
    sharpness: float
    constant: float


class StoredHoldoutSums(Struct, array_like=True):
    rounds: float
    value: float
    gap: float
    variance: float


class StoredRegret(Struct):
    whole: StoredHoldoutSums
    recent: StoredHoldoutSums
    spread: float
    largest_reward: float


class StoredPolicy(Struct):
    learned_from: int
    rule: StoredBarrierRule | StoredMixture
    mean_learned_cost: Array
    best: float | None
    infeasible: bool
    number: int
    actions: list[str]
    retired: list[int]
    budgets: list[float]
    costs: StoredCostEvidence | None
    ideal: StoredReferencePolicy | None
    regret: StoredRegret
    changes: int
    since: dict[int, int]
    changed_at: int
