"""The periods over which budgets renew, by the calendar of a named time zone."""

import re
from datetime import datetime, timedelta
from difflib import get_close_matches
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from satchel.contract.errors import shown
from satchel.contract.times import parse_duration

HOUR, DAY = 3600, 86_400
_MONDAY = datetime(1970, 1, 5)
_WORDS = {"hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}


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
    """Finds the boundaries of periods. Weeks begin on Monday.

    A period of up to an hour has a fixed length. Where a clock change moves its boundaries, the period under way runs
    its length and the next is cut short. A longer period follows the local clock through the change.
    """

    def __init__(self, period: str, zone: str) -> None:
        self._zone = ZoneInfo(zone)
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
            number = (local - _MONDAY) // timedelta(seconds=length)
        # Around a daylight saving change, the local time may lie on the wrong side of a boundary.
        while self._start(number + 1) <= time:
            number += 1
        while self._start(number) > time:
            number -= 1
        return self._start(number), self._start(number + 1)

    def _around_short(self, time: float) -> tuple[float, float]:
        length, zone = self.usual_seconds, self._zone.key
        offset, old_offset = utc_offset(zone, time), utc_offset(zone, time - 2 * length)
        start, old_start = time - (time + offset) % length, time - (time + old_offset) % length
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
            local = datetime(year, month + 1, 1)
        else:
            local = _MONDAY + number * timedelta(seconds=self.usual_seconds)
        start = local.replace(tzinfo=self._zone).timestamp()
        is_skipped = local.replace(tzinfo=self._zone, fold=1).timestamp() < start
        # A time that the clock skips is read by the old clock, which can put it after the next period's start.
        return min(start, self._start(number + 1)) if is_skipped else start


calendar_of = lru_cache(maxsize=64)(Calendar)
