"""The traffic forecast, judged by what a pacer that trusts it would earn."""

import copy
import math
import random
from collections import defaultdict

import msgspec
import pytest

from satchel.contract.periods import DAY, HOUR, Calendar, utc_offset
from satchel.core.pacing.traffic import TrafficForecast

MONDAY = 1_772_409_600  # 2 March 2026, UTC


def daytime(days, level=lambda day: 1, zone="UTC"):
    """A batch every ten minutes and 7,200 rounds a day, with a peak at 15:00 of five times the low."""
    for now in range(MONDAY, MONDAY + days * DAY, 600):
        hour = (now + utc_offset(zone, now)) % DAY / HOUR
        if rounds := round(level((now - MONDAY) // DAY) * (50 + 33 * math.cos((hour - 15) / 12 * math.pi))):
            yield now, rounds


def bursts(times, calls=10):
    return [(MONDAY + time + call, 5000 // calls) for time in times for call in range(calls)]


def noted(batches, zone="UTC"):
    forecast = TrafficForecast()
    for now, rounds in batches:
        forecast.note(zone, now, rounds)
    return forecast


def earned(batches, period="1d", zone="UTC"):
    """By period, as a share of hindsight's. A round is worth a uniform draw squared, and a fifth can be paid for."""
    forecast, calendar, periods = TrafficForecast(), Calendar(period, zone), defaultdict(list)
    for now, rounds in sorted(batches):
        end = calendar.around(now)[1]
        periods[end].append((rounds, forecast.rounds_until(zone, now, end, rounds)))
        forecast.note(zone, now, rounds)
    shares = []
    for forecasts in periods.values():
        total = sum(rounds for rounds, _ in forecasts)
        left, worth = total / 5, 0
        for rounds, to_come in forecasts:
            served = min(left / to_come, 1)
            left, worth = left - served * rounds, worth + rounds * (1 - (1 - served) ** 3)
        shares.append(worth / total / (1 - 0.8**3))
    return shares


def test_quiet_weekends_are_learned():
    assert min(earned(daytime(21, lambda day: 0.2 if day % 7 >= 5 else 1))[7:]) > 0.98


def test_the_level_follows_the_day():
    assert min(earned(daytime(14, lambda day: random.Random(day).uniform(0.6, 1.6)))[2:]) > 0.96


def test_a_spike_spoils_no_later_day():
    assert min(earned([*daytime(14), *bursts([3.4 * DAY])])[4:]) > 0.97


@pytest.mark.parametrize("hour", range(0, 24, 3))
def test_a_first_day_may_start_at_any_hour(hour):
    first, *later = earned(batch for batch in daytime(3) if batch[0] >= MONDAY + hour * HOUR)
    assert first > 0.75
    assert min(later) > 0.93


@pytest.mark.parametrize("wander", [0, 5 * HOUR])
@pytest.mark.parametrize("background", [0, 0.5])
def test_a_nightly_burst_gets_its_share(wander, background):
    rng = random.Random(1)
    nightly = bursts(day * DAY + HOUR + rng.uniform(0, wander) for day in range(14))
    shares = earned([*nightly, *daytime(14, lambda day: background)])[3:]
    assert sum(shares) / len(shares) > 0.96


@pytest.mark.parametrize(("period", "seconds"), [("1min", 60), ("1h", HOUR), ("1d", DAY), ("1w", 7 * DAY)])
def test_one_job_a_period_gets_the_whole_budget(period, seconds):
    times = [5 + number * seconds for number in range(8)]
    assert min(earned(bursts(times, calls=1), period)) > 0.99
    assert min(earned(bursts(times, calls=5), period)[2:]) > 0.99


@pytest.mark.parametrize("seconds", [1, 60, HOUR, DAY, 30 * DAY, 365 * DAY])
def test_a_steady_rate_is_known_within_a_minute(seconds):
    forecast = noted((MONDAY + tick / 10, 3) for tick in range(600))
    assert forecast.rounds_until("UTC", MONDAY + 60, MONDAY + 60 + seconds, 3) == pytest.approx(30 * seconds, rel=0.05)


@pytest.mark.parametrize("days", [1, 2, 3, 6, 30])
def test_days_ahead_follow_the_week(days):
    batches, now = list(daytime(50, lambda day: 0.2 if day % 7 >= 5 else 1)), MONDAY + 17.5 * DAY
    end = now + (days + 0.5) * DAY
    forecast = noted(batch for batch in batches if batch[0] < now)
    truth = sum(rounds for time, rounds in batches if now <= time < end)
    assert forecast.rounds_until("UTC", now, end, 70) == pytest.approx(truth, rel=0.05)


def test_the_shape_keeps_to_the_local_clock():
    zone = "America/New_York"  # its clocks change on 8 March
    assert min(earned(daytime(10, zone=zone), zone=zone)[3:-1]) > 0.99


@pytest.mark.parametrize("known", [2, 6, 20])
@pytest.mark.parametrize("away", [0.3, 2, 5, 365.2, 36_500])
@pytest.mark.parametrize("comes_back", [False, True])
def test_downtime_or_a_wrong_clock_keeps_what_was_learned(known, away, comes_back):
    forecast, now = noted(daytime(known)), MONDAY + known * DAY
    forecast.note("UTC", now + away * DAY, 50)
    if comes_back:
        forecast.rewind("UTC", now)
    else:
        now += math.ceil(away) * DAY
    for time, rounds in list(daytime(1))[:36]:
        forecast.note("UTC", now + time - MONDAY, rounds)
    truth = sum(rounds for _, rounds in list(daytime(1))[36:])
    assert forecast.rounds_until("UTC", now + 6 * HOUR, now + DAY, 27) == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize("days", [1, 3, 400])
def test_a_stored_usual_day_carries_on(days):
    usual = [0.4] * 24 + [100.0] * 24
    forecast, now = TrafficForecast.from_usual_day(usual, days), MONDAY + 18 * HOUR
    assert forecast.rounds_until("UTC", now, MONDAY + DAY, 1) == pytest.approx(1200, rel=0.05)
    assert TrafficForecast.from_usual_day([], 0).rounds_until("UTC", now, MONDAY + DAY, 7) == 7


@pytest.mark.parametrize("seed", range(20))
def test_any_history_gives_a_sound_forecast_from_a_small_state(seed):
    rng, now = random.Random(seed), 0.0
    zone, forecast = rng.choice(["UTC", "Australia/Lord_Howe", "Pacific/Apia"]), TrafficForecast()
    for _ in range(300):
        now = max(now + rng.choice([0, 1, 1, 1, -1]) * 10 ** rng.uniform(-3, 7), 0)
        if rng.random() < 0.2:
            forecast.rewind(zone, now)
        rounds, before = rng.choice([0, 1, 20, 10**6]), copy.deepcopy(forecast)
        assert rounds <= forecast.rounds_until(zone, now, now + 10 ** rng.uniform(0, 7.5), rounds) < math.inf
        assert forecast == before
        forecast.note(zone, now, rounds)
    stored = msgspec.msgpack.encode(forecast)
    assert len(stored) < 4000
    assert msgspec.msgpack.decode(stored, type=TrafficForecast) == forecast
