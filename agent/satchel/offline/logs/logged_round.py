"""One logged round, whatever its format."""

import math
from typing import Any

import msgspec

from satchel.learning.problem.context import ContextView


class LoggedRound(ContextView, kw_only=True, gc=False):
    line: int
    action: str
    propensity: float
    reward: float
    cost: dict[str, float] = {}
    values: dict[str, float] = {}
    probabilities: dict[str, float] | None = None
    id: str | None = None
    time: float | None = None
    weight: float = 1.0  # how many rounds it stands for, if the log was subsampled

    def context(self) -> dict[str, Any]:
        fields = {"features": self.features, "actions": self.actions, "action_features": self.action_features}
        return {"id": self.id or str(self.line)} | {name: value for name, value in fields.items() if value}


class UnusableRow(msgspec.Struct):
    """A row that gives no round. `is_bad` is false for a valid row that is skipped, as when the log asks for that."""

    line: int
    cause: str
    is_bad: bool = True


def checked_round(line: int, action: object, propensity: object, reward: object, **fields: Any) -> LoggedRound:
    """Build a round, or raise ValueError with the field and the cause."""
    if action is None or action == "":
        raise ValueError("the action is missing")
    probability = _number("the propensity", propensity)
    if not 0 < probability <= 1:
        raise ValueError(f"the propensity is {probability:g}, and must be above 0 and at most 1")
    if probability < 1e-100:
        raise ValueError(f"the propensity is {probability:g}, which is too small to divide by")
    for resource, amount in fields.get("cost", {}).items():
        if _number(f"the cost in {resource}", amount) < 0:
            raise ValueError(f"the cost in {resource} is negative")
    for name, value in fields.get("values", {}).items():
        _number(f"the value {name}", value)
    return LoggedRound(
        line=line, action=str(action), propensity=probability, reward=_number("the reward", reward), **fields
    )


def _number(what: str, value: Any) -> float:
    if value is None:
        raise ValueError(f"{what} is missing")
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} is {str(value)[:40]!r}, which is not a number") from None
    if not abs(number) <= 1e24:
        raise ValueError(f"{what} is {'missing' if math.isnan(number) else 'too large'}")
    return number
