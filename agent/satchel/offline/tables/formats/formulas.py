"""Finds the formulas of a sheet that were never computed.

A program that writes a formula cannot compute it. It stores no result, or else 0 with a request to recalculate the
workbook. openpyxl shows neither the request nor whether an empty result is stored, so this reads the XML.
"""

import re
from collections.abc import Iterable
from typing import Any

_RECALCULATE = re.compile(rb"""(fullCalcOnLoad\s*=\s*["'](1|true)|calc(OnSave|Completed)\s*=\s*["'](0|false))""")
_OVER_A_COLUMN = re.compile(r"[\w.]+\((?:\d+, ?)?\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)")  # as in SUM(C2:C401)


def asks_to_recalculate(workbook_xml: bytes) -> bool:
    return bool(_RECALCULATE.search(workbook_xml))


class SheetFormulas:
    """`elements` are those of the sheet's XML, each as it ends. Only the rows below `header_line` count."""

    def __init__(self, elements: Iterable[Any], header_line: int, is_stale: bool) -> None:
        self.total_lines: set[int] = set()  # rows that would sum up the columns, so that no result is needed
        self._is_stale = is_stale
        self._missing: dict[int, int] = {}  # the first such row, by the column's index
        self.doubtful: dict[int, int] = {}  # the same, for results that may only hold a place
        self._computed: set[int] = set()
        line = 0
        for element in elements:
            if element.tag.endswith("}row"):
                line = int(float(element.get("r", line + 1)))
                if line > header_line and element.find("*/{*}f") is not None:
                    self._add_row(line, element)
                element.clear()

    def uncomputed(self) -> dict[int, int]:
        """The first such row of each column. One true result suggests that the doubtful ones are true too."""
        return {index: line for index, line in self.doubtful.items() if index not in self._computed} | self._missing

    def _add_row(self, line: int, row: Any) -> None:
        from openpyxl.utils import column_index_from_string

        index, found = -1, []
        for cell in row:
            letters = cell.get("r", "").rstrip("0123456789")
            index = column_index_from_string(letters) - 1 if letters else index + 1
            if (formula := cell.findtext("{*}f")) is None:
                continue
            if (kind := self._uncomputed_kind(cell, formula)) is None:
                self._computed.add(index)
            elif (total := _OVER_A_COLUMN.fullmatch(formula)) and total[1] == letters:
                self.total_lines.add(line)
            else:
                found.append((kind, index))
        for kind, index in () if line in self.total_lines else found:
            kind.setdefault(index, line)

    def _uncomputed_kind(self, cell: Any, formula: str) -> dict[int, int] | None:
        result, is_text = cell.findtext("{*}v"), cell.get("t") in ("str", "inlineStr")
        if result or cell.find("{*}is") is not None:
            return self.doubtful if self._is_stale and result in ("0", "0.0") else None
        if is_text:
            return self.doubtful if result is None else None
        if '""' in formula:  # some programs store an empty text without its type
            return self.doubtful if self._is_stale else None
        return self._missing
