"""The rule for every reader of records: whatever goes wrong in reading one, it is set aside and the rest go on.

A record that raised an error would raise it again at every restart, so no type of error is let through.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import msgspec

MAX_DETAIL_CHARACTERS = 200

R = TypeVar("R")
T = TypeVar("T")


def cause_of(error: Exception) -> str:
    """Satchel's own refusals are ValueErrors, and are worded for the user already."""
    if isinstance(error, ValueError | msgspec.DecodeError):
        return str(error)
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    return f"reading it failed ({type(error).__name__}: {str(error)[:MAX_DETAIL_CHARACTERS]})"


def read_each(
    records: Iterable[R], read: Callable[[R], T], set_aside: Callable[[R, str], object] = lambda *_: None
) -> Iterator[tuple[R, T]]:
    """Each record that can be read, with the result. Each other goes to `set_aside`, with the cause."""
    for record in records:
        try:
            result = read(record)
        except Exception as error:
            set_aside(record, cause_of(error))
        else:
            yield record, result
