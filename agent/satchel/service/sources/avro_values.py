"""Avro's logical types, as JSON values. A logical type that is unknown or invalid is ignored, as Avro specifies."""

import math
from collections.abc import Callable, Mapping
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Any, Literal
from uuid import UUID

import numpy as np

Convert = Callable[[Any], object]  # raises ValueError or OverflowError for a value that the type cannot have

_EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)
_UNITS = {"D": _DAY, "ms": timedelta(milliseconds=1), "us": timedelta(microseconds=1)}


def _moment(epoch: date, unit: Literal["D", "ms", "us"], count: int) -> str:
    try:
        return (epoch + count * _UNITS[unit]).isoformat()
    except OverflowError:  # a year past 9999 often means "never". As a number, it could pass for another unit's time.
        return str(np.datetime64(count, unit))


def _time_of_day(unit: str, count: int) -> str:
    if not timedelta() <= (since_midnight := count * _UNITS[unit]) < _DAY:
        raise ValueError
    return (_EPOCH + since_midnight).time().isoformat()


def _decimal(scale: int, raw: bytes) -> float:
    unscaled = int.from_bytes(raw, signed=True)
    return unscaled if scale == 0 and abs(unscaled) < 2**63 else float(f"{unscaled}e-{scale}")


_CONVERTERS: dict[tuple[str, str], Convert] = {
    ("int", "date"): partial(_moment, _EPOCH.date(), "D"),
    ("int", "time-millis"): partial(_time_of_day, "ms"),
    ("long", "time-micros"): partial(_time_of_day, "us"),
    ("long", "timestamp-millis"): partial(_moment, _EPOCH.replace(tzinfo=UTC), "ms"),
    ("long", "timestamp-micros"): partial(_moment, _EPOCH.replace(tzinfo=UTC), "us"),
    ("long", "local-timestamp-millis"): partial(_moment, _EPOCH, "ms"),
    ("long", "local-timestamp-micros"): partial(_moment, _EPOCH, "us"),
    ("string", "uuid"): lambda text: str(UUID(text)),
}


def converter(schema: Mapping[str, Any]) -> Convert | None:
    kind, logical = schema["type"], schema.get("logicalType")
    if logical != "decimal" or kind not in ("bytes", "fixed"):
        return _CONVERTERS.get((kind, logical)) if isinstance(logical, str) else None
    precision, scale = schema.get("precision"), schema.get("scale", 0)
    most = math.log10(2) * (8 * schema["size"] - 1) if kind == "fixed" else math.inf
    is_valid = type(precision) is int and type(scale) is int and 0 <= scale <= precision and 0 < precision <= most
    return partial(_decimal, scale) if is_valid else None
