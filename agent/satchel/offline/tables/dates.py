"""Reads a column of times as people, databases and spreadsheets write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

from satchel.contract.errors import shown
from satchel.contract.times import MAX_EPOCH_SECONDS, parse_timestamp
from satchel.offline.tables.cells import CellParser
from satchel.offline.tables.files import InputFile

DAY_NUMBERS = 30_000, 60_000  # a spreadsheet's numbers for 1982 to 2064. As epoch seconds they are all on one day
EPOCH_DAY_NUMBER = 25_569
MIN_LIKELY_SECONDS = 1e8  # in 1973
_MAX_LENGTH = 60
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for end in (3, 4, None)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_CLOCK = re.compile(
    r"(?:t|at |(?<=\d{4}):|(?<![\d:]))(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:])\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?(?: utc)?"
)
_PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?")  # as in 20260325


def _split(text: str) -> tuple[list[str], timedelta]:
    """The three parts of the date, and the time from its midnight in UTC."""
    text, seconds = _WEEKDAY.sub("", text.lower()), 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups("")
        if int(hour) > (12 if half else 24) or int(minute) > 59:
            raise ValueError
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float(second.replace(",", ".") or 0)
        seconds -= (3600 * int(zone_hours or 0) + 60 * int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
    parts = re.findall(r"\d+|[a-z]+|[^-\s/.,年月日]", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        raise ValueError
    return parts, timedelta(seconds=seconds)


def _readings(text: str) -> dict[str, datetime]:
    """The times that the text can mean, each under the order that it needs, or under "" if it needs none."""
    found = {}
    with suppress(ValueError):
        (first, second, third), clock = _split(text)
        if len(first) == 4 and first.isdigit():
            orders = {"": (first, second, third)}
        elif first in _MONTHS or second in _MONTHS:
            orders = {"": (third, first, second) if first in _MONTHS else (third, second, first)}
        else:
            orders = {"day-first": (third, second, first), "month-first": (third, first, second)}
        for order, (year, month, day) in orders.items():
            with suppress(ValueError, OverflowError):
                whole_year = datetime.strptime(year, "%y").year if len(year) < 4 else int(year)
                found[order] = datetime(whole_year, _MONTHS.get(month) or int(month), int(day)) + clock
    return found


class TimeColumn:
    """`sample` has the column's first cells. `every_cell` is read only if a date such as 03/04/2026 needs that."""

    def __init__(
        self, source: InputFile, cells: CellParser, sample: Sequence[Any], every_cell: Callable[[], Iterable[Any]]
    ) -> None:
        self._source, self._value, self._every_cell = source, cells.value, every_cell
        numbers = []
        for cell in sample:
            with suppress(ValueError):
                if type(value := cells.value(cell)) in (int, float):
                    numbers.append(value)
        self._has_day_numbers = bool(numbers) and DAY_NUMBERS[0] <= min(numbers) <= max(numbers) <= DAY_NUMBERS[1]

    def seconds(self, line: int, cell: Any) -> float | None:
        """Epoch seconds. A time that cannot be read costs a warning and not the round, as no estimate uses it."""
        try:
            if (value := self._value(cell)) is None:
                return None
            time = parse_timestamp(self._plain(line, value))
            if isinstance(time, float) and -MAX_EPOCH_SECONDS / 2 < time < MAX_EPOCH_SECONDS:
                return time
        except _AmbiguousDateError:
            self._warn(line, cell, "could have the day or the month first, so such times are left out; add --dates")
            return None
        except (ValueError, OverflowError):
            pass
        self._warn(line, cell, "cannot be read, so such times are left out; write them as 2026-03-25T14:30:00+01:00")
        return None

    def _warn(self, line: int, cell: Any, what: str) -> None:
        self._source.warn_once(what, f"Warning: {self._source}, line {line:,}: the time {shown(cell)} {what}.")

    def _plain(self, line: int, value: Any) -> Any:
        """The value in a form that an event's time can have."""
        if type(value) in (int, float):
            return self._from_number(line, value)
        if not isinstance(value, str) or len(value) > _MAX_LENGTH:
            return None if isinstance(value, bool) else value
        with suppress(ValueError):
            return datetime.fromisoformat(value)
        readings = _readings(value)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        # Nobody who puts the month first writes dots.
        if not (order := self._source.dates or self._order or ("day-first" if re.match(r"\d+\.", value) else None)):
            raise _AmbiguousDateError
        return readings[order]

    def _from_number(self, line: int, number: float) -> float | datetime:
        if self._has_day_numbers and number < MIN_LIKELY_SECONDS:
            self._source.warn_once("day numbers", "Took the times as a spreadsheet's day numbers, in UTC.")
            return round((number - EPOCH_DAY_NUMBER) * 86_400, 3)
        if number % 1 == 0 and (packed := _PACKED.fullmatch(str(int(number)))):
            with suppress(ValueError):
                return datetime.strptime("".join(packed.groups("00")), "%Y%m%d%H%M%S")
        if number < MIN_LIKELY_SECONDS:
            self._warn(line, number, "is taken as epoch seconds, which puts it before 1974")
        return number

    @cached_property
    def _order(self) -> str | None:
        """The order that the column's other dates show, if they agree."""
        shown_orders, previous = set[str](), None
        for cell in self._every_cell():
            if cell != previous and type(cell) is str and len(cell) <= _MAX_LENGTH:
                previous = cell
                if len(readings := _readings(cell.strip())) == 1:
                    shown_orders |= readings.keys() - {""}
        return shown_orders.pop() if len(shown_orders) == 1 else None


class _AmbiguousDateError(Exception):
    pass
