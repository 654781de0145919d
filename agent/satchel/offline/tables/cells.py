"""Parses a cell's text into a number, a boolean, JSON or text."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import orjson

ABSENT = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "-", "–", "—", "\\n"])
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_BOOLEANS = {"true": True, "false": False}
_STRIP_FORMATTING = str.maketrans({"−": "-", **dict.fromkeys("$€£¥ \u00a0\u202f\u2009'’")})
_NUMBER = {  # by decimal separator
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?(e[-+]?\d+)?", re.I | re.A),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[-+]?\d+)?", re.I | re.A),
}
_GROUPED_BY_SPACES = re.compile(r"\D*\d{1,3}(\s\d{3})+([.,]\d*)?\D*")


def _as_number(text: str, separator: str) -> float | None:
    if re.search(r"\d\s+\d", text) and not _GROUPED_BY_SPACES.fullmatch(text):
        return None
    bare = text.translate(_STRIP_FORMATTING)
    if bare.startswith("(") and bare.endswith(")"):  # accountants write a negative number in brackets
        bare = f"-{bare[1:-1]}"
    digits = bare.removesuffix("%")
    if not _NUMBER[separator].fullmatch(digits):
        return None
    with suppress(ValueError):
        plain = digits.replace("," if separator == "." else ".", "").replace(",", ".")
        return float(f"{plain}e-2" if digits != bare else plain)
    return None


def decimal_separator(cells: Iterable[str]) -> str | None:
    """The decimal separator that these cells use, or None if they show neither or both."""
    separators = set()
    for text in {cell.strip() for cell in cells if len(cell) < 40 and ("," in cell or "." in cell)}:
        readable = [separator for separator in ".," if _as_number(text, separator) is not None]
        if len(readable) == 1:
            separators.add(readable[0])
    return separators.pop() if len(separators) == 1 else None


class CellParser:
    """`separator` is the file's decimal separator. If it is None, 1,234 is ambiguous and is refused."""

    def __init__(self, separator: str | None, dots_are_ambiguous: bool) -> None:
        self._separator = separator
        self._dot_is_decimal = separator == "." or not (separator or dots_are_ambiguous)
        self._parse_cached = lru_cache(maxsize=20_000)(self._parse)

    def value(self, cell: Any) -> Any:
        """A number, a boolean, text, a list or object from JSON, or None. Parquet's cells are typed already."""
        if type(cell) is not str:
            return None if isinstance(cell, float) and math.isnan(cell) else cell
        # A fast path for plain numbers. Python's float would also accept 1_000.
        if self._dot_is_decimal and cell[-1:].isdigit() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return self._parse_cached(cell) if len(cell) < 100 else self._parse(cell)

    def _parse(self, cell: str) -> Any:
        text = cell.strip()
        if (lowered := text.lower()) in ABSENT:
            return None
        if lowered in _BOOLEANS:
            return _BOOLEANS[lowered]
        if text[0] in "[{":
            with suppress(orjson.JSONDecodeError):
                return orjson.loads(text)
        if len(text) > 40 or text != unescape_formula(text):
            return unescape_formula(text)
        numbers = {separator: number for separator in ".," if (number := _as_number(text, separator)) is not None}
        if len(set(numbers.values())) < 2:
            return next(iter(numbers.values()), text)
        if self._separator is None and ("," in text or not self._dot_is_decimal):
            raise ValueError(f"{text!r} could be {numbers['.']:g} or {numbers[',']:g}; name the mark with --decimal")
        return numbers[self._separator or "."]

    def number(self, cell: Any) -> float | None:
        value = self.value(cell)
        if type(value) is float or value is None:
            return value
        if isinstance(value, str) and value.lower() in ("yes", "no"):
            return float(value.lower() == "yes")
        if not isinstance(value, str):
            with suppress(TypeError, ValueError):
                return float(value)
        raise ValueError(f"{str(cell).strip()[:60]!r} is not a number")

    def name(self, cell: Any) -> str | None:
        """Read the name of an action or a label. 3 and 3.0 are the same name, and "-" and "NA" are valid names."""
        text = "" if cell is None or cell != cell else unescape_formula(str(cell).strip())
        return re.sub(r"^(\d+)[.,]0+$", r"\1", text) if text.endswith("0") else text or None


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`."""
    return text[1:] if text.startswith("'") and text.lstrip("' ").startswith(FORMULA_STARTS) else text


def escape_formula(text: str) -> str:
    """Put a quote before text that a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if text.lstrip("' ").startswith(FORMULA_STARTS) else text
