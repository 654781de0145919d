"""Episodes, and what is kept for outcomes that have no id."""

from typing import Literal

from msgspec import Struct


class StoredEpisodeRef(Struct, array_like=True, gc=False):
    key: str
    first: str
    number: int


class StoredEpisodeSums(Struct, array_like=True, gc=False):
    rounds: int
    reward: float | None
    cost: dict[str, float]
    values: dict[str, float]


class StoredEpisode(Struct, array_like=True, gc=False):
    subject: str
    key: str
    first: str
    number: int
    is_baseline: bool
    action: str
    last_at: float
    later: StoredEpisodeSums
    open: dict[str, None]
    first_closed_by: Literal["final", "window", "decision", "cancelled"] | None
    is_over: bool
    is_closed: bool


class StoredLeftOut(Struct):
    rounds: int
    acted: int
    unrated: int
    reward: float
    sums: dict[str, float]


class StoredEpisodes(Struct):
    going: list[StoredEpisode]
    left_out: StoredLeftOut
    later_rounds: dict[int, int]


class StoredSeenOutcomes(Struct):
    newer: dict[int, None]
    older: dict[int, None]


class StoredDirectory(Struct):
    newer: dict[str, int] = {}
    older: dict[str, int] = {}
    turned_at: float = 0.0
    ripe_size: int | None = None
