"""A run's closed rounds, summed into a bounded number of steps."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from satchel.contract.campaign.definition import Campaign
from satchel.contract.events import Standing
from satchel.contract.periods import Calendar

MAX_STEPS = 400


@dataclass
class Step:
    end: float = -float("inf")  # the latest position in it
    reward: float = 0.0
    decisions: Counter[str] = field(default_factory=Counter)
    spent: dict[str, float] = field(default_factory=dict)
    standing: Standing | None = None

    def add(self, other: "Step") -> None:
        self.end, self.reward = max(self.end, other.end), self.reward + other.reward
        self.decisions.update(other.decisions)
        self.spend(other.spent)
        self.standing = max(filter(None, (self.standing, other.standing)), key=lambda s: s.rounds, default=None)

    def spend(self, cost: Mapping[str, float]) -> None:
        for resource, amount in cost.items():
            self.spent[resource] = self.spent.get(resource, 0) + amount


class Timeline:
    """A round's position is its time where `by_time`, and otherwise its number. Rounds may come in any order."""

    def __init__(self, campaign: Campaign, by_time: bool) -> None:
        self.campaign, self.by_time = campaign, by_time or campaign.period is not None
        self._calendar = Calendar(campaign.period, campaign.time_zone) if campaign.period else None
        self._period = (0.0, 0.0)
        self._width = 0.01 if self.by_time else 1.0
        self._steps: dict[tuple[float, float], Step] = {}  # by the period's start, so that none spans two
        self._most = MAX_STEPS

    def add(self, number: int, time: float, action: str, reward: float, cost: Mapping[str, float]) -> None:
        step = self._step(number, time)
        step.reward += reward
        step.decisions[action] += 1
        step.spend(cost)

    def note(self, standing: Standing) -> None:
        self._step(standing.rounds - 1, standing.time).add(Step(standing=standing))

    def _step(self, number: int, time: float) -> Step:
        if self._calendar and not self._period[0] <= time < self._period[1]:
            self._period = self._calendar.around(time)
        while len(self._steps) > self._most:
            self._coarsen()
        position = time if self.by_time else number + 1
        if (step := self._steps.get(key := (self._period[0], position // self._width))) is None:
            step = self._steps[key] = Step()
        step.end = max(step.end, position)
        return step

    def _coarsen(self) -> None:
        fine, self._steps, self._width = self._steps, {}, 2 * self._width
        for (period, place), step in fine.items():
            self._steps.setdefault((period, place // 2), Step()).add(step)
        self._most = MAX_STEPS + 2 * len({period for period, _ in self._steps})

    def steps(self) -> list[tuple[float, Step]]:
        """In order, each after its period's start."""
        return [(key[0], self._steps[key]) for key in sorted(self._steps)]
