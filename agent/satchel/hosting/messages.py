"""What an agent and its learner's process say to each other: a `Start`, then `ClosedRounds` and a `Reply` in turn."""

from io import BufferedIOBase
from typing import TypeVar

import msgspec

from satchel.learning.training.examples import Example
from satchel.storage.envelope import LENGTH_BYTES, framed

T = TypeVar("T")


class Start(msgspec.Struct):
    campaign: str  # JSON
    state: bytes  # packed


class ClosedRounds(msgspec.Struct):
    examples: list[Example]
    is_last: bool  # only the last of a series gets a reply, so the learner has caught up before it solves
    wants_state: bool = False


class Reply(msgspec.Struct):
    state: bytes = b""  # packed, with every round sent so far; it comes with each solve
    policy: bytes = b""  # packed
    failure: str = ""
    began: float = 0.0  # the solve's start, in epoch seconds
    seconds: float = 0.0
    set_aside: dict[str, int] = {}  # rounds, by cause


def encoded(message: Start | ClosedRounds | Reply) -> bytes:
    return framed(msgspec.msgpack.encode(message))


def receive(stream: BufferedIOBase, kind: type[T]) -> T:
    """Raises EOFError if the other side has gone."""
    length = int.from_bytes(_read(stream, LENGTH_BYTES))
    return msgspec.msgpack.decode(_read(stream, length), type=kind)


def _read(stream: BufferedIOBase, count: int) -> bytes:
    if len(data := stream.read(count)) < count:
        raise EOFError
    return data
