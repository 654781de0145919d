"""Tells the user of the records that a command cannot read, while it goes on with the rest."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from satchel.cli.common.terminal import warn
from satchel.service.set_aside import read_each

MAX_SHOWN = 20

T = TypeVar("T")


class SetAside:
    """It lists the first few with their causes, and counts them all."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, location: str, cause: str) -> None:
        self.count += 1
        if self.count <= MAX_SHOWN:
            warn(f"{location}: {cause}")

    def read(self, records: Iterable[tuple[str, bytes]], read: Callable[[bytes], T]) -> Iterator[tuple[str, T]]:
        """Each record comes, and each result goes, with its location."""
        results = read_each(records, lambda record: read(record[1]), lambda record, cause: self.add(record[0], cause))
        return ((location, result) for (location, _), result in results)

    def sum_up(self) -> None:
        if self.count:
            warn(f"Left out {self.count:,} record{'s' * (self.count > 1)} that could not be read.")
