"""Accounts, and what changes them from outside."""

from typing import Annotated

from msgspec import Struct

from satchel.storage.records.forgetting import StoredErasure
from satchel.storage.records.rollout import StoredParts

UNITS = "ledger units"
Units = Annotated[str, UNITS]  # an integer as text, since it can pass 64 bits


class StoredCap(Struct, frozen=True, array_like=True):
    limit: str
    resource: str
    per: str | None
    period: str | None
    group: str = ""


class StoredAmounts(Struct):
    default: float
    by_key: dict[str, float]


class StoredKeyedPrice(Struct, array_like=True, gc=False):
    offers: int
    earlier_offers: int | float
    gain: float
    cost: float
    level: float
    quoted_at: int
    quote: float
    span: float = 0.0
    squared_gaps: float = 0.0
    floor: float = 0.0
    demand: float = 0.0
    volume: float = 0.0
    squared_gain: float = 0.0
    short: float = 0.0


class StoredSpell(Struct, array_like=True, gc=False):
    first: float
    latest: float
    spent: Units


class StoredAccount(Struct, array_like=True, gc=False):
    key: str
    spent: Units
    reserved: Units
    transfer: Units
    relief: Units
    billed_share: float | None
    price: StoredKeyedPrice | None
    spells: list[StoredSpell] | None = None


class StoredPage(Struct):
    start: float
    end: float
    first_round: int
    is_spent: bool
    accounts: list[StoredAccount]
    is_whole: bool = False
    elsewhere: dict[str, Units] = {}


class StoredBook(Struct):
    cap: StoredCap
    amounts: StoredAmounts
    pages: list[StoredPage]
    granted: list[tuple[float, float]]
    now: float = 0.0


# Each entry is a book's index, and the index of its page, or None if that has been dropped.
StoredScope = list[tuple[int, int | None]]


class StoredLedger(Struct):
    books: list[StoredBook]
    scopes: list[StoredScope]  # the current one first; rounds refer to them by index
    total_spent: dict[str, Units]
    overruns: dict[str, int]
    baseline_scope: int | None = None
    routed_by: str | None = None


class StoredBill(Struct, array_like=True):
    round_id: str
    excess: float
    ratio: float
    time: float
    accounts: list[tuple[StoredCap, float, str]] | None


class StoredOverrun(Struct, array_like=True):
    """Where there are no bills, the other fields describe one."""

    excess: float
    ratio: float
    turn: int
    time: float
    bills: list[StoredBill] = []


class StoredOverruns(Struct):
    by_action: dict[int, dict[str, StoredOverrun]]


class StoredLimitChange(Struct):
    cap: StoredCap
    default: float | None
    by_key: dict[str, float | None]
    is_whole: bool
    is_complete: bool


class StoredControl(Struct, omit_defaults=True):
    budgets: dict[str, float] = {}
    paused: bool | None = None
    defaults: dict[str, float] = {}
    amounts: dict[str, dict[str, float | None]] = {}
    forwarded: list[StoredLimitChange] = []
    share: float | None = None
    went_back: str = ""
    restarts_trial: bool = False
    trial: int | None = None
    parts: dict[str, StoredParts] | None = None
    forget: StoredErasure | None = None


class StoredPageTransfers(Struct):
    cap: StoredCap
    start: float
    transfers: dict[str, Units]
    elsewhere: dict[str, Units] = {}
    is_whole: bool = False


class StoredPace(Struct):
    starts: dict[str, float]
    last_rounds: dict[str, float]
    amounts: list[tuple[StoredCap, float]]
    final_round: int | None
    used_elsewhere: list[tuple[StoredCap, float]] = []


class StoredGrant(Struct):
    serial: int
    pages: list[StoredPageTransfers]
    pace: StoredPace | None
