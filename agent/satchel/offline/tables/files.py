"""Opens a user's file, gzipped or not, and says how far it has been read."""

import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from satchel.contract.text import read_lines

MAX_LINE = 4 << 20
MAX_COLUMNS = 20_000
MAX_BLANK_ROWS = 1_100_000  # a spreadsheet may save every row of its grid, which has 1,048,576
BLANK_ROWS_PER_ROW = 10  # allowed beyond that
# An archive is refused if it unpacks to more than the sum of these, with the last two for each of its bytes and lines.
FREE_CHARACTERS, MAX_EXPANSION, LINE_CHARACTERS = 32 << 20, 200, 1000
PROGRESS_CHARACTERS = 1 << 17

NumberedRow = tuple[int, Sequence[Any]]  # the line number and the cells


class FileError(ValueError):
    """The message names the file, the place and the cause."""


def check_blank_rows(source: object, blank: int, total: int) -> None:
    if blank > MAX_BLANK_ROWS + BLANK_ROWS_PER_ROW * (total - blank):
        raise FileError(f"{source}: has over {MAX_BLANK_ROWS:,} rows with no data; remove them")


@dataclass(frozen=True)
class InputFile:
    """A file, with the user's hints on how to read it. Most commands read it twice, so it cannot be a pipe."""

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    on_progress: Callable[[float], None] = lambda share: None
    topic: str | None = None  # set if the file is a copy of a campaign's history topic
    sheet: str | None = None
    tell: Callable[[str], None] = lambda message: None  # says how the file is read
    warn: Callable[[str], None] = lambda message: None  # says what of it is left out
    dates: str | None = None  # day-first or month-first
    _warned: set[str] = field(default_factory=set)

    def __str__(self) -> str:
        return self.topic or str(self.path)

    def warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self.warn(message)

    def refuse_flags(self, form: str, **given: object) -> None:
        """Refuse each flag that was given although it has no meaning for this form of file."""
        for flag, value in given.items():
            if value:
                raise FileError(f"{self}: is {form}, to which --{flag} does not apply; leave the flag out")

    def head(self) -> bytes:
        with self._opened() as (_, stream):
            return bytes(stream.read(16))

    def lines(self) -> Iterator[str]:
        with self._opened() as (raw, stream):
            size = os.fstat(raw.fileno()).st_size or 1
            blank = characters = checked = 0
            try:
                for number, line in enumerate(read_lines(stream, self.encoding, MAX_LINE), 1):
                    characters += len(line) + 1
                    if not line or line.isspace():
                        blank += 1
                    if characters > checked:
                        checked = characters + PROGRESS_CHARACTERS
                        self.on_progress(raw.tell() / size)
                        check_blank_rows(self, blank, number)
                        if characters > FREE_CHARACTERS + MAX_EXPANSION * size + LINE_CHARACTERS * (number - blank):
                            raise ValueError(f"has huge rows, and unpacks to over {MAX_EXPANSION} times its size")
                    yield line
            except FileError:
                raise
            except ValueError as error:
                hint = ", or name its encoding, as in --encoding cp1252" if "save the file" in str(error) else ""
                raise FileError(f"{self}: {error}{hint}") from None

    def first_lines(self, count: int, characters: int = 1 << 20) -> list[str]:
        """Up to so many lines, ending with the one that passes so many characters."""
        lines = []
        for line in self.lines():
            lines.append(line)
            characters -= len(line)
            count -= bool(line.strip())
            if count <= 0 or characters <= 0:
                break
        return lines

    @contextmanager
    def _opened(self) -> Iterator[tuple[io.BufferedReader, Any]]:
        if self.path.exists() and not self.path.is_file():
            raise FileError(f"{self}: is not a plain file; save it as one first")
        try:
            with self.path.open("rb") as raw:
                is_gzip = raw.peek(2)[:2] == b"\x1f\x8b"
                yield raw, io.BufferedReader(gzip.GzipFile(fileobj=raw), 1 << 16) if is_gzip else raw
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise FileError(f"{self}: its gzip is damaged or cut short") from None
        except OSError as error:
            raise FileError(f"{self}: {error.strerror}") from None
