"""Finds columns by their names, however those are spelled."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from satchel.contract.errors import unknown
from satchel.offline.tables.files import FileError

MAX_LISTED = 20
FEATURE_PREFIX = "features."


@lru_cache(maxsize=50_000)
def _short_key(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("+", " plus ")
    return re.sub(r"[\W_]+", " ", plain).strip() or name.strip()


def column_key(name: str) -> str:
    """Normalise a name, so that case, spacing and punctuation do not matter. A plus sign does, as in command-r+."""
    return _short_key(name) if len(name) < 400 else name


def listed(names: Iterable[str]) -> str:
    names = [name if len(name) <= 60 else f"{name[:57]}..." for name in names]
    more = f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def trimmed(name: str) -> str:
    return name.strip().strip("\u200b\u200e\u200f\ufeff").strip()  # text that was pasted brings invisible marks


def folded(name: str) -> str:
    """Normalise a name, so that only case, stray spaces, a closing period and the forms of letters do not matter."""
    text = " ".join(unicodedata.normalize("NFKC", trimmed(name)).casefold().split())
    return text[:-1] if text[-1:] == "." and text[-2:-1].isalpha() else text


def plain_name(name: str) -> str:
    """Like `folded`, and 3.0 stands for 3, as a table of floats writes it."""
    return re.sub(r"^(-?\d+)(\.0+|,00?)$", r"\1", folded(name))


class NameMatcher:
    """Finds the known name that was meant: the same text, or else the only one that differs from it harmlessly."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = dict.fromkeys(names)
        self._by_case, self._by_key = defaultdict(list), defaultdict(list)
        for name in self._names:
            self._by_case[plain_name(name)].append(name)
            self._by_key[column_key(name)].append(name)

    def close(self, typed: str) -> str | None:
        """What `plain_name` drops does not matter here."""
        if typed in self._names:
            return typed
        found = self._by_case.get(plain_name(typed), ())
        return found[0] if len(found) == 1 else None

    def loose(self, typed: str) -> str | None:
        """Nor does punctuation."""
        found = self._by_key.get(column_key(typed), ())
        return self.close(typed) or (found[0] if len(found) == 1 else None)


class Header:
    """`names` maps each column's name to its place in a row: an index, or a key. It lacks the ignored columns."""

    def __init__(self, source: object, names: Mapping[str, Any], ignored: Sequence[str] = ()) -> None:
        self._source = source
        self._all = dict(names)
        self._by_key = defaultdict(list)
        for name in names:
            self._by_key[column_key(name)].append(name)
        found = {name: self.named(name, FEATURE_PREFIX + name) for name in ignored}
        self.not_ignored = [name for name, place in found.items() if place is None]  # as no column is so named
        self.ignored = [name for name, place in names.items() if place in found.values()]
        self.names = {name: place for name, place in names.items() if place not in found.values()}
        self.name_of = {place: name for name, place in names.items()}

    def named(self, *wanted: str) -> Any:
        """The place of the first of these columns that there is, even if it is ignored. None if there is none."""
        for name in wanted:
            matches = [name] if name in self._all else self._by_key.get(column_key(name), [])
            if len(matches) > 1:
                raise FileError(f"{self._source}: {name!r} could be the column {matches[0]!r} or {matches[1]!r}")
            if matches:
                return self._all[matches[0]]
        return None

    def find(self, *wanted: str) -> Any:
        """Like `named`, among the columns that are not ignored."""
        places = (self.named(name) for name in wanted)
        return next((place for place in places if self.name_of.get(place) in self.names), None)

    def require(self, flag: str, *wanted: str) -> Any:
        if (place := self.named(*wanted)) is None:
            raise FileError(f"{self._source}: {unknown('column', wanted[0], self._all)} (name it with {flag})")
        return place

    def check_ignored(self) -> None:
        for name in self.not_ignored:
            self.require("--ignore", name)

    def describe(self, roles: Mapping[str, Iterable[Any]]) -> str:
        """One sentence that says which columns were taken for what. `roles` has the places for each role."""
        named = {role: [self.name_of[place] for place in places if place is not None] for role, places in roles.items()}
        parts = [f"{listed(names)} as {role}" for role, names in named.items() if names]
        parts += [f"ignored {listed(self.ignored)}"] * bool(self.ignored)
        return f"Took {'; '.join(parts)}."

    def features(self, taken: Iterable[Any]) -> dict[str, Any]:
        """The features' places: the columns named features.NAME if there are any, and otherwise all not taken."""
        taken = set(taken)
        others = {name: place for name, place in self.names.items() if place not in taken}
        start = len(FEATURE_PREFIX)
        if any(name[:start].lower() == FEATURE_PREFIX for name in self._all):
            return {name[start:]: place for name, place in others.items() if name[:start].lower() == FEATURE_PREFIX}
        return others
