"""A policy and its models."""

from msgspec import Struct

from satchel.storage.v1.policy import (
    Array,
    StoredHead,
    StoredInputs,
    StoredMixture,
    StoredReferencePolicy,
    StoredRegret,
)
from satchel.storage.v1.shard import StoredDuals
from satchel.storage.v2.rounds import StoredCosts


class StoredModel(Struct):
    inputs: StoredInputs
    heads: dict[int, StoredHead]
    cost_per_reward: Array
    excess: Array
    steady_values: Array
    optimism: Array
    slopes: Array
    cost_bonus: Array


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


class StoredPolicy(Struct):
    rule: StoredBarrierRule | StoredMixture
    billed_shares: list[float]
    solved_for: StoredSolvedFor
    number: int
    learned_from: int
    optimum: StoredOptimum
    regret: StoredRegret
    changes: StoredChanges
