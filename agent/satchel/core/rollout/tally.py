"""The groups' sums by hash bucket of the subjects. They add up over time and over shards."""

from collections.abc import Iterable

import msgspec

BUCKETS = 200  # enough for a steady variance, and few enough to go into every report between shards
# Beside the quantities, which go by `column`:
ROUNDS, UNRATED, IDLE = "rounds", "unrated", "idle"  # an idle round took none, so its reward is known to be 0
REWARD = "reward"

Sums = dict[str, dict[int, float]]  # by column and cell. A cell is a bucket, plus BUCKETS in the baseline group


def column(name: str) -> str:
    """That of a resource or a value."""
    return f":{name}"


def add_to(sums: Sums, more: Sums, weights: tuple[float, float] = (1, 1)) -> None:
    for name, cells in more.items():
        own = sums.setdefault(name, {})
        for cell, amount in cells.items():
            own[cell] = own.get(cell, 0.0) + amount * weights[cell >= BUCKETS]


class Tally(msgspec.Struct):
    """A round of Satchel's weighs 1 − share, and one of the baseline's weighs the share.

    Each stretch of time then has the same part in both groups' means, however the share has changed. A stretch in which
    one group had every subject compares nothing, and weighs nothing.
    """

    sums: Sums = {}
    # By group, with Satchel's first:
    rounds: list[int] = msgspec.field(default_factory=lambda: [0, 0])
    squared_weights: list[float] = msgspec.field(default_factory=lambda: [0.0, 0.0])
    rationed: int = 0  # the rounds of periods in which the baseline's money ran short

    def add_rounds(self, plain: Sums, share: float) -> None:
        if 0 < share < 1:
            add_to(self.sums, plain, weights := (1 - share, share))
            for cell, rounds in plain.get(ROUNDS, {}).items():
                self.rounds[cell >= BUCKETS] += int(rounds)
                self.squared_weights[cell >= BUCKETS] += rounds * weights[cell >= BUCKETS] ** 2

    def add(self, other: "Tally") -> None:
        add_to(self.sums, other.sums)
        self.rationed += other.rationed
        for group in range(2):
            self.rounds[group] += other.rounds[group]
            self.squared_weights[group] += other.squared_weights[group]

    def copy(self) -> "Tally":
        sums = {name: cells.copy() for name, cells in self.sums.items()}
        return Tally(sums, self.rounds.copy(), self.squared_weights.copy(), self.rationed)

    @classmethod
    def of(cls, parts: Iterable["Tally"]) -> "Tally":
        whole = cls()
        for part in parts:
            whole.add(part)
        return whole
