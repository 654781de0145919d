"""Reads the rows of an .xlsx workbook with openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

from satchel.contract.errors import install_command, unknown
from satchel.offline.tables.columns import listed
from satchel.offline.tables.files import (
    FREE_CHARACTERS,
    MAX_EXPANSION,
    FileError,
    InputFile,
    NumberedRow,
    check_blank_rows,
)
from satchel.offline.tables.formats.formulas import SheetFormulas, asks_to_recalculate
from satchel.offline.tables.header import COMPARED_ROWS, IsKnownName, find_header, repeats_header

MAGIC, OLD_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_HELD_BYTES = 128 << 20  # of the parts that openpyxl holds in memory, such as the table of all texts


def _plain(cell: Any) -> Any:
    return "" if cell is None else str(cell) if isinstance(cell, date | time | timedelta) else cell


class WorkbookRows:
    """The rows below the header of the sheet that --sheet names, or else of the one that has the expected columns."""

    def __init__(self, source: InputFile, is_known: IsKnownName) -> None:
        source.refuse_flags("a workbook", encoding=source.encoding)
        self._source = source
        self._totals: set[int] = set()
        self._check_archive()
        with self._opened() as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if source.sheet is not None and source.sheet not in sheets:
                raise FileError(f"{source}: {unknown('sheet', source.sheet, sheets)}")
            shown = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
            headers = {
                name: find_header(rows, is_known)
                for name in ([source.sheet] if source.sheet else shown)
                if (rows := list(islice(self._filled_rows(sheets[name]), COMPARED_ROWS)))
            }
        if not headers:
            raise FileError(f"{source}: is empty")
        most = max(header.known for header in headers.values())
        self._sheet, *others = [name for name, header in headers.items() if header.known == most]
        if others:
            raise FileError(f"{source}: has the sheets {listed([self._sheet, *others])}; name one with --sheet")
        if len(sheets) > 1:
            source.tell(f"Took the sheet {self._sheet}.")
        self._header_line, self.header = headers[self._sheet][:2]

    def _check_archive(self) -> None:
        try:
            with zipfile.ZipFile(self._source.path) as archive:
                sizes = {part.filename: part.file_size for part in archive.infolist()}
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            sizes = {}
        if "xl/workbook.xml" not in sizes:
            raise FileError(f"{self._source}: is a workbook or an archive, but no whole .xlsx; save it as that or CSV")
        held = sum(size for name, size in sizes.items() if not name.startswith(("xl/worksheets/", "xl/media/")))
        largest = FREE_CHARACTERS + MAX_EXPANSION * self._source.path.stat().st_size
        if held > MAX_HELD_BYTES or sum(sizes.values()) > largest:
            raise FileError(f"{self._source}: unpacks to too much to be read as a workbook; save the sheet as CSV")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            import openpyxl
        except ImportError:
            command = install_command("openpyxl", "defusedxml")
            raise FileError(f"{self._source}: is a workbook; save the sheet as CSV, or run `{command}`") from None
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which are not needed
        try:
            with self._source.path.open("rb") as file:
                yield openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        except (FileError, MemoryError):
            raise
        except Exception as error:  # openpyxl lets through whatever a damaged part raises
            raise FileError(f"{self._source}: cannot be read as a workbook ({str(error)[:200]})") from None

    def _filled_rows(self, sheet: Any) -> Iterator[NumberedRow]:
        sheet.reset_dimensions()  # some programs declare wrong ones
        blank = 0
        for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            if any(cell is not None and str(cell).strip() for cell in cells):
                yield number, cells
            else:
                check_blank_rows(self._source, blank := blank + 1, number)

    def __iter__(self) -> Iterator[NumberedRow]:
        width = len(self.header)
        with self._opened() as book:
            for number, cells in self._filled_rows(book[self._sheet]):
                row = [*map(_plain, cells), *[""] * (width - len(cells))]
                if number > self._header_line and number not in self._totals and not repeats_header(row, self.header):
                    yield number, row

    def check_formulas(self, columns: Mapping[str, int]) -> None:
        """Refuse one that was never computed in these columns, since a cost that is read as empty would be free."""
        with self._opened() as book, zipfile.ZipFile(self._source.path) as archive:
            from openpyxl.xml.functions import iterparse

            is_stale = asks_to_recalculate(archive.read("xl/workbook.xml"))
            with archive.open(book[self._sheet]._worksheet_path) as sheet:
                formulas = SheetFormulas((element for _, element in iterparse(sheet)), self._header_line, is_stale)
        uncomputed = formulas.uncomputed()
        if found := [(uncomputed[index], name) for name, index in columns.items() if index in uncomputed]:
            line, name = min(found)
            raise FileError(
                f"{self._source}, row {line:,}: has a formula with no stored result in the column {listed([name])}; "
                "open the workbook in a spreadsheet, recalculate it and save it"
            )
        if names := [name for name, index in columns.items() if index in formulas.doubtful]:
            self._source.warn(
                f"Warning: some formulas of {listed(names)} store 0 or nothing, and may never have been computed; "
                "if so, recalculate the workbook in a spreadsheet."
            )
        self._totals = formulas.total_lines
        if self._totals:
            rows = listed(map(str, sorted(self._totals)))
            self._source.warn(f"{self._source}, row {rows}: holds formulas that sum up other rows, so it is left out.")
