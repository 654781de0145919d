"""Reads the known fields of a batch of JSON objects into raw columns."""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from itertools import starmap
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np
import orjson

from satchel.learning.arrays import Floats

Row = Mapping[str, Any]
NO_FEATURES: Row = {}
MAX_CATEGORY_LENGTH = 200


class FeatureField(msgspec.Struct, omit_defaults=True):
    """One key of an object, and the columns for each kind of value that it has been seen to hold."""

    key: str
    number: int | None = None  # its column among the numbers
    vector: tuple[int, int] | None = None  # first column and width
    categories: dict[str, int] = {}  # each one's column among the categories
    children: list["FeatureField"] = []

    @property
    def only_number(self) -> bool:
        return self.number is not None and not (self.vector or self.categories or self.children)


class RawColumns:
    """Unscaled columns, each array of shape (columns, rows). An absent number is NaN."""

    def __init__(self, numbers: int, categories: int, rows: int) -> None:
        self.numbers: Floats = np.full((numbers, rows), np.nan)
        self.categories: Floats = np.zeros((categories, rows), np.float32)


def parts(value: object) -> Iterator[float | str | Floats | Row]:
    """Split a JSON value into what can be encoded: numbers, categories, vectors and nested objects."""
    if isinstance(value, str):
        yield value[:MAX_CATEGORY_LENGTH]
        if value[-1:].isdigit() and (number := _quoted_number(value)) is not None:
            yield number
    elif isinstance(value, int | float):
        if math.isfinite(value):
            yield float(value)
    elif isinstance(value, dict):
        yield value
    elif isinstance(value, list | tuple):
        if value and set(map(type, value)) <= {float, int, bool, type(None)}:
            yield np.array(value, float)
        else:
            yield from (item[:MAX_CATEGORY_LENGTH] for item in value if isinstance(item, str))
            yield {str(index): item for index, item in enumerate(value) if not isinstance(item, str)}
    elif value is not None:  # a UUID or an enum: read as its JSON, which is what the learner will see
        yield from parts(orjson.loads(orjson.dumps(value)))


def _quoted_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


class FieldReader:
    """Reads the fields of one object, and recursively those of the objects inside it."""

    def __init__(self, fields: Sequence[FeatureField]) -> None:
        self._all = [(field, FieldReader(field.children) if field.children else None) for field in fields]
        self._others = [(field, inner) for field, inner in self._all if not field.only_number]
        plain = [field for field in fields if field.only_number]
        self._columns = np.array([field.number for field in plain], int)
        self._keys = [field.key for field in plain]
        self._pack = struct.Struct(f"{len(plain)}d").pack

    def read(self, rows: Sequence[Row], into: RawColumns) -> None:
        for field, inner in self._others if self._read_numbers(rows, into) else self._all:
            children = _read_field(field, [row.get(field.key) for row in rows], into)
            if inner:
                inner.read(children, into)

    def _read_numbers(self, rows: Sequence[Row], into: RawColumns) -> bool:
        """The fast path, for the usual case that every row has every numeric field. Returns whether it applied."""
        if len(self._keys) < 2 or not rows:
            return False
        # Rows tend to share the same string objects as keys, and a dict finds those without comparing text.
        shared_keys = {key: key for key in rows[0]}
        try:
            packed = b"".join(starmap(self._pack, map(itemgetter(*[shared_keys[key] for key in self._keys]), rows)))
        except (KeyError, struct.error):
            return False
        into.numbers[self._columns] = np.frombuffer(packed).reshape(-1, len(self._columns)).T
        return True


def _read_field(field: FeatureField, values: list[Any], into: RawColumns) -> list[Row]:
    """Write one field's values into its columns. Returns the nested object of each row, which may be empty."""
    kinds = set(map(type, values)) - {type(None)}
    children: list[Row] = [NO_FEATURES] * len(values)
    if kinds <= {float, int, bool}:
        if field.number is not None:
            into.numbers[field.number] = values
    elif kinds == {str} and field.number is None:
        columns = np.array([field.categories.get(value and value[:MAX_CATEGORY_LENGTH], -1) for value in values])
        into.categories[columns[columns >= 0], columns >= 0] = 1
    elif kinds == {dict}:
        children = [value or NO_FEATURES for value in values]
    else:
        for row, value in enumerate(values):
            for part in parts(value):
                if isinstance(part, Mapping):
                    children[row] = part
                else:
                    _write_part(field, part, row, into)
    return children


def _write_part(field: FeatureField, part: float | str | Floats, row: int, into: RawColumns) -> None:
    if isinstance(part, str):
        if part in field.categories:
            into.categories[field.categories[part], row] = 1
    elif isinstance(part, float):
        if field.number is not None:
            into.numbers[field.number, row] = part
    elif field.vector:
        first, width = field.vector
        # Fold a vector that is too long. That acts as a random projection, which keeps an embedding's geometry.
        vector = part if len(part) <= width else np.bincount(np.arange(len(part)) % width, part)
        into.numbers[first : first + len(vector), row] = vector
