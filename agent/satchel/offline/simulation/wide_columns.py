"""Reads the names of a table that has columns for each action. A draft and a simulation both go by these rules."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from satchel.offline.tables.columns import NameMatcher, column_key
from satchel.offline.tables.cost_names import around, divisions, is_currency, resource_name
from satchel.offline.tables.files import FileError
from satchel.offline.tables.table import DataTable

CostColumns = dict[int, tuple[str, str]]  # the action, and the resource or "", by the column's index
_MAX_NAME_WORDS = 12
_NO_ACTIONS = {"id", "action", "reward", "propensity", "time", "timestamp"}


def beside(word: str, column: str) -> str | None:
    """The rest of a column's name if it begins or ends with the word, and otherwise None."""
    before, after = around(word, column) or ("", "")
    if before and after:  # an action may have the word in its own name
        before, after = (column[: -len(word) - 1], "") if column.lower().endswith(word) else ("", "")
    return before or after or None


def is_outcome(column: str) -> bool:
    return bool(beside("reward", column) or beside("cost", column))


def reward_columns(table: DataTable) -> dict[int, str]:
    return {index: action for column, index in table.names.items() if (action := beside("reward", column))}


def _readings(column: str) -> Iterator[tuple[str, str]]:
    """Each action and resource that the name could mean, the likeliest first."""
    yield from _literal_readings(column)
    if (short := re.sub(r"(?i)(?<![a-z])total[ _-]?(?=cost)", "", column)) != column:
        yield from _literal_readings(short)


def _literal_readings(column: str) -> Iterator[tuple[str, str]]:
    parts = around("cost", column)
    if parts and all(parts):
        yield from (parts, parts[::-1])
    rest = beside("cost", column)
    if rest:
        yield rest, ""
    for first, second in divisions(rest or ("" if parts or is_outcome(column) else column)):
        yield from (pair for pair in ((first, second), (second, first)) if rest or is_currency(pair[1]))


def cost_columns(table: DataTable, actions: Sequence[str], resources: Sequence[str] | None = None) -> CostColumns:
    """Without `resources`, any word may name one."""
    known_actions, known_resources = NameMatcher(actions), NameMatcher(resources or ())
    found: dict[tuple[str, str], tuple[bool, int]] = {}  # with whether the action's name is a loose match
    for column, index in table.names.items():
        matches = []
        for typed, word in _readings(column):
            resource = resource_name(word)
            if word and resources is not None:
                resource = known_resources.loose(word) or known_resources.loose(resource) or ""
            if (action := known_actions.loose(typed)) and (resource or not word):
                matches.append((known_actions.close(typed) is None, action, resource))
        if matches:
            is_loose, action, resource = min(matches, key=lambda match: match[0])
            rival = found.setdefault((action, resource), (is_loose, index))
            if rival[0] == is_loose and rival[1] != index:
                raise FileError(
                    f"{table.source}: {table.name_of[rival[1]]!r} and {column!r} both name one cost of {action!r}; "
                    "leave one out with --ignore"
                )
            found[action, resource] = min(rival, (is_loose, index))
    return {index: owner for owner, (_, index) in found.items()}


def _numbers(table: DataTable, index: int) -> list[float]:
    """Those among a column's first cells, or none if it has mostly other things."""
    numbers, cells = [], table.sample(index)
    for cell in cells:
        with suppress(ValueError):
            numbers.append(table.cells.number(cell))
    return [number for number in numbers if number is not None] if 2 * len(numbers) > len(cells) else []


def bare_reward_columns(table: DataTable) -> dict[int, str]:
    """The columns of numbers that seem to be rewards under their actions' bare names, as a benchmark's scores are."""
    numbers = {
        name: found
        for name, index in table.names.items()
        if not is_outcome(name) and column_key(name) not in _NO_ACTIONS and (found := _numbers(table, index))
    }
    priced = {action for action, _ in cost_columns(table, list(numbers)).values()}
    families = defaultdict(set)  # the names that share a further column, as in small_answer and large_answer
    for column, name in named_after(table.names.keys() - numbers.keys(), numbers).items():
        families[_words(column).replace(_words(name), "", 1)].add(name)
    named = priced.union(*(family for family in families.values() if len(family) > 1))
    if len(named) < 2:
        named |= {name for name, found in numbers.items() if 0 <= min(found) <= max(found) <= 1}
    return {table.names[name]: name for name in numbers if name in named} if len(named) > 1 else {}


def _words(name: str) -> str:
    return column_key(re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", " ", name))


def named_after(columns: Iterable[str], actions: Iterable[str]) -> dict[str, str]:
    """The longest action that each column has in its name. An action that is only a number does not count."""
    by_words = {words: action for action in actions if not (words := _words(action)).replace(" ", "").isdigit()}
    found = {}
    for column in columns:
        parts = _words(column).split()[: 2 * _MAX_NAME_WORDS]
        sizes = range(min(len(parts), _MAX_NAME_WORDS), 0, -1)
        runs = (" ".join(parts[start : start + size]) for size in sizes for start in range(len(parts) - size + 1))
        if run := next((run for run in runs if run in by_words), None):
            found[column] = by_words[run]
    return found
