"""What is stored whole: a saved agent, a journal's checkpoints and batches, and the messages between shards."""

from msgspec import Struct, field

from satchel.storage.records.learner import StoredLearner
from satchel.storage.records.ledger import StoredCap, StoredControl, StoredGrant, StoredKeyedPrice, StoredPace, Units
from satchel.storage.records.policy import StoredPolicy
from satchel.storage.records.rollout import StoredRolloutReport
from satchel.storage.records.rounds import StoredDecision, StoredOutcome, StoredRecordSource, StoredStreaks, StoredTerms
from satchel.storage.records.shard import StoredDecisionCounts, StoredPacer, StoredShard, StoredTraffic
from satchel.storage.v1.items import StoredForwarded, StoredPolicyPart


class StoredAgent(Struct, tag="agent"):
    shard: StoredShard
    learner: StoredLearner


class StoredAccountLine(Struct, array_like=True, gc=False):
    spent: Units
    hold: Units
    transfer: Units
    need: Units
    offers: int
    billed_share: float


class StoredPageReport(Struct):
    cap: StoredCap
    start: float
    lines: dict[str, StoredAccountLine]
    is_spent: bool = False
    is_handed_over: bool = False
    is_whole: bool = False


class StoredKeyNote(Struct):
    cap: StoredCap
    key: str
    amount: float
    spent: float
    hold: float
    progress: float
    need: float


class StoredBillNote(Struct):
    round_id: str
    action: str
    excess: float
    cap: StoredCap
    key: str
    amount: float


class StoredMoneyNotes(Struct):
    held_back: dict[str, float] = {}
    cheapest: float = 0.0
    progress: dict[str, float] = {}
    idle: int = 0
    keys: list[StoredKeyNote] = []
    bills: list[StoredBillNote] = []


class StoredShardReport(Struct):
    shard: int
    grant_serial: int
    policy: int
    policy_offered: int
    period: float
    pages: list[StoredPageReport]
    previous_spent: dict[str, Units]
    total_spent: dict[str, Units]
    prices: dict[str, float]
    burn: dict[str, float]
    progress: float
    rounds: int
    scored_rounds: int
    closed_sums: dict[str, float]
    reward: float
    overruns: dict[str, int]
    decisions: dict[str, int]
    masked: dict[str, int]
    counts: dict[str, int]
    changed: list[StoredPageReport]
    streaks: StoredStreaks = field(default_factory=StoredStreaks)
    rollout: StoredRolloutReport | None = None
    corrected: dict[str, int] = {}
    split: dict[str, float] = {}
    money: StoredMoneyNotes = field(default_factory=StoredMoneyNotes)


class StoredHolding(Struct, array_like=True, gc=False):
    line: StoredAccountLine
    ceiling: Units
    granted_in: int


class StoredSharedPage(Struct):
    cap: StoredCap
    start: float
    accounts: dict[str, dict[int, StoredHolding]]


class StoredMember(Struct):
    traffic: float
    report: StoredShardReport | None
    serial: int
    pace: StoredPace | None
    paced_in: int


class StoredBank(Struct):
    members: list[StoredMember]
    pages: list[StoredSharedPage]
    noted_at: float
    traffic: StoredTraffic


class StoredCheckpoint(Struct, tag="checkpoint"):
    shard: StoredShard
    positions: dict[str, int]
    bank: StoredBank | None
    warm_start: bytes
    erased: int = 0


class StoredBatch(Struct, tag="batch"):
    shard: int
    positions: dict[str, int]
    now: float
    contexts_watermark: float
    outcomes_watermark: float
    outcomes: list[StoredOutcome]
    policy: StoredPolicy | None
    campaign: str | None
    controls: list[StoredControl]
    received: list[StoredGrant]
    reports: list[StoredShardReport]
    grants: dict[int, StoredGrant]
    decisions: list[StoredDecision]
    context_times: list[float | None]
    pacer: StoredPacer | None
    counts: StoredDecisionCounts | None
    prices: list[tuple[StoredCap, dict[str, StoredKeyedPrice]]]
    terms: list[StoredTerms]
    build: str = ""
    routes: dict[str, int] = {}
    earlier_watermark: float = 0.0


class StoredTranslated(Struct, array_like=True):
    timestamp: int
    value: bytes
    source: StoredRecordSource


class StoredQuestion(Struct, array_like=True):
    id: str
    time: float
    value: bytes


class StoredAnswer(Struct, array_like=True):
    id: str
    value: bytes
    is_refusal: bool


class StoredShardMessage(Struct, omit_defaults=True):
    contexts: list[StoredForwarded] = []
    outcomes: list[StoredForwarded] = []
    report: StoredShardReport | None = None
    grant: StoredGrant | None = None
    policy: StoredPolicyPart | None = None
    control: StoredControl | None = None
    has_started: bool = False
    questions: list[StoredQuestion] = []
    answers: list[StoredAnswer] = []
    translated_contexts: list[StoredTranslated] = []
    translated_outcomes: list[StoredTranslated] = []
    is_routed: bool = False
    routes: dict[str, int] = {}
