"""Turns the other spellings of an event's field into the plain one. Any other value comes back as it is."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from numbers import Integral
from typing import Any
from uuid import UUID

from pydantic import BaseModel

from satchel.contract.times import parse_timestamp

Spellings = Mapping[str, Callable[[Any], object]]

_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def as_text(value: object) -> object:
    """Accept a whole number or a UUID where text is expected."""
    if type(value) is int or type(value) is str:  # first, as the checks below are slow
        return str(value)
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return str(int(value))
    return str(value) if isinstance(value, Integral | UUID) and not isinstance(value, bool) else value


def as_written(value: object) -> object:
    """Read a float32 0.05 as 0.05. Widened, it would be 0.050000000745, which overruns a hold of 0.05."""
    return float(str(value)) if type(value).__name__ in ("float16", "float32") else value


def as_flag(value: object) -> bool | None:
    """None where the value is no spelling of true or false."""
    if value is None or isinstance(value, list | dict):
        return False if value is None else None
    return _FLAGS.get(str(value).strip().lower())


def as_final(value: object) -> object:
    if (flag := as_flag(value)) is not None:
        return flag
    return value.strip().lower() if isinstance(value, str) else value


def as_list(value: Any) -> object:
    """NumPy's numbers and arrays of them, for a JSON encoder."""
    if isinstance(value, float):  # a float64, whose own methods are slow
        return float(value)
    if value.dtype.kind not in "fiub":
        raise TypeError
    return value.tolist()


def _as_number(value: Any) -> object:
    if isinstance(value, str):
        return float(value) if value.isascii() and "_" not in value else value
    if isinstance(value, float | int | Decimal):
        return float(value)
    return float(str(value) if value.dtype.kind == "f" else value) if getattr(value, "ndim", 1) == 0 else value


def _as_amounts(amounts: Any) -> object:
    """Where null means that nothing is reported."""
    return amounts and {name: _as_number(amount) for name, amount in amounts.items() if amount is not None}


def _as_entry(entry: Any) -> object:
    if isinstance(entry, BaseModel):
        entry = {name: value for name, value in vars(entry).items() if value is not None}
    if type(entry) is not dict:
        return as_text(entry)
    priced = (kind for kind in ("cost", "max_cost") if entry.get(kind))
    costs = {kind: {name: _as_number(amount) for name, amount in entry[kind].items()} for kind in priced}
    return entry | costs | {"id": as_text(entry["id"])}


def as_entries(entries: Any) -> object:
    return list(map(_as_entry, entries)) if type(entries) is list else entries


CONTEXT_SPELLINGS: Spellings = {"id": as_text, "time": parse_timestamp}
OUTCOME_SPELLINGS: Spellings = {
    "id": as_text,
    "outcome_id": as_text,
    "reward": _as_number,
    "cost": _as_amounts,
    "values": _as_amounts,
    "final": as_final,
    "cancelled": lambda value: bool(as_flag(value)),
    "partial": lambda value: bool(as_flag(value)),
    "replaces": lambda value: bool(as_flag(value)),
}
