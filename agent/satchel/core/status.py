"""A campaign's figures at one moment."""

from pydantic import BaseModel, ConfigDict


class Status(BaseModel):
    """Amounts are by resource, in natural units. docs/library.md explains each field."""

    model_config = ConfigDict(frozen=True)

    campaign: str
    rounds: int
    horizon: int | None
    policy: int
    reward: float
    regret_estimate: float
    budgets: dict[str, float]
    spent: dict[str, float]
    reserved: dict[str, float]
    prices: dict[str, float]
    burn_ratio: dict[str, float]
    overruns: dict[str, int]
    decisions: dict[str, int]
    open_windows: int
    expired_windows: int
    outcomes: int
    waiting_outcomes: int
    repeated_contexts: int
    repeated_outcomes: int
    late_rewards: int
    late_costs: int
    orphan_outcomes: int
