"""How much of their cost the open rounds have still to bring. One that has long been silent is unlikely to be billed.

Rounds are grouped into cohorts by the time of their decision. Delays are learned only from cohorts whose window has
passed, as a younger one shows just its quick costs. Ages go by the watermark, so that lag makes no round look older.
"""

import msgspec
import numpy as np

from satchel.learning.arrays import Floats

BINS = 32  # in a window
MEMORY_COSTS = 5000
STANDARD_ERRORS = 1.0
RISE_PRIOR_COSTS = 3.0  # so that one or two early costs are not taken for a trend


class Cohort(msgspec.Struct, array_like=True):
    rounds: dict[int, int] = {}  # by action
    costs: dict[int, float] = {}  # by delay in bins: their sum, each as a share of its max_cost
    billed: dict[int, float] = {}  # the same, by action


class Timing(msgspec.Struct):
    window: float
    cohorts: dict[int, Cohort] = {}  # by bin, oldest first
    delays: list[float] = msgspec.field(default_factory=lambda: [0.0] * (BINS + 1))
    watermark: float = 0.0

    def _bin(self, time: float) -> int:
        return int(time * BINS / self.window)

    def note_rounds(self, time: float, actions: list[int]) -> None:
        rounds = self.cohorts.setdefault(self._bin(time), Cohort()).rounds
        for action in actions:
            rounds[action] = rounds.get(action, 0) + 1

    def note_cost(self, action: int, decided_at: float, now: float, share: float) -> None:
        if cohort := self.cohorts.get(born := self._bin(decided_at)):
            delay = min(self._bin(now) - born, BINS)
            cohort.costs[delay] = cohort.costs.get(delay, 0) + share
            cohort.billed[action] = cohort.billed.get(action, 0) + share

    def advance(self, watermark: float) -> None:
        self.watermark = max(self.watermark, watermark)
        while self.cohorts and (born := next(iter(self.cohorts))) < self._bin(self.watermark) - BINS:
            fade = min(MEMORY_COSTS / (sum(self.delays) or 1), 1)
            costs = self.cohorts.pop(born).costs
            self.delays = [fade * known + costs.get(delay, 0) for delay, known in enumerate(self.delays)]

    def _later(self) -> Floats:
        """By age in bins: the share of a cohort's cost that is still to come."""
        return np.asarray(np.minimum(np.cumsum(self.delays[::-1])[::-1] / sum(self.delays), 1))

    def rise(self, usual: Floats) -> Floats:
        """By action: how much dearer the young cohorts are proving than its `usual` share of max_cost, if at all.

        A mean is learned a window late, and meanwhile a policy that improves finds the rounds that click.
        """
        if not any(self.delays):
            return np.ones(len(usual))
        later, now = [*self._later().tolist(), 0, 0], self._bin(self.watermark)
        billed, elapsed = [0.0] * len(usual), [0.0] * len(usual)
        for born, cohort in self.cohorts.items():
            age = min(max(now - born, 0), BINS + 1)
            for action, rounds in cohort.rounds.items():
                billed[action] += cohort.billed.get(action, 0)
                elapsed[action] += rounds * (1 - (later[age] + later[age + 1]) / 2)
        return np.asarray(np.maximum(np.add(billed, RISE_PRIOR_COSTS) / (usual * elapsed + RISE_PRIOR_COSTS), 1))

    def outstanding(self, unreported: Floats, since: float) -> Floats:
        """By action: how many fresh rounds would be expected to cost as much as those open since this time."""
        if not (known := sum(self.delays)):
            return unreported
        later = self._later()
        later = np.minimum(later + STANDARD_ERRORS * np.sqrt(later * (1 - later) / known) + 1 / known, 1).tolist()
        worth, now = np.zeros(len(unreported)), self._bin(self.watermark)
        for born, cohort in self.cohorts.items():
            for action, rounds in cohort.rounds.items() if born >= self._bin(since) else ():
                worth[action] += rounds * later[min(max(now - born, 0), BINS)]
        return np.minimum(worth, unreported)
