"""`Encoder.encode` for one row, in plain floats, since NumPy's calls would cost more than the arithmetic."""

import math
from collections.abc import Sequence
from typing import Any

from satchel.learning.arrays import Floats
from satchel.learning.features.fields import FLAGS, MAX_CATEGORY_LENGTH, FeatureField, Row

MAX_NUMBERS = 150  # with more, the arrays are quicker


class RowEncoder:
    """It knows the plain values: a number, a text, a short vector and an object."""

    def __init__(
        self,
        fields: list[FeatureField],
        categories: int,
        scaling: Sequence[Floats],
        logged: dict[int, float],
        flagged: list[int],
    ) -> None:
        """The arguments are the encoder's. `logged` has the units, by column."""
        keys, numbers = {field.number: field.key for field in fields if field.only_number}, len(scaling[0])
        self._keys: list[Any] = [keys.get(column) for column in range(numbers)]
        self._others = [field for field in fields if not field.only_number]
        self._scaling = list(zip(*(part.ravel().tolist() for part in scaling), strict=True))
        self._categories, self._logged, self._flagged = categories, list(logged.items()), flagged
        self._is_narrow = numbers <= MAX_NUMBERS

    def encode(self, row: Row, strings: list[tuple[FeatureField, str]]) -> list[float] | None:
        """None if the row has any other value, or is too wide. The hashed fields' texts are added to `strings`."""
        try:
            return self._encode(row, strings) if self._is_narrow else None
        except (TypeError, OverflowError):
            return None

    def _encode(self, row: Row, strings: list[tuple[FeatureField, str]]) -> list[float]:
        numbers, categories = list(map(row.get, self._keys)), [0.0] * self._categories
        if self._others:
            _read(self._others, row, numbers, categories, strings)
        for column, unit in self._logged:
            if (number := numbers[column]) is not None:
                numbers[column] = math.asinh(number / unit)
        # Only what is not finite differs from itself.
        columns = [
            0.0 if n is None or n - n else ((highest if n > highest else n if n > lowest else lowest) - centre) * factor
            for n, (lowest, highest, centre, factor) in zip(numbers, self._scaling)  # noqa: B905
        ]
        for column in self._flagged:
            columns.append(1.0 if (number := numbers[column]) is None or number - number else 0.0)
        return columns + categories


def _read(
    fields: Sequence[FeatureField],
    row: Row,
    numbers: list[Any],
    categories: list[float],
    strings: list[tuple[FeatureField, str]],
) -> None:
    """Raises TypeError for what is not plain."""
    for field in fields:
        value: Any = row.get(field.key)
        if field.key == FLAGS or (field.length is not None and (field.categories or type(value) is not str)):
            raise TypeError
        if (kind := type(value)) is str and field.number is None:
            if field.length is not None:
                numbers[field.length] = math.log1p(len(value))
            if field.group is not None:
                strings.append((field, value))
            if (column := field.categories.get(value[:MAX_CATEGORY_LENGTH])) is not None:
                categories[column] = 1.0
        elif kind is dict:
            _read(field.children, value, numbers, categories, strings)
        elif kind is float or kind is int or kind is bool:
            if field.number is not None:
                numbers[field.number] = value
        elif kind is list and field.vector and field.projection is None and len(value) == field.vector[1]:
            numbers[field.vector[0] : sum(field.vector)] = value
        elif value is not None:
            raise TypeError
