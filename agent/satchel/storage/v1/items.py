"""What is stored whole: a saved agent, a journal's checkpoints and batches, and the messages between shards."""

from typing import Literal

from msgspec import Struct

from satchel.storage.v1.learner import StoredLearner
from satchel.storage.v1.policy import StoredPolicy
from satchel.storage.v1.rounds import StoredDecision, StoredOutcome
from satchel.storage.v1.shard import StoredDecisionCounts, StoredGrant, StoredPacer, StoredShard, StoredTraffic


class StoredAgent(Struct, tag="agent"):
    shard: StoredShard
    learner: StoredLearner


class StoredShardReport(Struct):
    shard: int
    grant: int
    policy: int
    period: float
    opening: dict[str, str]
    limit: dict[str, str]
    spent: dict[str, str]
    reserved: dict[str, str]
    previous_spent: dict[str, str]
    total_spent: dict[str, str]
    expected: list[float]
    prices: list[float]
    burn: list[float]
    progress: float
    rounds: int
    in_horizon: int
    closed_sums: list[float]
    reward: float
    overruns: dict[str, int]
    decisions: dict[str, int]
    counts: dict[str, int]


class StoredAllocation(Struct):
    opening: dict[str, str]
    ceiling: dict[str, str]
    traffic: float
    tally: StoredShardReport | None
    grant: StoredGrant | None


class StoredBank(Struct):
    accounts: list[StoredAllocation]
    period: float
    noted_at: float
    traffic: StoredTraffic
    period_rounds_left: float


class StoredCheckpoint(Struct, tag="checkpoint"):
    shard: StoredShard
    positions: dict[str, int]
    bank: StoredBank | None
    warm: bytes


class StoredControl(Struct, omit_defaults=True):
    budgets: dict[str, float] = {}
    paused: bool | None = None


class StoredBatch(Struct, tag="batch"):
    shard: int
    positions: dict[str, int]
    now: float
    contexts_watermark: float
    outcomes_watermark: float
    reports: list[StoredOutcome]
    policy: StoredPolicy | None
    campaign: str | None
    orders: list[StoredControl]
    grant: StoredGrant | None
    tallies: list[StoredShardReport]
    grants: dict[int, StoredGrant]
    choices: list[StoredDecision]
    context_times: list[float | None]
    pace: StoredPacer | None
    counts: StoredDecisionCounts | None


class JournalKey(Struct, frozen=True):
    """The key of a journal record, written as JSON. The program reads it as it is."""

    kind: Literal["checkpoint", "batch"]
    sequence: int  # the batches so far; a checkpoint repeats the number of the batch before it
    shards: int
    digest: str  # of a checkpoint, to recognise its copy on disk
    parts: int
    part: int = 0


class StoredForwarded(Struct, array_like=True, gc=False):
    partition: int
    offset: int
    timestamp: int
    value: bytes


class StoredPolicyPart(Struct):
    part: int
    parts: int
    data: bytes


class StoredShardMessage(Struct, omit_defaults=True):
    contexts: list[StoredForwarded] = []
    outcomes: list[StoredForwarded] = []
    tally: StoredShardReport | None = None
    grant: StoredGrant | None = None
    policy: StoredPolicyPart | None = None
