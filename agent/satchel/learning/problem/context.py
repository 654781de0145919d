"""The part of a context that a policy may use."""

from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
import orjson

from satchel.contract.amounts import MAX_AMOUNT
from satchel.learning.problem.cache import Cache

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


NO_COSTS = ActionCosts()


class ActionObject(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """An entry of an event's `actions`, as it is written."""

    id: str
    features: dict[str, Any] | None = None
    cost: Amounts | None = None
    max_cost: Amounts | None = None

    def candidate(self, text: bytes = b"") -> "Candidate":
        costs = ActionCosts(self.cost or {}, self.max_cost or {}) if self.cost or self.max_cost else NO_COSTS
        return Candidate(self.id, self.features or None, costs, text)


class Candidate(msgspec.Struct, frozen=True, eq=False, gc=False):
    """An action as a round offers it. Rounds that offer it in the same words share one, which caches go by."""

    id: str
    features: dict[str, Any] | None = None
    costs: ActionCosts = NO_COSTS
    text: bytes = b""  # the JSON that it was read from, or empty if it is made anew for each round

    def cached_size(self) -> int:
        return len(self.text)


class ContextView(msgspec.Struct, gc=False):
    features: dict[str, Any] | None = None
    candidates: list[Candidate] | None = None  # the event's `actions`
    action_features: dict[str, dict[str, Any] | None] | None = None

    def described(self, candidate: Candidate) -> Candidate:
        """With its entry of `action_features`, under its own features."""
        if not (self.action_features and (more := self.action_features.get(candidate.id))):
            return candidate
        return Candidate(candidate.id, more | (candidate.features or {}), candidate.costs)

    def candidate(self, name: str) -> Candidate:
        for each in self.candidates or ():
            if each.id == name:
                return self.described(each)
        return self.described(Candidate(name))

    def features_by_action(self) -> dict[str, dict[str, Any] | None]:
        own = {each.id: self.described(each).features for each in self.candidates or () if each.features}
        return (self.action_features or {}) | own


class Describer:
    """`ContextView.described` for a batch. A candidate that is described as in its last round is the same one."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[Candidate | None, object, Candidate]] = {}

    def described(self, context: ContextView, name: str, candidate: Candidate | None) -> Candidate:
        more, last = (context.action_features or {}).get(name), self._last.get(name)
        # As JSON, since 1 equals true, and the two name different accounts.
        if last and last[0] is candidate and last[1] == more and _as_json(last[1]) == _as_json(more):
            return last[2]
        self._last[name] = candidate, more, (described := context.described(candidate or Candidate(name)))
        return described


class _Body(msgspec.Struct, gc=False):
    """A stored context, with its candidates left as text."""

    features: msgspec.Raw = msgspec.Raw(b"null")
    actions: list[msgspec.Raw] | None = None
    action_features: dict[str, dict[str, Any] | None] | None = None


_as_json = msgspec.json.Encoder().encode
_split = msgspec.json.Decoder(_Body).decode
_split_all = msgspec.json.Decoder(list[_Body]).decode
_read_entries = msgspec.json.Decoder(list[str | ActionObject]).decode
_seen: Cache[bytes, Candidate] = Cache(len)


def _read_candidates(texts: list[bytes]) -> list[Candidate]:
    entries = zip(_read_entries(b"[%s]" % b",".join(texts)), texts, strict=True)
    return [Candidate(each, text=text) if isinstance(each, str) else each.candidate(text) for each, text in entries]


def _candidates(entries: list[msgspec.Raw] | None) -> list[Candidate] | None:
    return None if entries is None else _seen.values(list(map(bytes, entries)), _read_candidates)


def candidates_in(body: bytes) -> list[Candidate] | None:
    """Raises msgspec.ValidationError for an entry that is not plainly spelled."""
    return _candidates(_split(body).actions)


def with_only(choice: str, body: bytes) -> bytes:
    """The context without its other candidates."""
    parts = _split(body)
    entries = [each.text for each in _candidates(parts.actions) or () if each.id == choice and each.text[0] != ord('"')]
    described = msgspec.json.encode({choice: (parts.action_features or {}).get(choice)})
    return b'{"features":%s,"actions":[%s],"action_features":%s}' % (parts.features, b"".join(entries), described)


def parse_contexts(bodies: Iterable[bytes]) -> list[ContextView]:
    """orjson reads the features, as it did when they were served: it gives a float for a huge integer."""
    parts = _split_all(b"[%s]" % b",".join(bodies))
    features = orjson.loads(b"[%s]" % b",".join([each.features for each in parts]))
    if stray := set(map(type, features)) - {dict, type(None)}:
        raise ValueError(f"features: should be an object, not {stray.pop().__name__}")
    pairs = zip(features, parts, strict=True)
    return [ContextView(own, _candidates(each.actions), each.action_features) for own, each in pairs]
