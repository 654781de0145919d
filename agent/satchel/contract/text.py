"""Text files as people save them."""

import codecs
import io
from collections.abc import Iterator
from functools import partial

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Our files begin with ASCII, so a zero beside the first character gives unmarked UTF-16 away.
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"


def read_lines(source: io.BufferedReader, code_page: str | None = None, longest: int = -1) -> Iterator[str]:
    """Each line without its end. A code page cannot be told from its bytes, so unless named it is refused."""
    head, number = source.peek(4)[:4], 0
    encoding = _encoding(head)
    if code_page and encoding == "utf-8" and not head.startswith(codecs.BOM_UTF8):
        encoding = code_page
    try:
        for line in iter(partial(io.TextIOWrapper(source, encoding, errors="surrogateescape").readline, longest), ""):
            if not line.isascii():
                line.encode()  # fails on the bytes that were escaped
            number += 1
            if len(line) == longest:
                raise ValueError(f"line {number} is longer than {longest:,} characters")
            yield line.rstrip("\n").lstrip("\ufeff")
    except UnicodeError:
        raise ValueError(f"line {number + 1} is not {encoding.upper()} text; save the file as UTF-8") from None


def json_lines(source: io.BufferedReader) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, as UTF-8, after its number."""
    for number, line in enumerate(read_lines(source), 1):
        if number == 1 and (line.strip() in ("[", "{") or line.lstrip().startswith("[{")):
            raise ValueError("is one JSON document; write one event a line, as `jq -c '.[]'` does for an array")
        if line.strip():
            yield number, line.strip().encode()
