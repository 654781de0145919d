"""Remembers what was worked out for a candidate, since most are offered in round after round."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from operator import not_
from typing import Generic, TypeVar, cast

MAX_BYTES = 4 << 20  # of the candidates' JSON
ENTRY_BYTES = 100  # added for each, so that short ones are bounded too

Key = TypeVar("Key")
Value = TypeVar("Value")


class Cache(Generic[Key, Value]):
    """It forgets everything once it is full. Threads may share it. A value must count as true."""

    def __init__(self, size: Callable[[Key], int]) -> None:
        """A key of size 0 will not come again, and is not kept."""
        self._size, self._room = size, MAX_BYTES
        self._values: dict[Key, Value] = {}

    def values(self, keys: Sequence[Key], make: Callable[[list[Key]], Iterable[Value]]) -> list[Value]:
        """`make` is given all the keys that are missing at once."""
        found = list(map(self._values.get, keys))
        if all(found):
            return cast("list[Value]", found)
        missing = list(dict.fromkeys(compress(keys, map(not_, found))))
        made = dict(zip(missing, make(missing), strict=True))
        sizes = list(map(self._size, missing))
        self._room -= (size := sum(sizes) + ENTRY_BYTES * len(sizes))
        if self._room < 0:
            self._values, self._room = {}, MAX_BYTES - min(size, MAX_BYTES)
        if size <= MAX_BYTES:
            self._values.update(made if all(sizes) else compress(made.items(), sizes))
        return cast("list[Value]", list(map(made.get, keys, found)))
