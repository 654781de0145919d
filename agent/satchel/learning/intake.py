"""Sets aside the rounds that would slow or fail every solve. They are decided, billed and logged like any other."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, chain

import msgspec

from satchel.contract.amounts import to_units
from satchel.contract.events import MAX_DEPTH
from satchel.learning.features.fields import is_conversation, parts
from satchel.learning.features.tokens import MAX_READ_CHARACTERS
from satchel.learning.outsized import RecentSizes
from satchel.learning.problem.context import parse_contexts
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet

FREE_WORK = 1500  # a round within this is learned from, whatever the others are like. See `_work`
PER_UNIT = 8  # so many characters of text, or numbers of a vector, are about as much work as one value
PER_LIST = 4  # making an array of a list, or reading one message of a chat, is about as much work as so many values
MAX_LIGHT_FACTOR = 64  # past this many times the limit in bytes, even parsing text that is not read slows a solve
_NOT_MARKS = bytes(set(range(256)) - set(b'"{[:,'))  # a byte has 256 values
OUTSIZED = "the context is far larger than the usual ones"


class Intake:
    def __init__(self, training: TrainingSet) -> None:
        self.set_aside: Counter[str] = Counter()  # the rounds, by cause
        self._sizes = RecentSizes(FREE_WORK, (len(each.context) for each in chain(training.recent, training.fresh)))

    def without_outsized(self, examples: list[Example]) -> list[Example]:
        """An outsized round loses the candidates that it did not take, or if that is not enough, becomes void."""
        limit = self._sizes.take([len(example.context) for example in examples if not example.is_void])
        return [self._cut(example, limit) if len(example.context) > limit else example for example in examples]

    def _cut(self, example: Example, limit: float) -> Example:
        cause = OUTSIZED
        try:
            if example.is_void or _fits(example, limit):
                return example
            if example.choice and _fits(alone := _as_if_alone(example), limit):
                return alone
        except Exception as error:
            cause = _unreadable(error)
        self.set_aside[cause] += 1
        return msgspec.structs.replace(example, context=b"", is_void=True)

    def drop_unreadable(self, *lists: list[Example]) -> bool:
        """Returns whether there were any. It reads every round, so it is for when something has failed."""
        causes = {}
        for context, example in {each.context: each for each in chain(*lists)}.items():
            try:
                sum(_work_of(example))
                if example.choice:
                    example.without_other_candidates()
            except Exception as error:
                causes[context] = _unreadable(error)
        dropped = {(each.position, causes[each.context]) for each in chain(*lists) if each.context in causes}
        self.set_aside.update(cause for _, cause in dropped)
        for examples in lists:
            examples[:] = [example for example in examples if example.context not in causes]
        return bool(causes)


def as_booked(examples: list[Example]) -> list[Example]:
    """A max_cost below the ledger's last digit held nothing, and a bill as a share of it could overflow."""
    booked = {}
    for key, costs in {id(each.declared): each.declared for each in examples}.items():  # most rounds share their terms
        if costs and not all(map(to_units, costs.max_cost.values())):
            held = {resource: amount for resource, amount in costs.max_cost.items() if to_units(amount)}
            booked[key] = msgspec.structs.replace(costs, max_cost=held)
    if not booked:
        return examples
    return [msgspec.structs.replace(each, declared=booked.get(id(each.declared), each.declared)) for each in examples]


def log_set_aside(by_cause: Mapping[str, int]) -> None:
    for cause, rounds in by_cause.items():
        logging.getLogger("satchel").warning("the learner set aside %d of its rounds: %s", rounds, cause)


def _unreadable(error: Exception) -> str:
    return f"the context cannot be read: {error!r:.200}"


class _Unparsed(msgspec.Struct):
    features: msgspec.Raw = msgspec.Raw(b"null")
    actions: list[msgspec.Raw] | None = None
    action_features: dict[str, msgspec.Raw] | None = None


class _Named(msgspec.Struct):
    id: str


def _as_if_alone(example: Example) -> Example:
    """The round as if it had offered only the open action that it took. No feature is parsed for that."""
    event, taken = msgspec.json.decode(example.context, type=_Unparsed), _Named(example.choice or "")
    read_entry = msgspec.json.Decoder(str | _Named).decode
    entries = [entry for entry in event.actions or () if read_entry(entry) == taken]
    described = {name: own for name, own in (event.action_features or {}).items() if name == taken.id}
    body = msgspec.json.encode(
        {"features": event.features, "actions": entries or [taken.id], "action_features": described}
    )
    return msgspec.structs.replace(example, context=body, propensity=1.0)


def _fits(example: Example, limit: float) -> bool:
    """Whether a round is within the limit in bytes, or else is little work. The cheaper tests come first."""
    if (size := len(example.context)) <= limit:
        return True
    if size > MAX_LIGHT_FACTOR * limit or _outline_work(example.context) > FREE_WORK:
        return False
    return all(total <= FREE_WORK for total in accumulate(_work_of(example)))


def _outline_work(context: bytes) -> float:
    """A part of the work that can be told without parsing, from the punctuation outside strings."""
    marks = context.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_MARKS).replace(b'""', b"")
    outside = b"".join(marks.split(b'"')[::2])
    return len(outside) - outside.count(b",") * (1 - 1 / PER_UNIT)


def _work_of(example: Example) -> Iterator[float]:
    [context] = parse_contexts([example.context])
    yield len(context.candidates or ())
    for row in (context.features, *context.features_by_action().values()):
        yield from _work(list((row or {}).values()), 1)


def _work(values: Sequence[object], depth: int) -> Iterator[float]:
    """What it takes to read these values, in units of one plain value. Text that is not read takes nothing."""
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep")
    yield len(values)
    yield PER_LIST * sum(len(value) for value in values if isinstance(value, list) and is_conversation(value))
    for part in chain.from_iterable(map(parts, values)):
        if isinstance(part, str):
            yield 1 + min(len(part), MAX_READ_CHARACTERS) / PER_UNIT
        elif isinstance(part, dict):
            yield from _work(list(part.values()), depth + 1)
        elif not isinstance(part, float):
            yield PER_LIST + len(part) / PER_UNIT
