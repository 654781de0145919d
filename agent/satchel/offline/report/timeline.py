"""A run's closed rounds, summed into a bounded number of steps."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from satchel.contract.campaign.definition import NO_ACTION, OPEN_ACTION, Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.contract.events import Standing
from satchel.contract.periods import Calendar
from satchel.offline.report.accounts import AccountSums

MAX_STEPS = 400


@dataclass
class Step:
    end: float = -float("inf")  # the latest position of any of its rounds
    reward: float = 0.0
    unrated: int = 0
    baseline: int = 0  # the rounds of that group
    decisions: Counter[str] = field(default_factory=Counter)
    spent: dict[str, float] = field(default_factory=dict)
    standing: Standing | None = None

    def add(self, other: "Step") -> None:
        self.end = max(self.end, other.end)
        self.reward += other.reward
        self.unrated += other.unrated
        self.baseline += other.baseline
        self.decisions.update(other.decisions)
        self.spend(other.spent)
        self.standing = max(
            filter(None, (other.standing, self.standing)), key=lambda standing: standing.rounds, default=None
        )

    def spend(self, cost: Mapping[str, float]) -> None:
        for resource, amount in cost.items():
            self.spent[resource] = self.spent.get(resource, 0) + amount


class Timeline:
    """A round's position is its time if `by_time`, and otherwise its number. Rounds may be added in any order."""

    def __init__(self, campaign: Campaign, by_time: bool) -> None:
        self.campaign = campaign
        self.by_time = by_time or campaign.period is not None
        self._calendar = Calendar(campaign.schedule, campaign.time_zone) if campaign.schedule else None
        self.spares_baseline = campaign.rollout is not None and not campaign.rollout.is_capped
        self.accounts = AccountSums(campaign)
        self._period = (0.0, 0.0)
        self._width = 0.01 if self.by_time else 1.0
        # The key is the period's start and the step's index, so that no step spans two periods.
        self._steps: dict[tuple[float, float], Step] = {}
        self._max_steps = MAX_STEPS

    def charged(self, group: str | None, cost: Mapping[str, float]) -> Mapping[str, float]:
        """What a round's cost takes from the budgets and limits."""
        return {} if group == BASELINE and self.spares_baseline else cost

    def add(
        self,
        number: int,
        time: float,
        action: str,
        reward: float | None,
        cost: Mapping[str, float],
        group: str | None = None,
    ) -> None:
        step = self._step(number, time)
        step.reward += reward or 0
        step.unrated += reward is None
        step.baseline += group == BASELINE
        is_undeclared = self.campaign.open_actions and action != NO_ACTION and action not in self.campaign.actions
        step.decisions[OPEN_ACTION if is_undeclared else action] += 1
        step.spend(cost)

    def amend(self, number: int, time: float, reward: float, cost: Mapping[str, float]) -> None:
        step = self._step(number, time)
        step.reward += reward
        step.spend(cost)

    def add_standing(self, standing: Standing) -> None:
        self._step(standing.rounds - 1, standing.time).add(Step(standing=standing))

    def _step(self, number: int, time: float) -> Step:
        if self._calendar and not self._period[0] <= time < self._period[1]:
            self._period = self._calendar.around(time)
        while len(self._steps) > self._max_steps:
            self._coarsen()
        position = time if self.by_time else number + 1
        key = (self._period[0], position // self._width)
        if (step := self._steps.get(key)) is None:
            step = self._steps[key] = Step()
        step.end = max(step.end, position)
        return step

    def _coarsen(self) -> None:
        """Double the steps' width by merging them in pairs."""
        fine = self._steps
        self._steps = {}
        self._width *= 2
        for (period, index), step in fine.items():
            self._steps.setdefault((period, index // 2), Step()).add(step)
        self._max_steps = MAX_STEPS + 2 * len({period for period, _ in self._steps})

    def steps(self) -> list[tuple[float, Step]]:
        """Each step in order, as (the start of its period, the step)."""
        return [(key[0], self._steps[key]) for key in sorted(self._steps)]
