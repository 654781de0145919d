"""How long bills take to arrive, and so how much of their cost the open rounds have still to bring.

A round that has long been silent is unlikely to be billed. Rounds are grouped into cohorts by the time of their
decision. Delays are learned only from cohorts whose window has passed, since a younger cohort shows only its quick
bills. Ages are measured by the watermark, so that consumer lag makes no round look older than it is.
"""

import msgspec
import numpy as np

from satchel.learning.arrays import Floats

BINS = 32  # a window is cut into this many
MEMORY_COSTS = 5000  # older bills fade once the delays rest on this many
STANDARD_ERRORS = 1.0
RISE_PRIOR_COSTS = 3.0  # so that one or two early costs are not taken for a trend


class Cohort(msgspec.Struct, array_like=True):
    rounds: dict[int, int] = {}  # by action
    billed_by_delay: dict[int, float] = {}  # delays are in bins; each bill counts as its share of max_cost
    billed_by_action: dict[int, float] = {}


class CostDelayModel(msgspec.Struct):
    window: float
    cohorts: dict[int, Cohort] = {}  # by bin, oldest first
    billed_by_delay: list[float] = msgspec.field(default_factory=lambda: [0.0] * (BINS + 1))
    watermark: float = 0.0

    def _bin(self, time: float) -> int:
        return int(time * BINS / self.window)

    def note_rounds(self, time: float, actions: list[int]) -> None:
        rounds = self.cohorts.setdefault(self._bin(time), Cohort()).rounds
        for action in actions:
            rounds[action] = rounds.get(action, 0) + 1

    def note_cost(self, action: int, decided_at: float, now: float, share: float) -> None:
        if cohort := self.cohorts.get(decided_bin := self._bin(decided_at)):
            delay = min(self._bin(now) - decided_bin, BINS)
            cohort.billed_by_delay[delay] = cohort.billed_by_delay.get(delay, 0) + share
            cohort.billed_by_action[action] = cohort.billed_by_action.get(action, 0) + share

    def advance(self, watermark: float) -> None:
        self.watermark = max(self.watermark, watermark)
        while self.cohorts and (decided_bin := next(iter(self.cohorts))) < self._bin(self.watermark) - BINS:
            fade = min(MEMORY_COSTS / (sum(self.billed_by_delay) or 1), 1)
            costs = self.cohorts.pop(decided_bin).billed_by_delay
            self.billed_by_delay = [
                fade * known + costs.get(delay, 0) for delay, known in enumerate(self.billed_by_delay)
            ]

    def _share_to_come(self) -> Floats:
        """Shape (BINS + 1,), by age: the share of a cohort's cost that is still to come."""
        return np.asarray(np.minimum(np.cumsum(self.billed_by_delay[::-1])[::-1] / sum(self.billed_by_delay), 1))

    def cost_rise(self, usual: Floats) -> Floats:
        """Shape (actions,): the young cohorts' bills over the `usual` share of max_cost, and at least 1.

        A mean is learned a window late. Meanwhile a policy that improves finds the rounds that click, and so cost more.
        """
        if not any(self.billed_by_delay):
            return np.ones(len(usual))
        to_come, now = [*self._share_to_come().tolist(), 0, 0], self._bin(self.watermark)
        billed, elapsed = [0.0] * len(usual), [0.0] * len(usual)
        for decided_bin, cohort in self.cohorts.items():
            age = min(max(now - decided_bin, 0), BINS + 1)
            for action, rounds in cohort.rounds.items():
                billed[action] += cohort.billed_by_action.get(action, 0)
                elapsed[action] += rounds * (1 - (to_come[age] + to_come[age + 1]) / 2)
        return np.asarray(np.maximum(np.add(billed, RISE_PRIOR_COSTS) / (usual * elapsed + RISE_PRIOR_COSTS), 1))

    def unbilled(self, unreported: Floats, since: float) -> Floats:
        """Shape (actions,): how many new rounds would cost as much as the open rounds decided since this time."""
        if not (known := sum(self.billed_by_delay)):
            return unreported
        to_come = self._share_to_come()
        to_come = np.minimum(
            to_come + STANDARD_ERRORS * np.sqrt(to_come * (1 - to_come) / known) + 1 / known, 1
        ).tolist()
        worth, now = np.zeros(len(unreported)), self._bin(self.watermark)
        for decided_bin, cohort in self.cohorts.items():
            for action, rounds in cohort.rounds.items() if decided_bin >= self._bin(since) else ():
                worth[action] += rounds * to_come[min(max(now - decided_bin, 0), BINS)]
        return np.minimum(worth, unreported)
