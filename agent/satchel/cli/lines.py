"""Files of JSON lines."""

import sys
from collections.abc import Iterator
from pathlib import Path

from satchel.cli.options import UsageError
from satchel.contract.text import json_lines

STANDARD_INPUT = Path("-")


def event_lines(path: Path) -> Iterator[tuple[str, bytes]]:
    """Each line that is not blank, as UTF-8, after its place for messages."""
    name = "standard input" if path == STANDARD_INPUT else str(path)
    try:
        # Not sys.stdin, whose lock a reading thread would still hold when the interpreter exits.
        with open(sys.stdin.fileno() if path == STANDARD_INPUT else path, "rb") as source:
            yield from ((f"{name}, line {number}", line) for number, line in json_lines(source))
    except OSError as error:
        raise UsageError(f"{name}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None
