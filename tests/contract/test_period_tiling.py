"""Periods of any length tile time in any zone."""

import random
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from satchel.contract.periods import DAY, HOUR, Calendar, utc_offset

ZONE_YEARS = [
    ("Europe/Berlin", 2026),
    ("Australia/Lord_Howe", 2026),  # changes by half an hour
    ("Asia/Kathmandu", 1985),  # by a quarter of an hour
    ("Pacific/Apia", 2011),  # skips a whole day
    ("Pacific/Kwajalein", 1969),  # repeats 23 hours
    ("America/Sao_Paulo", 2018),  # changes at midnight
    ("Antarctica/Troll", 2026),  # by two hours
    ("Africa/Monrovia", 1972),  # by 44 minutes and 30 seconds
]
PERIODS = ["1s", "7s", "7min", "20min", "45min", "59min", "1h", "61min", "90min", "2h", "7h", "1d", "25h", "1w", "1mo"]


def clock_changes(zone, year):
    first = int(datetime(year, 1, 1, tzinfo=UTC).timestamp())
    for before, after in pairwise(range(first, first + 368 * DAY, DAY)):
        if utc_offset(zone, before) != utc_offset(zone, after):
            while after - before > 1:
                middle = (before + after) // 2
                is_before = utc_offset(zone, middle) == utc_offset(zone, before)
                before, after = (middle, after) if is_before else (before, middle)
            yield after


@pytest.mark.parametrize(("zone", "year"), ZONE_YEARS)
def test_periods_tile_time_across_clock_changes(zone, year):
    rng, changes = random.Random(zone), list(clock_changes(zone, year))
    assert changes
    for period in PERIODS + [f"{rng.randint(1, most)}s" for most in (HOUR, 2 * DAY) for _ in range(20)]:
        calendar = Calendar(period, zone)
        for change in changes:
            start = calendar.around(change - 3 * calendar.usual_seconds)[0]
            for _ in range(30):
                end = calendar.around(start)[1]
                assert start < end
                inside = [start, end - 0.001, *(rng.uniform(start, end) for _ in range(4))]
                assert {calendar.around(time) for time in inside} == {(start, end)}, (period, change)
                start = end


@pytest.mark.parametrize(("zone", "year"), ZONE_YEARS)
def test_short_periods_keep_to_the_local_clock_except_just_after_a_change(zone, year):
    rng = random.Random(zone)
    for change in clock_changes(zone, year):
        shift = utc_offset(zone, change) - utc_offset(zone, change - 1)
        for length in [60, 900, 1800, 2700, HOUR, *(rng.randint(1, HOUR) for _ in range(20))]:
            for time in (change + rng.randint(-4 * length, 4 * length) for _ in range(20)):
                if shift % length == 0 or not change <= time < change + 2 * length:
                    start = time - (time + utc_offset(zone, time)) % length
                    assert Calendar(f"{length}s", zone).around(time) == (start, start + length)
