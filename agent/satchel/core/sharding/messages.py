"""What shards write to each other's partition of the inbox topic."""

import msgspec

from satchel.contract.events import MAX_ID_LENGTH
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.grant import Grant
from satchel.core.events.parsed import RecordSource
from satchel.core.sharding.report import ShardReport

# Requests that decide nothing go by ids that no round can have.
STATUS = ""
EXPLAIN = "?" * MAX_ID_LENGTH  # with more characters behind it, which tell such requests apart
# Begins such a request's value. A worker of format 2 then refuses it as no context, where it would have decided it.
EXPLAIN_MARK = b"?"


def is_round(request_id: str) -> bool:
    return 0 < len(request_id) <= MAX_ID_LENGTH


class Forwarded(msgspec.Struct, array_like=True, gc=False):
    """An event that came on another partition than that of its round's shard."""

    partition: int
    offset: int
    timestamp: int
    value: bytes


class Translated(msgspec.Struct, array_like=True, gc=False):
    """An event that was made of another record. It can stand in for a record of the bus."""

    timestamp: int
    value: bytes
    source: RecordSource

    @property
    def offset(self) -> int:
        return self.source.offset

    @property
    def key(self) -> None:
        return None


class DecideRequest(msgspec.Struct, array_like=True, gc=False):
    """A context that came over HTTP to a process that does not serve its shard."""

    id: str  # the round's, or else see `is_round`
    time: float
    value: bytes


class DecideResponse(msgspec.Struct, array_like=True, gc=False):
    id: str
    value: bytes  # the decision, the explanation or the status as JSON, or the cause of a refusal
    is_refusal: bool = False


class PolicyPart(msgspec.Struct):
    """A piece of a packed policy, which may be too large for one record."""

    part: int
    parts: int
    data: bytes


class ShardMessage(msgspec.Struct):
    contexts: list[Forwarded] = []
    outcomes: list[Forwarded] = []
    report: ShardReport | None = None  # to shard 0
    grant: Grant | None = None  # from shard 0
    policy: PolicyPart | None = None  # from shard 0
    control: ParsedControl | None = None  # from shard 0
    has_started: bool = False  # with a worker's first report
    questions: list[DecideRequest] = []
    answers: list[DecideResponse] = []  # in the answering shard's own inbox, where any process may read them
    # A message has only one of these two, `contexts` and `outcomes`, so that a partition's events keep their order.
    translated_contexts: list[Translated] = []
    translated_outcomes: list[Translated] = []
    is_routed: bool = False  # its events or questions come from their home, and go no further
    routes: dict[str, int] = {}  # for the directory: episodes whose home this is
