"""Reads the known fields of a batch of JSON objects into raw columns."""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, starmap
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np
import orjson

from satchel.learning.arrays import Floats
from satchel.learning.features.projection import MAX_COMPONENTS, resized
from satchel.learning.features.tokens import words_of

Row = Mapping[str, Any]
NO_FEATURES: Row = {}
# A field by this name lists its object's other keys that are set to 1, as in a bag of words or Vowpal Wabbit's logs.
FLAGS = "satchel:flags"
MAX_CATEGORY_LENGTH = 200  # bounds the names that a policy stores


class FeatureField(msgspec.Struct, omit_defaults=True):
    """One key of an object, and the columns for each kind of value that it has been seen to hold."""

    key: str
    number: int | None = None  # its column among the numbers
    vector: tuple[int, int] | None = None  # first column and width
    categories: dict[str, int] = {}  # each one's column among the categories
    children: list["FeatureField"] = []
    projection: Floats | None = None  # (the vector's columns, its elements), for a wide vector
    length: int | None = None  # for prose: the column of its length. Its categories are then words
    group: int | None = None  # where its strings are hashed: its place among such fields

    @property
    def only_number(self) -> bool:
        has_strings = self.categories or self.length is not None or self.group is not None
        return self.number is not None and not (self.vector or has_strings or self.children)


class RawColumns:
    """Unscaled columns, each array of shape (columns, rows). An absent number is NaN."""

    def __init__(self, numbers: int, categories: int, rows: int) -> None:
        self.numbers: Floats = np.empty((numbers, rows))
        self.numbers.fill(np.nan)
        self.categories: Floats = np.zeros((categories, rows), np.float32)
        self.strings: list[tuple[FeatureField, list[int], list[str]]] = []  # each hashed field's, with their rows


def parts(value: object) -> Iterator[float | str | Floats | Row]:
    """Split a JSON value into what can be encoded: numbers, categories, vectors and nested objects."""
    if isinstance(value, str):
        yield value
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
        elif is_conversation(value):
            yield _conversation(value)
        elif len(value) > MAX_COMPONENTS and all(isinstance(n, str) and _quoted_number(n) is not None for n in value):
            yield np.array(list(map(float, value)))
        else:
            yield from (item for item in value if isinstance(item, str))
            yield {str(index): item for index, item in enumerate(value) if not isinstance(item, str)}
    elif value is not None:  # a UUID or an enum: read as its JSON, which is what the learner will see
        yield from parts(orjson.loads(orjson.dumps(value)))


def is_conversation(items: Sequence[object]) -> bool:
    return bool(items) and all(type(item) is dict and "role" in item for item in items)


def _conversation(messages: Sequence[Row]) -> Row:
    """A chat's messages have no fixed places. The last one says what is wanted now."""
    *earlier, last = (" ".join(_texts(message)) for message in messages)
    return {"last": last, "earlier": " ".join(earlier), "messages": len(messages)}


def _texts(value: object) -> list[str]:
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in ("role", "type")]
    texts: list[str] = []
    for item in value if isinstance(value, list | tuple) else ():
        texts += [item] if isinstance(item, str) else _texts(item)
    return texts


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
        self._known = {field.key for field in fields}
        plain = [field for field in fields if field.only_number]
        self._columns = np.array([field.number for field in plain], int)
        self._keys = [field.key for field in plain]
        self._pack = struct.Struct(f"{len(plain)}d").pack

    def projections(self) -> Iterator[Floats]:
        for field, inner in self._all:
            if field.projection is not None:
                yield field.projection
            yield from inner.projections() if inner else ()

    def read(self, rows: Sequence[Row], into: RawColumns) -> None:
        for field, inner in self._others if self._read_numbers(rows, into) else self._all:
            values = [self._flags(row) for row in rows] if field.key == FLAGS else [row.get(field.key) for row in rows]
            children = _read_field(field, values, into)
            if inner and any(children):
                inner.read(children, into)

    def _flags(self, row: Row) -> list[str]:
        return [key for key, value in row.items() if value == 1 and key not in self._known]

    def _read_numbers(self, rows: Sequence[Row], into: RawColumns) -> bool:
        """The fast path, for the usual case that every row has every numeric field. Returns whether it applied."""
        if len(self._keys) < 2 or not rows:
            return False
        try:
            # Rows tend to share the same string objects as keys, and a dict finds those without comparing text.
            keys = itemgetter(*self._keys)({key: key for key in rows[0]}) if len(rows) > 1 else self._keys
            packed = b"".join(starmap(self._pack, map(itemgetter(*keys), rows)))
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
        rows = [row for row, value in enumerate(values) if value is not None]
        _write_strings(field, rows, [values[row] for row in rows], into)
    elif kinds == {dict}:
        children = [value or NO_FEATURES for value in values]
    elif not (kinds == {list} and _write_whole_vectors(field, values, into)):
        rows, texts = [], []
        for row, value in enumerate(values):
            for part in parts(value):
                if isinstance(part, Mapping):
                    children[row] = part
                elif isinstance(part, str):
                    rows.append(row)
                    texts.append(part)
                elif not isinstance(part, float):
                    _write_vector(field, part, row, into)
                elif field.number is not None:
                    into.numbers[field.number, row] = part
        _write_strings(field, rows, texts, into)
    return children


def _write_strings(field: FeatureField, rows: list[int], texts: list[str], into: RawColumns) -> None:
    if field.length is not None:
        lengths = np.bincount(np.array(rows, int), list(map(len, texts)), into.numbers.shape[1])
        into.numbers[field.length] = np.log1p(lengths)
    if field.group is not None:
        into.strings.append((field, rows, texts))
    if not field.categories:
        return
    if field.length is not None:
        words = list(map(words_of, texts))
        rows, texts = [row for row, own in zip(rows, words, strict=True) for _ in own], list(chain.from_iterable(words))
    known, width = field.categories, into.categories.shape[1]
    columns = [known.get(text[:MAX_CATEGORY_LENGTH]) for text in texts]
    cells = [column * width + row for column, row in zip(columns, rows, strict=True) if column is not None]
    into.categories.put(cells, 1)


def _write_whole_vectors(field: FeatureField, values: list[Any], into: RawColumns) -> bool:
    """The fast path, where every row has a vector of the usual width. Returns whether it applied."""
    if not field.vector:
        return False
    first, columns = field.vector
    width = columns if field.projection is None else field.projection.shape[1]
    try:
        vectors = np.frombuffer(b"".join(starmap(struct.Struct(f"{width}d").pack, values))).reshape(-1, width).T
    except (TypeError, struct.error):
        return False
    into.numbers[first : first + columns] = _projected(field, vectors)
    return True


def _write_vector(field: FeatureField, vector: Floats, row: int, into: RawColumns) -> None:
    if field.vector:
        first, width = field.vector
        width = min(width, len(vector)) if field.projection is None else field.projection.shape[1]
        columns = _projected(field, resized(vector, width))
        into.numbers[first : first + len(columns), row] = columns


def _projected(field: FeatureField, vectors: Floats) -> Floats:
    if field.projection is None:
        return vectors
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is taken as absent
        return field.projection @ np.where(np.isfinite(vectors), vectors, 0).astype(np.float32)
