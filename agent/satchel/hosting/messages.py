"""What a supervisor and its child say to each other.

Each message goes with the number of the learner that it is about. A campaign gets a new number at each start, so a
late report is never taken for its successor's.
"""

from io import BufferedIOBase
from typing import Any, Literal

import msgspec

from satchel.learning.training.examples import Example
from satchel.storage.envelope import LENGTH_BYTES, framed

PROCESS = 0  # the number on the heartbeats of the process itself


class Start(msgspec.Struct, tag=True):
    campaign: str  # JSON
    source: bytes  # what the source of the closed rounds needs to begin, in its own form


class Stop(msgspec.Struct, tag=True):
    pass


class Amounts(msgspec.Struct, tag=True):
    campaign: str  # JSON, after a control event


class Examples(msgspec.Struct, tag=True):
    examples: list[Example]
    is_last: bool = False  # only the last of a series is answered, so the learner has caught up before it solves
    wants_state: bool = False


class Alive(msgspec.Struct, tag=True):
    """A solve holds these back, which is how the supervisor finds one that hangs."""


class Solving(msgspec.Struct, tag=True):
    pass


class Trouble(msgspec.Struct, tag=True):
    kind: Literal["process", "solve", "source", "record", "behind"]  # what has failed
    cause: str
    traceback: str = ""


class Learned(msgspec.Struct, tag=True):
    set_aside: dict[str, int] = {}  # rounds, by cause
    policy: bytes = b""  # packed
    state: bytes = b""  # packed, with every round sent so far
    began: float = 0.0  # the solve's start in epoch seconds, if there was one
    seconds: float = 0.0


class Ended(msgspec.Struct, tag=True):
    cause: str = ""  # empty after a `Stop`
    traceback: str = ""


Update = Amounts | Examples
Report = Alive | Solving | Trouble | Learned


def encoded(number: int, message: Start | Stop | Update | Report | Ended) -> bytes:
    return framed(msgspec.msgpack.encode((number, message)))


def receive(stream: BufferedIOBase, kind: Any) -> Any:
    """A number and a message of this kind. Raises EOFError if the other side has gone."""
    length = int.from_bytes(stream.read(LENGTH_BYTES))
    if not length or len(data := stream.read(length)) < length:
        raise EOFError
    return msgspec.msgpack.decode(data, type=tuple[int, kind])
