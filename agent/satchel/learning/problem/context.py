"""The part of a context that a policy may use."""

from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
import orjson

from satchel.contract.amounts import MAX_AMOUNT

Amounts = dict[str, Annotated[float, msgspec.Meta(ge=0, le=MAX_AMOUNT)]]


class ActionCosts(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What is declared of an action's costs, by resource."""

    cost: dict[str, float] = {}
    max_cost: dict[str, float] = {}

    def replaced_by(self, own: "ActionCosts") -> "ActionCosts":
        """A context's cost or max_cost replaces whichever of the two the campaign gives for that resource."""
        named = own.cost.keys() | own.max_cost.keys()
        if named >= self.cost.keys() and named >= self.max_cost.keys():
            return own
        return ActionCosts(
            {name: amount for name, amount in self.cost.items() if name not in named} | own.cost,
            {name: amount for name, amount in self.max_cost.items() if name not in named} | own.max_cost,
        )


class ActionObject(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    id: str
    features: dict[str, Any] | None = None
    cost: Amounts | None = None
    max_cost: Amounts | None = None


class ContextView(msgspec.Struct, gc=False):
    """An event's `actions` is read into `entries`. `unfold` then fills in `actions` and `costs` from it."""

    features: dict[str, Any] | None = None
    actions: list[str] | None = msgspec.field(default=None, name="satchel:actions")
    action_features: dict[str, dict[str, Any] | None] | None = None
    costs: dict[str, ActionCosts] | None = msgspec.field(default=None, name="satchel:costs")  # by action
    entries: list[str | ActionObject] | None = msgspec.field(default=None, name="actions")

    def unfold(self) -> None:
        self.actions = self.costs = None
        if self.entries is None:
            return
        self.actions = [entry if isinstance(entry, str) else entry.id for entry in self.entries]
        objects = [entry for entry in self.entries if not isinstance(entry, str)]
        if described := {entry.id: entry.features for entry in objects if entry.features}:
            others = self.action_features or {}
            self.action_features = others | {name: (others.get(name) or {}) | own for name, own in described.items()}
        priced = [entry for entry in objects if entry.cost or entry.max_cost]
        self.costs = {entry.id: ActionCosts(entry.cost or {}, entry.max_cost or {}) for entry in priced} or None


class _CheckedContext(ContextView, gc=False):
    features: Any = None  # msgspec would copy a field that is typed as a dict


_CheckedContexts: Any = list[_CheckedContext]


def parse_contexts(contexts: Iterable[bytes]) -> list[ContextView]:
    """Use the parser that accepted the events, as another could read a repeated key differently."""
    views: list[ContextView] = msgspec.convert(orjson.loads(b"[%s]" % b",".join(contexts)), _CheckedContexts)
    for view in views:
        if view.entries is not None or view.actions or view.costs:
            view.unfold()
    return views
