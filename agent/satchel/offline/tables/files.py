"""Opens a user's file, gzipped or not, and says how far it has been read."""

import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from satchel.contract.text import read_lines

MAX_LINE = 4 << 20
PROGRESS_LINES = 2000


class FileError(ValueError):
    """The message names the file, the place and the cause."""


@dataclass(frozen=True)
class InputFile:
    """A file, with the user's hints on how to read it. Most commands read it twice, so it cannot be a pipe."""

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    on_progress: Callable[[float], None] = lambda share: None
    topic: str | None = None  # set if the file is a copy of a campaign's history topic

    def __str__(self) -> str:
        return self.topic or str(self.path)

    def head(self) -> bytes:
        with self._opened() as (_, stream):
            return bytes(stream.read(16))

    def lines(self) -> Iterator[str]:
        with self._opened() as (raw, stream):
            size = os.fstat(raw.fileno()).st_size or 1
            try:
                for number, line in enumerate(read_lines(stream, self.encoding, MAX_LINE)):
                    if not number % PROGRESS_LINES:
                        self.on_progress(raw.tell() / size)
                    yield line
            except ValueError as error:
                hint = ", or name its encoding, as in --encoding cp1252" if "save the file" in str(error) else ""
                raise FileError(f"{self}: {error}{hint}") from None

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
