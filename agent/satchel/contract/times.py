"""Durations and timestamps, in the spellings people use."""

import re
from datetime import UTC, datetime

_UNIT_SECONDS = {
    name: seconds
    for names, seconds in [
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("w week weeks", 604_800),
    ]
    for name in names.split()
}
_NUMBER = r"\d+(?:\.\d+)?"
_is_number = re.compile(_NUMBER).fullmatch
_PART = rf"({_NUMBER})\s*([a-z]+)\s*"

# Epoch seconds stay below this until the year 5138, and epoch milliseconds passed it in 1973.
MAX_EPOCH_SECONDS = 1e11
JUMP_SECONDS = 60.0  # a clock that moves by less than this is only being adjusted


def parse_duration(value: object) -> object:
    """Convert text such as "1h30m" to seconds. Any other type is left for the field to check."""
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if _is_number(text):
        return float(text)
    if re.search(r"\d\s*M\b", value):
        raise ValueError(f"{value[:40]!r} could be minutes or months; write m or min, or a number of days")
    parts = re.findall(_PART, text) if re.fullmatch(f"(?:{_PART})+", text) else []
    if not parts or any(unit not in _UNIT_SECONDS for _, unit in parts):
        raise ValueError(f'{value[:40]!r} is not a duration; write one such as "500ms", "30s", "10m" or "1h30m"')
    return sum(float(number) * _UNIT_SECONDS[unit] for number, unit in parts)


def parse_timestamp(value: object) -> object:
    """Convert a time to epoch seconds.

    It may be in epoch seconds, milliseconds, microseconds or nanoseconds, or in ISO 8601 (UTC unless it names a zone).
    """
    if isinstance(value, str):
        try:
            text = value.strip()
            value = float(text) if _is_number(text) else datetime.fromisoformat(text)
        except ValueError:
            raise ValueError("is not a time; write epoch seconds, epoch milliseconds or ISO 8601") from None
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    if isinstance(value, int | float) and value >= 0:
        for per_second in (1, 10**3, 10**6, 10**9):
            if value < MAX_EPOCH_SECONDS * per_second:
                return value / per_second
    return value


def present(known: float, clock: float) -> float:
    """The time to go on from `known` with. It goes back only where the clock shows that `known` came from a jump."""
    return clock if clock < known - JUMP_SECONDS else max(clock, known)
