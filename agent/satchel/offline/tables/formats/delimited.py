"""Reads the rows of delimited text with the standard csv module, in its strict mode."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from satchel.offline.tables.files import MAX_LINE, FileError, InputFile, NumberedRow, check_blank_rows
from satchel.offline.tables.header import repeats_header

_BLANKS = "\x1a \t\xa0"
_NUMBER = re.compile(r'[\s"]*[-+]?[\d.,]*\d%?[\s"]*')
_MIN_SWALLOWED_LINES = 10  # in a table with no numbers, fewer lines could fit its width by chance
_QUOTING = "put the cell in quotes, and double each quote inside it"


@dataclass(frozen=True)
class DelimitedRows:
    """The rows below the header, without the blank ones and the repeats of the header in joined files."""

    source: InputFile
    delimiter: str
    header_line: int
    header: list[str]

    def __iter__(self) -> Iterator[NumberedRow]:
        return _Pass(self).rows()


class _Pass:
    def __init__(self, file: DelimitedRows) -> None:
        self._source, self._delimiter, self._header = file.source, file.delimiter, file.header
        self._own: list[str] = []  # the lines of the row that is being read
        self._start = file.header_line  # the first of those lines

    def rows(self) -> Iterator[NumberedRow]:
        own, header, blank = self._own, self._header, 0
        reader = csv.reader(self._lines(), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        while True:
            try:
                row = next(reader, None)
            except csv.Error as error:
                row = self._repaired(str(error))
            if row is None:
                return
            if len(own) > 1:
                self._check_for_stray_quotes(row)
            if row and not repeats_header(row, header) and (row[0].strip(_BLANKS) or "".join(row).strip(_BLANKS)):
                yield self._start, row
            else:
                check_blank_rows(self._source, blank := blank + 1, self._start)
            self._start += len(own)
            own.clear()

    def _lines(self) -> Iterator[str]:
        own, characters = self._own, 0
        for line in islice(self._source.lines(), self._start - 1, None):
            characters = characters + len(line) + 1 if own else len(line)
            if characters >= MAX_LINE:
                raise self._error(f"a quote is opened here, and its row goes on for over {MAX_LINE:,} characters")
            own.append(line := f"{line}\n")
            yield line

    def _error(self, cause: str) -> FileError:
        return FileError(f"{self._source}, line {self._start:,}: {cause}")

    def _repaired(self, error: str) -> list[str]:
        """The row's cells, if the fault is one of two that leave no doubt about them."""
        own, delimiter = self._own, self._delimiter
        if "end of data" in error:
            raise self._error(f"a quote is opened here and never closed; {_QUOTING}")
        unpadded = [re.sub(rf'" +(?=[{delimiter}\n])', '"', line) for line in own]
        try:  # spaces after a closing quote
            next(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            # Many programs write tabs with no quoting at all, so that a quote is a letter like any other.
            if delimiter == "\t" and len(own) == 1 and own[0].count("\t") + 1 == len(self._header):
                return own[0].rstrip("\n").split("\t")
            place = f" on line {self._start + len(own) - 1:,}" * (len(own) > 1)
            raise self._error(
                f"a quote is opened here, and text follows its closing quote{place}; {_QUOTING}"
            ) from None
        row = next(csv.reader(own, delimiter=delimiter, skipinitialspace=True))
        self._check_for_stray_quotes(row)
        return row

    def _check_for_stray_quotes(self, row: list[str]) -> None:
        """Two stray quotes make one valid cell of the rows between them. Each of its lines is then a whole row."""
        width = len(self._header)
        lines = [line for line in self._own if line.strip()]
        if width < 2 or len(lines) < 2 or any(line.count(self._delimiter) + 1 != width for line in lines):
            return
        numeric = [index for index, cell in enumerate(row[:width]) if len(cell) < 40 and _NUMBER.fullmatch(cell)]
        cells = (line.split(self._delimiter)[index] for line in lines for index in numeric)
        fits = [len(cell) < 40 and bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if sum(fits) > 0.8 * len(fits) if numeric else len(lines) >= _MIN_SWALLOWED_LINES:
            last = self._start + len(self._own) - 1
            raise self._error(f"a quote is opened here, and takes in the whole rows up to line {last:,}; {_QUOTING}")
