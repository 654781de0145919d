"""Parses a cell's text into a number, a boolean, JSON or text."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

import orjson

from satchel.contract.errors import shown
from satchel.offline.tables.amounts import as_number
from satchel.offline.tables.formats.json_objects import check_depth

ABSENT = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "-", "–", "—", "\\n"])
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_BOOLEANS = {"true": True, "false": False}
_ERROR_CODES = """
    #DIV/0! #NAME? #NULL! #NUM! #REF! #VALUE! #SPILL! #CALC! #FIELD! #BLOCKED! #ERROR! #GETTING_DATA #WERT! #BEZUG!
    #ZAHL! #VALEUR! #NOM? #NOMBRE! #¡DIV/0! #¡VALOR! #¡REF! #¿NOMBRE? Err:502 Err:504 Err:508 Err:522
"""
_ERRORS = frozenset(_ERROR_CODES.split())
FAILED_LOOKUP = "#N/A"  # also what people type for a missing value


class FormulaError(ValueError):
    def __init__(self, text: str) -> None:
        super().__init__(f"{text} is the error of a spreadsheet's formula")


class CellParser:
    """`separator` is the file's decimal separator. If it is None, 1,234 is ambiguous and is refused.

    Only delimited text `is_escaped`, as no other format is opened with its text run as formulas.
    """

    def __init__(self, separator: str | None, dots_are_ambiguous: bool = False, is_escaped: bool = False) -> None:
        self._separator = separator
        self._dot_is_decimal = separator == "." or not (separator or dots_are_ambiguous)
        self._is_escaped = is_escaped
        self._parse_cached = lru_cache(maxsize=20_000)(self._parse)

    def value(self, cell: Any) -> Any:
        """A number, a boolean, text, a list or object from JSON, or None. Other formats' cells are typed already."""
        if type(cell) is not str:
            return cell if cell == cell else None  # NaN differs from itself
        # A fast path for plain numbers. Python's float would also accept 1_000.
        if self._dot_is_decimal and cell[-1:].isdigit() and "_" not in cell:
            try:
                number = float(cell)
                return number if -math.inf < number < math.inf else cell.strip()  # 1e999 is more likely a hash
            except ValueError:
                pass
        return self._parse_cached(cell) if len(cell) < 100 else self._parse(cell)

    def _parse(self, cell: str) -> Any:
        text = cell.strip()
        if (lowered := text[:9].lower()) in ABSENT:
            return None
        if text in _ERRORS:
            raise FormulaError(text)
        if lowered in _BOOLEANS:
            return _BOOLEANS[lowered]
        if text[0] in "[{":
            with suppress(orjson.JSONDecodeError):
                return check_depth(text, orjson.loads(text))
        if self._is_escaped and text != unescape_formula(text):
            return unescape_formula(text)
        number = self._amount(text, any_currency=False)
        return text if number is None or math.isinf(number) else number

    def _amount(self, text: str, any_currency: bool) -> float | None:
        numbers = {mark: number for mark in ".," if (number := as_number(text, mark, any_currency)) is not None}
        if len(set(numbers.values())) < 2:
            return next(iter(numbers.values()), None)
        if self._separator is None and ("," in text or not self._dot_is_decimal):
            raise ValueError(f"{text!r} could be {numbers['.']:g} or {numbers[',']:g}; name the mark with --decimal")
        return numbers[self._separator or "."]

    def number(self, cell: Any) -> float | None:
        # Most cells are plain, and a log has millions.
        if type(cell) is str:
            if self._dot_is_decimal and cell[-1:].isdigit() and "_" not in cell:
                try:
                    return float(cell)
                except ValueError:
                    pass
        elif type(cell) is int and abs(cell) < 1 << 64:
            return float(cell)
        value = self.value(cell)
        if type(value) is float or value is None:
            return value
        if not isinstance(value, str):
            with suppress(TypeError, ValueError, OverflowError):
                return float(value)
        elif value.lower() in ("yes", "no"):
            return float(value.lower() == "yes")
        elif (amount := self._amount(value, any_currency=True)) is not None:
            return amount
        raise ValueError(f"{shown(str(cell).strip())} is not a number")

    def name(self, cell: Any) -> str | None:
        """Read the name of an action or a label as it is written. "2.0", "-" and "NA" are all valid names."""
        if type(cell) is str:
            text = cell.strip() if self._is_escaped else cell
            if text in _ERRORS or text == FAILED_LOOKUP:
                raise FormulaError(text)
            return (unescape_formula(text) if self._is_escaped and text[:1] == "'" else text) or None
        if isinstance(cell, dict | list | bytes):
            raise ValueError(f"{shown(cell)} is no name")
        if cell is None or cell != cell:
            return None
        # A typed number has no spelling, and a column of whole numbers with a gap is often stored as floats.
        return str(cell).removesuffix(".0").lower() if isinstance(cell, float | bool) else str(cell)


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`."""
    return text[1:] if text.startswith("'") and text.lstrip("' ").startswith(FORMULA_STARTS) else text


def escape_formula(text: str) -> str:
    """Put a quote before text that a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if text.lstrip("' ").startswith(FORMULA_STARTS) else text
