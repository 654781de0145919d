"""What a replay returns."""

from dataclasses import dataclass, field

from satchel.core.decision import Decision
from satchel.core.status import Status


@dataclass(frozen=True)
class Difference:
    round: int
    recorded: Decision
    replayed: Decision


@dataclass
class Replay:
    """docs/reference/library.md explains each field."""

    status: Status
    decisions: list[Decision]
    first_difference: Difference | None = None
    changes: dict[tuple[str, str], int] = field(default_factory=dict)
    recorded_status: Status | None = None
    refused: list[str] = field(default_factory=list)
    by_another_build: bool = False
