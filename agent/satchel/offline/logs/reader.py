"""Reads a log in any format, which it detects from the content."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress

import msgspec

from satchel.offline.logs import dsjson, vw_forms, vw_text
from satchel.offline.logs.additions import Addition, Additions
from satchel.offline.logs.faults import RowFaults, SkippedError
from satchel.offline.logs.json_lines import JsonRounds
from satchel.offline.logs.logged_round import CANCELLED, DROPPED, NO_EVENT, LoggedRound, UnusableRow
from satchel.offline.logs.named_fields import DEFAULT_NAMES, TAGS, ColumnNames, NamedFields
from satchel.offline.logs.spellings import Spellings, match_own_candidate, rename
from satchel.offline.logs.tabular import TabularLog
from satchel.offline.tables.columns import column_key
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.formats.json_objects import parse_object, starts_a_document, starts_an_object
from satchel.offline.tables.header import find_delimiter
from satchel.offline.tables.table import is_binary
from satchel.storage.envelope import is_own

HEAD_LINES = 200


class Log:
    """Only how a file starts tells its format, since a prompt further down may hold the text of any other."""

    def __init__(self, source: InputFile, columns: ColumnNames, faults: RowFaults) -> None:
        self.source = source
        self.faults = faults
        self._columns, self._named = columns, NamedFields(source, columns)
        self._uses_tags = TAGS not in columns.ignored
        self._was_read = False
        self._found, self._additions = Additions(), Additions()
        self._spellings, self._renamed = Spellings(), dict[str, str]()
        if is_own(start := source.head()):
            raise FileError(f"{source}: is a recording or a saved agent, and no log; `satchel export` writes a log")
        lines = [] if is_binary(start) else source.first_lines(HEAD_LINES)
        head = list(filter(str.strip, lines))
        events = [line for line in head if not dsjson.is_checkpoint(line)]
        if events and starts_an_object(events[0]):
            head = events
        self._read: Callable[[], Iterator[LoggedRound | UnusableRow]]
        if head and starts_a_document(head[0]):
            raise FileError(f"{source}: is one JSON document; write one round a line, as `jq -c '.[]'` does")
        is_table = not head or (not starts_an_object(head[0]) and self._has_header(lines))
        # A comment, or the end of a line that was cut, may stand above the first round.
        uncommented = [line for line in head if not line.startswith(("#", "//"))]
        top = uncommented[:2]
        if not is_table and top and (starts_an_object(top[0]) or (starts_an_object(top[-1]))):
            self._open_json(head)
        elif not is_table and top and vw_forms.is_text(uncommented):
            self._refuse_column_flags("Vowpal Wabbit's text")
            if form := vw_forms.other_text_form(head):
                raise FileError(f"{source}: {form}")
            self._read = lambda: vw_text.rounds(
                source, vw_text.has_blocks(uncommented), self._uses_tags, columns.unrated
            )
        else:
            self._read = TabularLog(source, columns, self._named).rounds

    def _has_header(self, lines: list[str]) -> bool:
        known = self._columns.keys()
        found = find_delimiter(lines, lambda cell: '"' not in cell and ":" not in cell and column_key(cell) in known)
        return found is not None and found[1].known > 0 and (found[1].is_certain or found[1].known > 1)

    def _refuse_column_flags(self, form: str) -> None:
        given = {role: getattr(self._columns, role) for role in DEFAULT_NAMES}
        self.source.refuse_flags(form, **given, decimal=self.source.decimal == ",", sheet=self.source.sheet)

    def _open_json(self, head: list[str]) -> None:
        self.source.refuse_flags("JSON lines", sheet=self.source.sheet)
        sample = []
        for line in head:
            with suppress(ValueError):
                sample.append(parse_object(line))
        self._has_dsjson = any(map(dsjson.matches, sample))
        if sample and all(map(dsjson.matches, sample)):
            self._refuse_column_flags("DSJSON")
        if sample and all(forms := list(map(vw_forms.other_json_form, sample))):
            raise FileError(f"{self.source}: {forms[0]}")
        self._json = JsonRounds(self.source, self._columns, self._named, sample)
        self._read = self._json_rounds

    def rounds(
        self, check: Callable[[LoggedRound], None] = lambda _: None, for_sums: bool = False
    ) -> Iterator[LoggedRound]:
        """Yield the usable rounds. `check` raises ValueError to reject one. Only the first pass lists faults.

        `for_sums` also yields the rows that have amounts and teach nothing, such as amendments.
        """
        is_first = not self._was_read
        self._was_read = True
        good = 0
        for row in self._read():
            try:
                if type(row) is LoggedRound:
                    if math.isnan(row.propensity) and self._columns.needs_propensity:
                        raise ValueError("the propensity is missing")
                    if self._named.is_needed:
                        self._named.apply(row)
                    if row.details:
                        if is_first and not for_sums:
                            self._found.note(row)
                        if row.is_amendment and not for_sums:
                            continue
                        self._take_details(row, for_sums)
                    if row.actions or row.probabilities:
                        match_own_candidate(row)
                    if is_first:
                        self._spellings.add_round(row)
                    elif self._renamed:
                        rename(row, self._renamed)
                    check(row)
            except ValueError as error:
                row = UnusableRow(row.line, str(error), not isinstance(error, SkippedError))
            if isinstance(row, LoggedRound):
                good += 1
                yield row
            elif is_first:
                self.faults.add(row)
        if is_first:
            self.faults.close(good)
            self._named.close(self.faults.warn)

    def _take_details(self, row: LoggedRound, for_sums: bool) -> None:
        """Raises SkippedError for a round that teaches nothing."""
        if str(row.closed_by).lower() == "cancelled" and not (for_sums and (row.reward or any(row.cost.values()))):
            raise SkippedError(CANCELLED)
        if row.details and row.details.get("context_dropped") and not for_sums:
            raise SkippedError(DROPPED)
        if amendments := self._additions.amendments.get(row.id or ""):
            amendments.add_to(row)

    def take_additions(self) -> bool:
        """After a first pass, have later ones amend each round. Returns whether a pass would now differ."""
        is_new, self._additions = self._additions is not self._found, self._found
        return is_new and bool(self._found.amendments or self._found.later_turns)

    def later_turns(self, first: LoggedRound) -> Addition | None:
        """After `take_additions`: the rest of the episode that this round began."""
        return self._additions.later_turns.get(first.id or "")

    def unite_spellings(self, known: Collection[str] = (), are_ids: bool = False) -> bool:
        """After a first pass, have later ones spell each action in one way. Returns whether that changes any round."""
        if self.source.topic is None:  # a campaign's history has the names exactly
            self._renamed = self._spellings.settle(known, are_ids, self.faults.warn)
        return bool(self._renamed)

    def _json_rounds(self) -> Iterator[LoggedRound | UnusableRow]:
        times = self._json.times(dsjson.TIME_KEY)
        for number, line in enumerate(self.source.lines(), 1):
            if self._has_dsjson and dsjson.is_checkpoint(line):
                yield UnusableRow(number, NO_EVENT)
            elif line.strip():
                try:
                    event = parse_object(line)
                    if form := vw_forms.other_json_form(event):
                        yield UnusableRow(number, NO_EVENT if form == vw_forms.LONE_REWARD else form)
                    elif dsjson.matches(event):
                        yield dsjson.read(number, event, self._columns, self._named.found, times)
                    else:
                        yield self._json.read(number, line, event)
                except FileError:
                    raise
                except (ValueError, msgspec.ValidationError) as error:
                    yield UnusableRow(number, str(error))
