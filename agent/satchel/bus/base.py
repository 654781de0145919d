"""What the service needs of a log of records. tests/bus/test_contract.py holds both buses to it."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

# Brokers refuse a batch above about 1 MiB by default; this leaves space for the framing.
MAX_MESSAGE_BYTES = 950_000
MAX_POLL_BYTES = 1 << 20  # of one partition's values: a poll ends with the record that reaches it
# Kafka's deadline for a commit is 30 s, so this much still fits on a link of 1 MB/s.
MAX_TRANSACTION_BYTES = 16 << 20
HEARTBEAT_SECONDS = 0.5  # between a group member's heartbeats, and so about how soon it hears of a rebalance
OUTDATED = "workers of a newer release hold this campaign, and write a format that this one cannot read; upgrade it"

Message = tuple[bytes | None, bytes | None]  # key, value


class Partition(NamedTuple):
    topic: str
    number: int


class Extent(NamedTuple):
    """The oldest offset still kept, and the one after the last written, committed or not."""

    first: int
    end: int


class TopicDescription(NamedTuple):
    settings: Mapping[str, str]  # empty if this user may not see them
    has_one_copy: bool  # of some partition, although the cluster has several brokers


class Record(Protocol):
    @property
    def offset(self) -> int: ...
    @property
    def timestamp(self) -> int:
        """Epoch milliseconds."""

    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...


class BusError(Exception):
    """The call failed and may work later. A commit that raises this may still have landed."""


class FencedError(BusError):
    """A newer writer has taken this writer's name."""


class BusRefusalError(Exception):
    """Trying again cannot help; the message says what the operator must change."""


class SettingRefusedError(BusRefusalError):
    """A topic was not created, but might be with other settings."""


class OffsetLostError(BusRefusalError):
    def __init__(self, partition: Partition, offset: int) -> None:
        super().__init__(
            f"offset {offset} of {partition.topic} (partition {partition.number}) no longer exists: "
            "retention removed records that were not yet read, or the topic was recreated. "
            "`satchel run --skip-lost` goes on from the oldest record, with the same ledger"
        )


class Reader(Protocol):
    """Delivers committed records only, in each partition's order."""

    @property
    def positions(self) -> Mapping[Partition, int]:
        """The next offsets to read. They also move past offsets that deliver no record."""

    async def poll(self, timeout: float, limit: int) -> Mapping[Partition, Sequence[Record]]:
        """At most `limit` records in all, waiting up to `timeout` seconds for the first.

        Each partition gives about MAX_POLL_BYTES at most, counted as they are stored.
        """

    def seek(self, partition: Partition, offset: int) -> None: ...

    def pause(self, partitions: Collection[Partition]) -> None:
        """Deliver nothing from these, and go on with all the others."""

    async def close(self) -> None: ...


class Writer(Protocol):
    async def expect(self, partitions: Collection[Partition]) -> None:
        """A promise that a commit to these partitions, and perhaps others, follows at once. It may then be quicker."""

    async def commit(self, messages: Mapping[Partition, Sequence[Message]], offsets: Mapping[Partition, int]) -> None:
        """Write the messages and the group's offsets, all or none."""

    async def close(self) -> None: ...


class Membership(Protocol):
    @property
    def is_standing_by(self) -> bool:
        """Whether it is given nothing because members of an older format are in the group."""

    async def assigned(self) -> frozenset[int] | None:
        """This member's partition numbers, or None during a rebalance. Call it often, to stay in the group."""

    async def close(self) -> None: ...


class Bus(Protocol):
    async def create_topic(
        self, topic: str, partitions: int, config: Mapping[str, str], copies: int | None = None
    ) -> None:
        """Does nothing where the topic exists. Without `copies`, the broker's default replication applies."""

    async def partition_counts(self, topics: Collection[str] | None = None) -> dict[str, int]:
        """The number of partitions of every topic, or of those of `topics` that exist."""

    async def describe(self, topics: Collection[str], settings: Collection[str]) -> dict[str, TopicDescription]: ...

    async def extent(self, partition: Partition) -> Extent: ...

    async def ends(self, partitions: Collection[Partition]) -> dict[Partition, int]: ...

    async def stable_ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """How far a reader can get: to the first transaction that is still open, or else to the end."""

    async def committed(self, group: str, partitions: Collection[Partition]) -> dict[Partition, int]:
        """The group's committed offsets. A partition for which it has none is left out."""

    async def trim(self, partition: Partition, before: int) -> None: ...

    async def send(self, partition: Partition, messages: Sequence[Message]) -> None:
        """Append outside any transaction."""

    async def reader(self, positions: Mapping[Partition, int]) -> Reader: ...

    async def writer(
        self, name: str, group: str, exclusive: Collection[Partition] = (), shared: Collection[Partition] = ()
    ) -> Writer:
        """Fence every earlier writer of this name, and end any transaction that it left open.

        Only writers of this name write to the `exclusive` partitions. Others write to the `shared` ones too.
        """

    async def join(self, group: str, topic: str, session_seconds: float | None, version: int) -> Membership:
        """Share a topic's partitions with the group. A member that is silent for a session loses its share.

        `version` is the stored format that the member writes, and only members of one format hold partitions at a time.
        A newer member stands by until the last older one has left. An older one then gets BusError(OUTDATED).
        """

    async def close(self) -> None: ...


@runtime_checkable
class Erasable(Protocol):
    """A bus that has no retention of its own, and can change a record. Kafka is none."""

    async def offset_since(self, partition: Partition, time: float, end: int) -> int:
        """That of the first record that was written at `time` or later, but at most `end`."""

    async def rewrite(self, partition: Partition, by_offset: Mapping[int, Message]) -> None: ...

    async def wipe(self, thoroughly: bool) -> bool:
        """Leave no trace on the disk of what has been trimmed or rewritten. False if a reader prevents that."""


def check_sizes(partition: Partition, messages: Sequence[Message]) -> None:
    largest = max((len(key or b"") + len(value or b"") for key, value in messages), default=0)
    if largest > MAX_MESSAGE_BYTES:
        raise BusRefusalError(
            f"a message of {largest:,} bytes for {partition.topic} is over the limit of {MAX_MESSAGE_BYTES:,}"
        )
