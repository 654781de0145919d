"""Forecasts the rounds until any time, from the same hours of past days and from the latest batches."""

import math
from itertools import accumulate, pairwise

import msgspec
import numpy as np

from satchel.contract.periods import DAY, HOUR, utc_offset

DAY_BINS = 48  # half hours: fine enough for a rush hour, and every time zone but a few starts on one
BIN_SECONDS = DAY // DAY_BINS
WEEK_BINS = 7 * DAY_BINS  # weekends differ from weekdays
KEPT_BINS = 2 * WEEK_BINS + DAY_BINS  # the last 24 hours, and two of each weekday to compare them with

LEVEL_SECONDS = 4 * HOUR  # the look back that says how busy today is: longer than a spike, well within a day
NEAR_SECONDS = 900  # for an end nearer than this, bins are too coarse and the latest rate is the better guide
RECENT_BATCHES = 30  # the memory of that rate, so that chance moves it by only about an eighth
SAME_WEEKDAY_WEIGHT = 4  # enough to follow a weekly pattern, while the other days outvote one odd day
DAY_NOISE = 0.05  # of a day's rounds: a difference this small may be chance, however alike past days were
SILENCE_RATIO = 8  # a silence stands out when it is this many times as long as the burst or silence beside it


class TrafficForecast(msgspec.Struct):
    counts: list[int] = []  # rounds by half hour of the local clock, oldest first
    last_bin: int = 0  # the last count's half hour, numbered from the epoch
    noted_at: float | None = None
    # Two rates, each a pair of fading sums: over the latest batches, and over the latest hours.
    recent_rounds: float = 0.0
    recent_seconds: float = 0.0
    level_rounds: float = 0.0
    level_seconds: float = 0.0
    # A burst is the batches that come close together after a silence. In steady traffic, each batch is one.
    burst_at: float = 0.0
    burst_rounds: int = 0
    usual_burst: float = 0.0
    silence: float = 0.0  # before this burst
    usual_silence: float = 0.0  # the shorter of the last two, as one alone may be a night or downtime

    @classmethod
    def from_usual_day(cls, usual: list[float], days: int) -> "TrafficForecast":
        """A forecast that has seen `days` days, each with the `usual` rounds by half hour."""
        sums = [round(total) for total in accumulate(usual * min(max(days, 1), 7), initial=0)]
        return cls([after - before for before, after in pairwise(sums)], last_bin=-1)

    def note(self, zone: str, now: float, rounds: int) -> None:
        gap = 0.0 if self.noted_at is None else max(now - self.noted_at, 0.0)
        if (this_bin := int(_local_bins(zone, now))) > self.last_bin or not self.counts:
            self.counts = (self.counts + self._skipped(this_bin - self.last_bin - 1, gap) + [0])[-KEPT_BINS:]
            self.last_bin = this_bin
        self.counts[-1] += rounds
        if gap or self.recent_seconds:  # the first batch took an unknown time to gather, so it gives no rate
            kept = 1 - min(gap, 1) / RECENT_BATCHES  # batches within a second count as one
            self.recent_rounds = kept * self.recent_rounds + rounds
            self.recent_seconds = kept * self.recent_seconds + min(gap, NEAR_SECONDS)
            kept = math.exp(-gap / LEVEL_SECONDS)
            self.level_rounds = kept * self.level_rounds + rounds
            self.level_seconds = kept * self.level_seconds + min(gap, LEVEL_SECONDS)
        if now - self.burst_at > min(self.silence, DAY) / SILENCE_RATIO:
            # Bursts of a like size are averaged. Any other size means that the traffic has changed.
            is_alike = self.usual_burst / 2 < self.burst_rounds < 2 * self.usual_burst
            self.usual_burst = (self.usual_burst + self.burst_rounds) / 2 if is_alike else float(self.burst_rounds)
            self.usual_silence, self.silence = min(self.silence or gap, gap), gap
            self.burst_at, self.burst_rounds = now, 0
        self.burst_rounds += rounds
        self.noted_at = max(now, self.noted_at or now)

    def rounds_until(self, zone: str, now: float, end: float, arriving: int) -> float:
        """The rounds until `end`, including those that are `arriving` now and are not noted yet."""
        ahead = msgspec.structs.replace(self, counts=self.counts.copy())
        ahead.note(zone, now, arriving)
        return arriving + (ahead._rounds_after(zone, now, end - now) if end > now else 0.0)

    def clump(self) -> float:
        """An hour's rounds' variance over their mean, beyond that of independent rounds: about a session's size.

        An hour is compared with the one before, or with the same hour a day before if that fits better.
        """
        hours = np.array(self.counts[-2::-1][: (len(self.counts) - 1) // 2 * 2], float).reshape(-1, 2).sum(axis=1)
        spreads = [
            np.square(hours[lag:] - hours[:-lag]).sum() / total
            for lag in (1, 24)
            if len(hours) >= 2 * lag and (total := hours[lag:].sum() + hours[:-lag].sum())
        ]
        return max(float(min(spreads, default=0)) - 1, 0)

    def rewind(self, zone: str, now: float) -> None:
        """Return to `now` after the clock has been ahead. Whole weeks stay, as they keep the weekdays in place."""
        if self.noted_at is None or self.noted_at <= now:
            return
        this_bin = min(int(_local_bins(zone, now)), self.last_bin)
        del self.counts[max(len(self.counts) - (self.last_bin - this_bin) % WEEK_BINS, 0) :]
        self.last_bin, self.noted_at, self.burst_at, self.silence = this_bin, now, now, self.usual_silence

    def _skipped(self, bins: int, gap: float) -> list[int]:
        """The counts of the `bins` half hours that passed in a `gap` with no batch."""
        is_downtime = gap > max(7 * DAY / 2, SILENCE_RATIO * self.silence)  # longer than a long weekend, and unusual
        if self.counts and self.noted_at is not None and not is_downtime:
            return [0] * min(bins, KEPT_BINS)
        if len(self.counts) < DAY_BINS:
            return []
        week = self.counts[-WEEK_BINS:] if len(self.counts) >= WEEK_BINS else self.counts[-DAY_BINS:] * 7
        return week[: bins % WEEK_BINS]

    def _rounds_after(self, zone: str, now: float, seconds: float) -> float:
        if len(self.counts) > DAY_BINS:
            rounds = _by_past_days(self.counts, _local_bins(zone, now) % 1, seconds / BIN_SECONDS)
        else:  # with no rate yet, this may be the only batch, and money kept from it would be lost
            rounds = seconds * self.level_rounds / self.level_seconds if self.level_seconds else 0.0
        if self.recent_seconds:
            rounds += math.exp(-seconds / NEAR_SECONDS) * (seconds * self.recent_rounds / self.recent_seconds - rounds)
        in_burst = self.usual_burst - self.burst_rounds
        if now > self.burst_at:  # a burst that has outgrown the usual size is expected to outgrow it by as much again
            in_burst = min(abs(in_burst), seconds * self.burst_rounds / (now - self.burst_at))
        # Nothing but the rest of this burst is expected until the usual silence has passed.
        return max(in_burst, rounds + min(self.usual_silence / seconds, 1) * (max(in_burst, 0) - rounds))


def _local_bins(zone: str, now: float) -> float:
    """Half hours since the epoch by the local clock, so that a day's shape keeps its place when the clocks change."""
    return (now + utc_offset(zone, now)) / BIN_SECONDS


def _by_past_days(counts: list[int], elapsed: float, bins: float) -> float:
    """The rounds in the next `bins` half hours, when a share `elapsed` of the last count's half hour has passed.

    Days are cut at the end's time of day. Each past day gives two forecasts for the rest of this one: its own rest,
    scaled by how busy today is, and its total less today's rounds so far. The second suits a burst whose hour wanders.
    They are weighted by the inverse of their variance over the past days. Whole days beyond repeat the last week.
    """
    sums, last = [0, *accumulate(counts)], len(counts) - 1

    def rounds_before(place: float) -> float:
        whole = int(place)
        return sums[whole] + (place - whole) * counts[whole] if place > 0 else 0.0

    whole_days, now, end = int(bins // DAY_BINS), last + elapsed, last + elapsed + bins % DAY_BINS
    cuts = [rounds_before(end - days * DAY_BINS) for days in range(1, last // DAY_BINS + 2)]
    so_far, totals = sums[-1] - cuts[0], [later - earlier for later, earlier in pairwise(cuts)]
    weights = rests = rest_squares = day_rounds = day_squares = 0.0
    for days, total in enumerate(totals, 1):
        if total <= 0:  # closed or down, unlike today
            continue
        lag, noise = days * DAY_BINS, DAY_NOISE * max(total, so_far)
        then, since = rounds_before(now - lag), max(last - LEVEL_SECONDS // BIN_SECONDS, lag)
        lately, lately_then = sums[-1] - sums[since], then - sums[since - lag]
        likeness = (min(lately, lately_then) + noise) / (max(lately, lately_then) + noise)
        weight = likeness * (1 if days % 7 else SAME_WEEKDAY_WEIGHT)
        # The fewer rounds that day had in these hours, the less their ratio says of the rest of it.
        trust = lately_then / (lately_then + noise * LEVEL_SECONDS / DAY)
        level = (lately / lately_then) ** trust if lately_then > 0 else 1.0
        rest = level * (cuts[days - 1] - then)
        weights += weight
        rests += weight * rest
        # Any share of that day's half hour may have come by this time, and a uniform share has a variance of 1/12.
        rest_squares += weight * (rest**2 + (level * counts[last - lag]) ** 2 / 12)
        day_rounds += weight * total
        day_squares += weight * total**2
    if not weights:
        return 0.0
    rest, total = rests / weights, day_rounds / weights
    rest_variance = max(rest_squares / weights - rest**2, 0)
    total_variance = day_squares / weights - total**2 + (DAY_NOISE * max(total, so_far)) ** 2
    rest += rest_variance / (rest_variance + total_variance) * (max(total - so_far, 0) - rest)
    if not whole_days:
        return rest
    known = totals[: int(end // DAY_BINS) - 1] or [sums[-1] - rounds_before(now - DAY_BINS)]
    # Tomorrow is like six days ago, and so on. An empty day may have been downtime, so the week before stands in.
    weekdays = [known[(5 - day) % 7 :: 7] or [sum(known) / len(known)] for day in range(7)]
    week = [same[0] or same[-1] for same in weekdays]
    return rest + whole_days // 7 * sum(week) + sum(week[: whole_days % 7])
