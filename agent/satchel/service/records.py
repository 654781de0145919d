"""The JSON of the records that the service writes, and of the history as the learner reads it back."""

import base64
from collections.abc import Mapping

import msgspec
import orjson

from satchel.bus.base import MAX_MESSAGE_BYTES, Message
from satchel.core.intake import Source
from satchel.core.rounds import Choice, ClosedRound
from satchel.learning.training import Example

HISTORY_VERSION = 1
TRUNCATED_BYTES = 64 * 1024


def decision(choice: Choice, names: tuple[str, ...]) -> Message:
    return choice.id.encode(), orjson.dumps(choice.decision(names).to_dict())


def history(closed: ClosedRound, shard: int, names: tuple[str, ...]) -> Message:
    choice = closed.choice
    outcome = {"reward": closed.reward, "cost": closed.cost, "closed_by": closed.closed_by}
    event = {
        "version": HISTORY_VERSION,
        "id": choice.id,
        "shard": shard,
        "round": choice.number,
        "turn": closed.turn,
        "context": orjson.Fragment(choice.context),
        "decision": choice.decision(names).to_dict(),
        "outcome": outcome | {"values": closed.values} if closed.values else outcome,
    }
    return choice.id.encode(), orjson.dumps(event)


def dead_letter(topic: str, source: Source, cause: str, now: float) -> Message:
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
            self.shard, action, self.round, self.turn, propensity, context, outcome.reward, outcome.cost, outcome.values
        )


parse_history = msgspec.json.Decoder(PastRound).decode
