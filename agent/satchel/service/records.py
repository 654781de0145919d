"""The JSON of the records that the service writes, and of the history as the learner reads it back."""

import base64
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

import msgspec
import orjson

from satchel.bus.base import MAX_MESSAGE_BYTES, Message
from satchel.contract.events import Standing
from satchel.core.events.parsed import RecordSource
from satchel.core.events.rounds import ClosedRound, DecisionRecord
from satchel.learning.training.examples import Example

HISTORY_VERSION = 1
TRUNCATED_BYTES = 64 * 1024


class _DecisionEvent(msgspec.Struct, gc=False):
    id: str
    action: str
    propensity: float
    probabilities: object
    policy: int
    reason: str
    time: float


class _OutcomeSum(msgspec.Struct, omit_defaults=True, gc=False):
    reward: float
    cost: dict[str, float]
    closed_by: str
    values: dict[str, float] | None = None


class _HistoryEvent(msgspec.Struct, gc=False):
    version: int
    id: str
    shard: int
    round: int
    turn: int
    context: msgspec.Raw
    decision: _DecisionEvent
    outcome: _OutcomeSum


_encode = msgspec.json.Encoder().encode


def _decision_events(choices: Iterable[DecisionRecord], names: tuple[str, ...]) -> list[_DecisionEvent]:
    unpack, by_name = struct.Struct(f"<{len(names)}d").unpack, _by_name(names)
    return [
        _DecisionEvent(
            c.id, names[c.action], c.propensity, by_name(*unpack(c.probabilities)), c.policy, c.reason, c.time
        )
        for c in choices
    ]


@lru_cache(maxsize=64)
def _by_name(names: tuple[str, ...]) -> Callable[..., object]:
    """Makes what is written as an object with these keys. A struct is quicker to build than a dict."""
    fields = {f"p{place}": name for place, name in enumerate(names)}
    try:
        return msgspec.defstruct("Probabilities", list(fields), rename=fields, gc=False)
    except ValueError:  # a name that JSON must escape
        return lambda *numbers: dict(zip(names, numbers, strict=True))


def decisions(choices: Iterable[DecisionRecord], names: tuple[str, ...]) -> list[Message]:
    return [(event.id.encode(), _encode(event)) for event in _decision_events(choices, names)]


def histories(closed: Sequence[ClosedRound], shard: int, names: tuple[str, ...]) -> list[Message]:
    messages: list[Message] = []
    for done, decided in zip(closed, _decision_events([done.decision for done in closed], names), strict=True):
        choice, outcome = done.decision, _OutcomeSum(done.reward, done.cost, done.closed_by, done.values or None)
        context = msgspec.Raw(choice.context)
        event = _HistoryEvent(HISTORY_VERSION, choice.id, shard, choice.number, done.turn, context, decided, outcome)
        messages.append((choice.id.encode(), _encode(event)))
    return messages


def with_standing(event: Message, standing: Standing) -> Message:
    key, value = event
    return key, b'%s,"standing":%s}' % ((value or b"")[:-1], standing.model_dump_json().encode())


def dead_letter(topic: str, source: RecordSource, cause: str, now: float) -> Message:
    def encoded(value: bytes | None, truncated: bool) -> bytes:
        try:
            carried = {"value": None if value is None else value.decode()}
        except UnicodeDecodeError:
            carried = {"value_base64": base64.b64encode(value or b"").decode()}
        place = {"topic": topic, "partition": source.partition, "offset": source.offset}
        safe_cause = cause[:2000].encode(errors="backslashreplace").decode()
        return orjson.dumps({**place, "cause": safe_cause, **carried, "truncated": truncated, "time": now})

    letter = encoded(source.value, False)
    return None, letter if len(letter) <= MAX_MESSAGE_BYTES else encoded((source.value or b"")[:TRUNCATED_BYTES], True)


class _Decided(msgspec.Struct):
    action: str
    propensity: float
    time: float


class _Summed(msgspec.Struct):
    reward: float
    cost: dict[str, float]
    values: dict[str, float] | None = None


class PastRound(msgspec.Struct):
    """What the learner needs of a history event."""

    shard: int
    round: int
    turn: int
    context: msgspec.Raw
    decision: _Decided
    outcome: _Summed

    def example(self, action_index: Mapping[str, int]) -> Example:
        action, outcome = action_index[self.decision.action], self.outcome
        context, propensity = bytes(self.context), self.decision.propensity
        return Example(
            self.shard,
            action,
            self.round,
            self.turn,
            propensity,
            context,
            outcome.reward,
            outcome.cost,
            outcome.values,
            self.decision.time,
        )


parse_history = msgspec.json.Decoder(PastRound).decode
