"""Forecasts the rounds left in a period: the shape of a usual day, times a level that says how busy it is now."""

import math

import msgspec
import numpy as np

from satchel.contract.periods import DAY, HOUR, Calendar
from satchel.core.pacing.countdown import Countdown

BINS = 48
BIN_SECONDS = DAY / BINS
MEMORY_DAYS = 5
LATEST_START = 4 * HOUR  # a first day that began later shows too little of the shape
FLAT_SHARE = 0.03  # so that an hour that has always been empty still gets a little
USUAL_WEIGHT = 0.1  # a new day's level starts at 1, with this share of the weight of a full look back


class TrafficForecast(msgspec.Struct):
    """Times are local wall-clock seconds, so that the shape keeps its place when the clocks change."""

    usual: list[float] = []  # rounds by bin of the day
    days: int = 0
    today: list[int] = []
    began_at: float = 0.0
    noted_at: float = 0.0
    # Recent rounds, and those that a usual day would have brought. Both fade with time, and their ratio is the level.
    arrived: float = 0.0
    expected: float = 0.0
    countdown: Countdown = Countdown()

    def note(self, calendar: Calendar, now: float, rounds: int) -> None:
        wall = calendar.wall_seconds(now)
        if not self.today:
            self.today, self.began_at, self.noted_at = [0] * BINS, wall, wall
        if wall // DAY > self.noted_at // DAY:
            self._end_day(calendar, wall)
        self.arrived, self.expected = self._faded(calendar, wall)
        self.arrived += rounds
        self.today[int(wall % DAY // BIN_SECONDS)] += rounds
        self.noted_at = max(self.noted_at, wall)
        if now >= self.countdown.end:
            start, end = calendar.around(now)
            usual = self._between(wall + start - now, wall + end - now) if self.usual else self.countdown.arrived
            self.countdown = self.countdown.next_period(end, usual)
        self.countdown = self.countdown.after(rounds, self._by_the_clock(calendar, wall, self.countdown.end - now))

    def rounds_until(self, calendar: Calendar, now: float, end: float, arriving: int) -> float:
        """The rounds until the period's `end`, including those that are `arriving` now."""
        ahead = msgspec.structs.replace(self, today=list(self.today))
        ahead.note(calendar, now, arriving)
        if ahead.countdown.lead > 0:
            return arriving + ahead.countdown.left
        return arriving + ahead._by_the_clock(calendar, calendar.wall_seconds(now), end - now)

    def _by_the_clock(self, calendar: Calendar, wall: float, seconds: float) -> float:
        """The rounds expected in the next `seconds`. Days after today are expected to be usual ones."""
        last, midnight = wall + seconds, (wall // DAY + 1) * DAY
        # A first burst says little of the rate.
        level = self.arrived / max(self.expected, self._between(wall, wall + _level_seconds(calendar) / 50))
        later = self._between(midnight, last) * (1 if self.usual else level)
        return level * self._between(wall, min(last, midnight)) + later

    def _faded(self, calendar: Calendar, wall: float) -> tuple[float, float]:
        age = max(wall - self.noted_at, 0) / _level_seconds(calendar)
        mean_fade = -math.expm1(-age) / age if age else 1
        return self.arrived * math.exp(-age), self.expected * math.exp(-age) + mean_fade * self._between(
            self.noted_at, wall
        )

    def _end_day(self, calendar: Calendar, wall: float) -> None:
        counts, unseen = np.array(self.today, float), self.began_at - self.noted_at // DAY * DAY
        self.today = [0] * BINS
        if unseen > LATEST_START:
            return
        if unseen > 0:
            first_whole = int(unseen // BIN_SECONDS) + 1
            counts[:first_whole] = np.maximum(counts[:first_whole], counts[first_whole])
        self.days += 1
        counts += FLAT_SHARE * (counts.mean() - counts)
        usual = np.array(self.usual or counts)
        self.usual = (usual + (counts - usual) / min(self.days, MEMORY_DAYS)).tolist()
        self.arrived = self.expected = USUAL_WEIGHT * sum(self.usual) * _level_seconds(calendar) / DAY
        self.noted_at = wall  # a silence may have been downtime, so it says nothing of the new day

    def _between(self, start: float, end: float) -> float:
        """The rounds that a usual day has between two times. Until a day is known, each bin counts as one round."""
        return max(self._since_epoch(end) - self._since_epoch(start), 0)

    def _since_epoch(self, wall: float) -> float:
        if not self.usual:
            return wall / BIN_SECONDS
        place, part = divmod(wall % DAY / BIN_SECONDS, 1)
        return wall // DAY * sum(self.usual) + sum(self.usual[: int(place)]) + part * self.usual[int(place)]


def _level_seconds(calendar: Calendar) -> float:
    return min(calendar.usual_seconds / 4, 4 * HOUR)
