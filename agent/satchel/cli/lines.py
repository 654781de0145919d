"""Files of JSON lines."""

import sys
from collections.abc import Iterator
from pathlib import Path

from satchel.cli.options import UsageError
from satchel.contract.text import read_lines

STANDARD_INPUT = Path("-")


def event_lines(path: Path) -> Iterator[tuple[str, bytes]]:
    """Each line that is not blank, as UTF-8, after its place for messages."""
    name = "standard input" if path == STANDARD_INPUT else str(path)
    try:
        # Not sys.stdin, whose lock a reading thread would still hold when the interpreter exits.
        with open(sys.stdin.fileno() if path == STANDARD_INPUT else path, "rb") as source:
            for number, line in enumerate(read_lines(source), 1):
                if number == 1 and (line.strip() in ("[", "{") or line.lstrip().startswith("[{")):
                    raise ValueError("is one JSON document; write one event a line, as `jq -c '.[]'` does for an array")
                if line.strip():
                    yield f"{name}, line {number}", line.strip().encode()
    except OSError as error:
        raise UsageError(f"{name}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None
