"""The periods over which budgets renew, by the calendar of a named time zone.

A *schedule* names a cap's periods in full: "1d", "1w from sunday 06:00", "1mo from 15" or "rolling 30d".
"""

import re
from calendar import monthrange
from datetime import datetime, timedelta
from datetime import time as time_of_day
from difflib import get_close_matches
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from satchel.contract.errors import shown
from satchel.contract.times import parse_duration

HOUR, DAY = 3600, 86_400
_MONDAY = datetime(1970, 1, 5)
_WORDS = {"hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_START = re.compile(r"(?:([a-z]{3,9})|(\d\d?)(?:st|nd|rd|th)?)?(?:(?:^|[ ,]+)(\d\d?):([0-5]\d)(?::00)?)?")
_ROLLING, _FROM = "rolling ", " from "


def period_name(period: object) -> object:
    """The canonical spelling of a period, such as "6h", "1d" or "1mo"."""
    if isinstance(period, bool) or not isinstance(period, str | int | float):
        return period
    text = _WORDS.get(str(period).strip().lower(), str(period).strip())
    text = f"1{text}" if text.isalpha() else text
    if months := re.fullmatch(r"(\d{1,2})\s*(?:mo|mon|month|months)", text.lower()):
        seconds = int(months[1]) * 31.0 * DAY
    else:
        try:
            seconds = float(str(parse_duration(text)))
        except ValueError:
            cause = "could be minutes or months" if re.search(r"\d\s*M\b", text) else "is not a period"
            raise ValueError(f'{shown(period)} {cause}; write one such as "30min", "1h", "1d", "1w" or "1mo"') from None
    if not 1 <= seconds <= 372 * DAY or seconds % 1:
        raise ValueError(f"{shown(period)} should be a whole number of seconds, from one second to a year")
    if months:
        return f"{int(months[1])}mo"
    units = (("w", 7 * DAY), ("d", DAY), ("h", HOUR), ("min", 60), ("s", 1))
    return next(f"{int(seconds) // length}{unit}" for unit, length in units if seconds % length == 0)


def rolling_name(length: object) -> object:
    if isinstance(name := period_name(length), str) and name.endswith("mo"):
        raise ValueError(f'{shown(length)} has no fixed length; write days, as in "30d"')
    return name


def start_name(start: object) -> object:
    """The canonical spelling of a period's start: a weekday or a day of the month, a time of day, or both."""
    if start is None:
        return None
    text = str(start).strip().lower() if isinstance(start, str | int | time_of_day) else ""
    found = _START.fullmatch(text) if text else None
    word, day, hour, minute = found.groups() if found else (None,) * 4
    weekday = next((name for name in _WEEKDAYS if word and name.startswith(word)), None)
    if not found or (word and not weekday) or (day and not 1 <= int(day) <= 31) or int(hour or 0) > 23:
        raise ValueError(
            f'{shown(start)} is not a start; write a weekday such as "sunday", a time such as "06:00", '
            'a day of the month such as 15, or a day and a time, as in "sunday 06:00"'
        )
    return " ".join(filter(None, (weekday, day and str(int(day)), hour and f"{int(hour):02}:{minute}")))


def schedule_of(period: str | None, start: str | None) -> str | None:
    """Raises ValueError for a start that does not suit the period."""
    if period is None:
        if start is not None:
            raise ValueError('period_start: needs a period, such as "1d"')
        return None
    words = (start or "").split()
    if words and words[0] in _WEEKDAYS and not period.endswith("w"):
        raise ValueError(f'period_start: a weekday needs a period of weeks, such as "1w", and not "{period}"')
    if words and words[0].isdigit() and not period.endswith("mo"):
        raise ValueError(
            f'period_start: a number is a day of the month, and the period is "{period}"; '
            'write a time of day as in "06:00"'
        )
    words = [word for word in words if word not in ("monday", "1", "00:00")]
    return period + _FROM + " ".join(words) if words else period


def rolling_schedule(length: str) -> str:
    return _ROLLING + length


def is_rolling(schedule: str | None) -> bool:
    return schedule is not None and schedule.startswith(_ROLLING)


def zone_name(name: str) -> str:
    if name == "UTC":
        return name
    zones = {zone.lower(): zone for zone in sorted(available_timezones() - {"localtime"})}
    typed = name.strip().lower().replace(" ", "_")[:100]
    if typed in zones:
        return zones[typed]
    closest = [zone for zone in zones if zone.endswith(f"/{typed}")] or get_close_matches(typed, zones, n=1, cutoff=0.8)
    fix = f"did you mean {zones[closest[0]]!r}?" if closest else 'write one such as "Europe/Paris"'
    raise ValueError(f"unknown time zone {shown(name)}; {fix}")


def utc_offset(zone: str, time: float) -> float:
    """The seconds by which the zone's clock is ahead of UTC at this time."""
    offset = datetime.fromtimestamp(time, ZoneInfo(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0


class Calendar:
    """Finds the boundaries of periods. A rolling schedule has none, and is cut into stretches of its length.

    A period of up to an hour has a fixed length. Where a clock change moves its boundaries, the period under way runs
    its length and the next is cut short. A longer period follows the local clock through the change.
    """

    def __init__(self, schedule: str, zone: str) -> None:
        period, _, start = schedule.removeprefix(_ROLLING).partition(_FROM)
        self._zone, self._day, self._shift = ZoneInfo(zone), 1, 0  # the shift is in seconds of the local clock
        for word in start.split():
            if word.isdigit():
                self._day = int(word)
            else:
                self._shift += (
                    DAY * _WEEKDAYS.index(word) if word in _WEEKDAYS else HOUR * int(word[:2]) + 60 * int(word[3:])
                )
        self._months = int(period[:-2]) if period.endswith("mo") else 0
        self.usual_seconds = 30.4 * DAY * self._months or float(str(parse_duration(period)))

    def around(self, time: float) -> tuple[float, float]:
        """The start and end of the period that holds this time."""
        length = self.usual_seconds
        if length <= HOUR:
            return self._around_short(time // 1)
        local = datetime.fromtimestamp(time, self._zone).replace(tzinfo=None)
        if self._months:
            number = (12 * local.year + local.month - 1) // self._months
        else:
            number = (local - _MONDAY - timedelta(seconds=self._shift)) // timedelta(seconds=length)
        # Around a daylight saving change, the local time may lie on the wrong side of a boundary.
        while self._start(number + 1) <= time:
            number += 1
        while self._start(number) > time:
            number -= 1
        return self._start(number), self._start(number + 1)

    def _around_short(self, time: float) -> tuple[float, float]:
        length, zone = self.usual_seconds, self._zone.key
        offset, old_offset = utc_offset(zone, time), utc_offset(zone, time - 2 * length)
        start, old_start = (time - (time + each - self._shift) % length for each in (offset, old_offset))
        if start != old_start:
            if utc_offset(zone, old_start) == old_offset:  # under way when the clock changed
                return old_start, old_start + length
            if utc_offset(zone, old_start - length) == old_offset:  # that period ended at `old_start`
                return max(start, old_start), start + length
        return start, start + length

    def _start(self, number: int) -> float:
        """When the period with this number begins, in epoch seconds."""
        if self._months:
            year, month = divmod(number * self._months, 12)
            local = datetime(year, month + 1, min(self._day, monthrange(year, month + 1)[1]))
        else:
            local = _MONDAY + number * timedelta(seconds=self.usual_seconds)
        local += timedelta(seconds=self._shift)
        start = local.replace(tzinfo=self._zone).timestamp()
        is_skipped = local.replace(tzinfo=self._zone, fold=1).timestamp() < start
        # A time that the clock skips is read by the old clock, which can put it after the next period's start.
        return min(start, self._start(number + 1)) if is_skipped else start


calendar_of = lru_cache(maxsize=64)(Calendar)
