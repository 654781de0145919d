"""Converts between the structs that the program works on and the records that are stored."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from operator import attrgetter
from typing import Any, TypeVar, get_args

import msgspec

from satchel.storage.records.ledger import UNITS

Working = TypeVar("Working")
Stored = TypeVar("Stored")
Convert = Callable[[Any], Any]


def _holds_records(annotation: Any) -> bool:
    is_record = isinstance(annotation, type) and issubclass(annotation, msgspec.Struct | Enum)
    return is_record or any(map(_holds_records, get_args(annotation)))


def _holds_units(annotation: Any) -> bool:
    return annotation == UNITS or any(map(_holds_units, get_args(annotation)))


def units_as_text(units: Any) -> Any:
    return {name: str(each) for name, each in units.items()} if type(units) is dict else str(units)


def units_from_text(text: Any) -> Any:
    return {name: int(each) for name, each in text.items()} if type(text) is dict else int(text)


class _Direction:
    """Converts a value one way, with the structs that its lists, tuples and dicts hold."""

    def __init__(self) -> None:
        self.by_type: dict[type, Convert] = {}

    def __call__(self, value: Any) -> Any:
        if convert := self.by_type.get(type(value)):
            return convert(value)
        if type(value) is list:  # its items have one type, so one look-up serves them all
            return list(map(self.by_type.get(type(value[0]), self), value)) if value else []
        if type(value) is tuple:
            return tuple(map(self, value))
        if type(value) is dict:
            return {key if type(key) is str else self(key): self(item) for key, item in value.items()}
        if isinstance(value, msgspec.Struct | Enum):
            raise TypeError(f"{type(value).__name__} has no stored record; declare one in satchel.storage.layouts")
        return value

    def copy_fields(self, source: type, target: type, names: Sequence[str], nested: Mapping[str, Convert]) -> None:
        """`names` are the source's fields, in the order of the target's. Those in `nested` need converting too."""
        read = attrgetter(*names) if len(names) > 1 else lambda value: (getattr(value, names[0]),)
        steps = [(names.index(name), convert) for name, convert in nested.items()]

        def convert_nested(value: Any) -> Any:
            fields = list(read(value))
            for place, convert in steps:
                fields[place] = convert(fields[place])
            return target(*fields)

        self.by_type[source] = convert_nested if steps else lambda value: target(*read(value))


class Layouts:
    """Which record stores each working struct, and under which names."""

    def __init__(self) -> None:
        self.to_stored, self.from_stored = _Direction(), _Direction()
        self.stored_types: dict[type, type] = {}

    def pair(
        self, working: type[msgspec.Struct], stored: type[msgspec.Struct], /, *unstored: str, **stored_names: str
    ) -> None:
        """Match the two types' fields by name. Each keyword is a working field that is stored under another name.

        `unstored` names the working struct's last fields, which take their defaults when it is read back. Any other
        field that is left without a partner is an error, so a rename cannot drop data in silence.
        """
        stored_as = {name: stored_names.get(name, name) for name in working.__struct_fields__ if name not in unstored}
        working_name = {stored_name: name for name, stored_name in stored_as.items()}
        if unpaired := (working_name.keys() ^ stored.__struct_fields__) | (stored_names.keys() - stored_as.keys()):
            raise TypeError(f"{working.__name__} and {stored.__name__} differ in {', '.join(sorted(unpaired))}")
        reading: dict[str, Convert] = {}
        writing: dict[str, Convert] = {}
        for field in msgspec.structs.fields(stored):
            if _holds_records(field.type):
                reading[field.name], writing[working_name[field.name]] = self.from_stored, self.to_stored
            elif _holds_units(field.type):
                reading[field.name], writing[working_name[field.name]] = units_from_text, units_as_text
        self.stored_types[working] = stored
        self.from_stored.copy_fields(stored, working, list(stored_as.values()), reading)
        self.to_stored.copy_fields(working, stored, [working_name[name] for name in stored.__struct_fields__], writing)

    def pair_with(
        self,
        working: type[Working],
        stored: type[Stored],
        to_stored: Callable[["Layouts", Working], Stored],
        from_stored: Callable[["Layouts", Stored], Working],
    ) -> None:
        """For two types whose fields do not match one to one."""
        self.stored_types[working] = stored
        self.to_stored.by_type[working] = lambda value: to_stored(self, value)
        self.from_stored.by_type[stored] = lambda value: from_stored(self, value)
