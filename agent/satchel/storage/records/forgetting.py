"""What a campaign has forgotten."""

from msgspec import Struct


class StoredErasure(Struct):
    subjects: list[str]
    since: float
    until: float


class StoredForgotten(Struct):
    campaign: str = ""
    count: int = 0
    latest: float = 0.0
    features: list[str] = []
    subjects: dict[str, float] = {}
    stretches: list[tuple[float, float]] = []
    expired_before: float = 0.0
    began: float = 0.0


class StoredFoundChange(Struct):
    position: int
    actions: list[int]
    since: float
    until: float
    position_before: int
    firsts_before: dict[int, int]
