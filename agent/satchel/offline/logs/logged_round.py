"""One logged round, whatever its format."""

import math
from typing import Any

import msgspec

from satchel.contract.campaign.definition import NO_ACTION
from satchel.contract.campaign.rollout import BASELINE
from satchel.contract.events import Reason
from satchel.learning.problem.context import NO_COSTS, ActionCosts, ActionObject, Candidate, ContextView

MAX_AMOUNT = 1e24
MIN_PROPENSITY = 1e-100
CANCELLED = "the round was cancelled"
DROPPED = "the round's context was dropped"
NO_EVENT = "the line holds no event"
# The further fields of Satchel's own rounds, with their types. A table of those always has the first five.
DETAILS = {
    "reason": str,
    "policy": int,
    "group": str,
    "subject": str,
    "closed_by": str,
    "suggested": str,
    "episode": str,
    "episode_first": str,
    "context_dropped": bool,
    "amended_at": float,
    "rates": bool,
}
USUAL_DETAILS = list(DETAILS)[:5]


class LoggedRound(msgspec.Struct, kw_only=True, gc=False):
    features: dict[str, Any] | None = None
    actions: list[str] | None = None
    action_features: dict[str, dict[str, Any] | None] | None = None
    costs: dict[str, ActionCosts] | None = None  # by action
    line: int
    action: str
    propensity: float  # NaN where the log has none, which only `import` accepts
    reward: float | None  # None for a round that was not rated
    cost: dict[str, float] = {}
    values: dict[str, float] = {}
    probabilities: dict[str, float] | None = None
    id: str | None = None
    time: float | None = None
    weight: float = 1.0  # how many rounds it stands for, if the log was subsampled
    action_terms: ActionCosts | None = None  # the costs that the action was taken on, if the log has them
    details: dict[str, Any] | None = None  # those of DETAILS that a round of Satchel's own has

    @property
    def is_baseline(self) -> bool:
        return self.details is not None and BASELINE in (self.details.get("group"), self.details.get("reason"))

    @property
    def closed_by(self) -> str | None:
        return self.details.get("closed_by") if self.details else None

    @property
    def is_amendment(self) -> bool:
        """Its amounts are then changes to those of the round with its id."""
        return self.closed_by == "amendment"

    @property
    def is_later_turn(self) -> bool:
        details = self.details or {}
        return details.get("reason") == Reason.EPISODE or details.get("episode_first", self.id) != self.id

    def view(self) -> ContextView:
        costs = self.costs or {}
        offered = (
            None
            if self.actions is None
            else [Candidate(name, None, costs.get(name, NO_COSTS)) for name in self.actions]
        )
        return ContextView(self.features, offered, self.action_features)

    def context(self) -> dict[str, Any]:
        """An action's features go under action_features, so it is an object only where it has costs of its own."""
        actions: list[Any] | None = self.actions
        if actions and (costs := self.costs):
            actions = [{"id": name, **msgspec.to_builtins(costs[name])} if name in costs else name for name in actions]
        fields = {"features": self.features, "actions": actions, "action_features": self.action_features}
        return {"id": self.id or str(self.line)} | {name: value for name, value in fields.items() if value}

    def candidates(self) -> list[str] | None:
        """The actions that the round chose among, without none. None if the log does not say."""
        if (listed := self.probabilities if self.actions is None else self.actions) is None:
            return None
        return [name for name in dict.fromkeys([*listed, self.action]) if name != NO_ACTION]


class UnusableRow(msgspec.Struct):
    """A row that gives no round. `is_bad` is false for a valid row that is skipped, as when the log asks for that."""

    line: int
    cause: str
    is_bad: bool = True


def checked_round(
    line: int, action: object, propensity: object, reward: object, may_be_unrated: bool = False, **fields: Any
) -> LoggedRound:
    """Build a round, or raise ValueError with the field and the cause."""
    if action is None or action == "":
        raise ValueError("the action is missing")
    probability = math.nan if propensity is None or propensity != propensity else _number("the propensity", propensity)
    if probability <= 0 or probability > 1:
        raise ValueError(f"the propensity is {probability:g}, and must be above 0 and at most 1")
    if probability < MIN_PROPENSITY:
        raise ValueError(f"the propensity is {probability:g}, which is too small to divide by")
    checked_cost(fields.get("cost", {}))
    for name, value in fields.get("values", {}).items():
        _number(f"the value {name}", value)
    if terms := fields.get("action_terms"):
        for resource, amount in (*terms.cost.items(), *terms.max_cost.items()):
            if _number(f"the declared cost in {resource}", amount) < 0:
                raise ValueError(f"the declared cost in {resource} is negative")
    if reward is None and not may_be_unrated:
        raise ValueError("the reward is missing; if that means not rated, add --unrated")
    earned = None if reward is None else _number("the reward", reward)
    logged = LoggedRound(line=line, action=str(action), propensity=probability, reward=earned, **fields)
    if logged.actions and ActionObject in map(type, logged.actions):
        offered = [Candidate(each) if isinstance(each, str) else each.candidate() for each in fields["actions"]]
        logged.actions = [each.id for each in offered]
        logged.action_features = ContextView(None, offered, logged.action_features).features_by_action() or None
        logged.costs = {each.id: each.costs for each in offered if each.costs is not NO_COSTS} or None
    return logged


def checked_amendment(line: int, action: object, propensity: object, reward: object, **fields: Any) -> LoggedRound:
    """Its costs may be refunds."""
    changes = fields["cost"]
    fields["cost"] = {resource: abs(amount) for resource, amount in changes.items()}
    logged = checked_round(line, action, propensity, reward, **fields)
    logged.cost = changes
    return logged


def checked_cost(cost: dict[str, float]) -> dict[str, float]:
    for resource, amount in cost.items():
        if not 0 <= amount <= MAX_AMOUNT and _number(f"the cost in {resource}", amount) < 0:
            raise ValueError(f"the cost in {resource} is negative")
    return cost


def _number(what: str, value: Any) -> float:
    if type(value) is float and -MAX_AMOUNT <= value <= MAX_AMOUNT:
        return value
    if value is None:
        raise ValueError(f"{what} is missing")
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} is {str(value)[:40]!r}, which is not a number") from None
    if not abs(number) <= MAX_AMOUNT:
        raise ValueError(f"{what} is {'missing' if math.isnan(number) else 'too large'}")
    return number
