"""What a cell's text means."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import orjson

ABSENT = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "-", "–", "—", "\\n"])
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_TRUTHS = {"true": True, "false": False}
_ORNAMENTS = str.maketrans({"−": "-", **dict.fromkeys("$€£¥ \u00a0\u202f\u2009'’")})
_NUMBER = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?(e[-+]?\d+)?", re.I | re.A),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[-+]?\d+)?", re.I | re.A),
}
_GROUPED_BY_SPACES = re.compile(r"\D*\d{1,3}(\s\d{3})+([.,]\d*)?\D*")


def _as_number(text: str, mark: str) -> float | None:
    if re.search(r"\d\s+\d", text) and not _GROUPED_BY_SPACES.fullmatch(text):
        return None
    bare = text.translate(_ORNAMENTS)
    if bare.startswith("(") and bare.endswith(")"):  # an accountant's minus
        bare = f"-{bare[1:-1]}"
    digits = bare.removesuffix("%")
    if not _NUMBER[mark].fullmatch(digits):
        return None
    with suppress(ValueError):
        plain = digits.replace("," if mark == "." else ".", "").replace(",", ".")
        return float(f"{plain}e-2" if digits != bare else plain)
    return None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The one that these cells show, if they show just one."""
    marks = set()
    for text in {cell.strip() for cell in cells if len(cell) < 40 and ("," in cell or "." in cell)}:
        readable = [mark for mark in ".," if _as_number(text, mark) is not None]
        if len(readable) == 1:
            marks.add(readable[0])
    return marks.pop() if len(marks) == 1 else None


class Cells:
    """`mark` is the file's decimal mark. Where it is None, 1,234 could be either number, and is refused."""

    def __init__(self, mark: str | None, dots_are_doubtful: bool) -> None:
        self._mark, self._is_plain = mark, mark == "." or not (mark or dots_are_doubtful)
        self._slowly = lru_cache(maxsize=20_000)(self._read)

    def value(self, cell: Any) -> Any:
        """A number, a boolean, text, a list or object from JSON, or None. Parquet's cells are typed already."""
        if type(cell) is not str:
            return None if isinstance(cell, float) and math.isnan(cell) else cell
        if self._is_plain and cell[-1:].isdigit() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return self._slowly(cell) if len(cell) < 100 else self._read(cell)

    def _read(self, cell: str) -> Any:
        text = cell.strip()
        if (lowered := text.lower()) in ABSENT:
            return None
        if lowered in _TRUTHS:
            return _TRUTHS[lowered]
        if text[0] in "[{":
            with suppress(orjson.JSONDecodeError):
                return orjson.loads(text)
        if len(text) > 40 or text != as_text(text):
            return as_text(text)
        numbers = {mark: number for mark in ".," if (number := _as_number(text, mark)) is not None}
        if len(set(numbers.values())) < 2:
            return next(iter(numbers.values()), text)
        if self._mark is None and ("," in text or not self._is_plain):
            raise ValueError(f"{text!r} could be {numbers['.']:g} or {numbers[',']:g}; name the mark with --decimal")
        return numbers[self._mark or "."]

    def number(self, cell: Any) -> float | None:
        value = self.value(cell)
        if type(value) is float or value is None:
            return value
        if isinstance(value, str) and value.lower() in ("yes", "no"):
            return float(value.lower() == "yes")
        try:
            return float(value if not isinstance(value, str) else "")
        except (TypeError, ValueError):
            raise ValueError(f"{str(cell).strip()[:60]!r} is not a number") from None

    def name(self, cell: Any) -> str | None:
        """Of an action or a label. 3 and 3.0 are the same one, and "-" or "NA" may be one too."""
        text = "" if cell is None or cell != cell else as_text(str(cell).strip())
        return re.sub(r"^(\d+)[.,]0+$", r"\1", text) if text.endswith("0") else text or None


def as_text(text: str) -> str:
    """Undoes `harmless`."""
    return text[1:] if text.startswith("'") and text.lstrip("' ").startswith(FORMULA_STARTS) else text


def harmless(text: str) -> str:
    """Text that a spreadsheet shows, and never runs."""
    return f"'{text}" if text.lstrip("' ").startswith(FORMULA_STARTS) else text
