"""Files of JSON lines."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from satchel.cli.common.options import UsageError
from satchel.contract.text import json_lines

if TYPE_CHECKING:
    from satchel.bus.base import Partition, Record

STANDARD_INPUT = Path("-")


def event_lines(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the location, for error messages, and the UTF-8 bytes of each line that is not blank."""
    name = "standard input" if path == STANDARD_INPUT else str(path)
    try:
        # Avoid sys.stdin itself: a reading thread would still hold its lock when the interpreter exits.
        with open(sys.stdin.fileno() if path == STANDARD_INPUT else path, "rb") as file:
            yield from ((f"{name}, line {number}", line) for number, line in json_lines(file))
    except OSError as error:
        raise UsageError(f"{name}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None


def as_line(value: bytes | None) -> bytes:
    # In JSON a raw line break can only be whitespace, so replacing it changes nothing.
    return b" ".join((value or b"null").splitlines()) + b"\n"


def place_of(partition: "Partition", record: "Record") -> str:
    return f"{partition.topic}, partition {partition.number}, offset {record.offset}"
