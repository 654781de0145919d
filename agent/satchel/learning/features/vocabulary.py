"""Finds which fields and categories are common enough to deserve a column."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from satchel.learning.features.fields import FeatureField, Row, parts

MAX_NUMBERS = 1024
MAX_VECTOR_WIDTH = 1024
MAX_VECTOR_COLUMNS = 2048
MAX_CATEGORIES = 400
MIN_OCCURRENCES = 3  # an id that is never seen again teaches nothing
SAMPLE_ROWS = 3000

Path = tuple[str, ...]


class Vocabulary(NamedTuple):
    fields: list[FeatureField]
    numbers: list[str]  # the columns' names; the vectors' come first
    vectors: list[tuple[int, int]]  # first column and width
    categories: list[str]


class _Counts:
    def __init__(self) -> None:
        self.numbers: Counter[Path] = Counter()
        self.categories: Counter[tuple[Path, str]] = Counter()
        self.vector_lengths: defaultdict[Path, list[int]] = defaultdict(list)

    def visit(self, rows: Sequence[Row], path: Path) -> None:
        by_key = defaultdict(list)
        for row in rows:
            for key, value in row.items():
                by_key[key].append(value)
        for key, values in by_key.items():
            if len(values) >= MIN_OCCURRENCES:
                self._visit_values(values, (*path, key))

    def _visit_values(self, values: list[object], path: Path) -> None:
        if set(map(type, values)) <= {float, int, bool}:
            self.numbers[path] += len(values)
            return
        children = []
        for part in (part for value in values for part in parts(value)):
            if isinstance(part, str):
                self.categories[path, part] += 1
            elif isinstance(part, float):
                self.numbers[path] += 1
            elif isinstance(part, Mapping):
                children.append(part)
            else:
                self.vector_lengths[path].append(len(part))
        self.visit(children, path)


def _field_at(root: FeatureField, path: Path, by_path: dict[Path, FeatureField]) -> FeatureField:
    if path and path not in by_path:
        by_path[path] = FeatureField(path[-1])
        _field_at(root, path[:-1], by_path).children.append(by_path[path])
    return by_path[path] if path else root


def build_vocabulary(rows: Sequence[Row]) -> Vocabulary:
    """Count fields in an evenly spaced sample of the rows, which bounds the work."""
    counts = _Counts()
    counts.visit(rows[:: len(rows) // SAMPLE_ROWS + 1], ())
    root = FeatureField("")
    by_path: dict[Path, FeatureField] = {}
    numbers: list[str] = []
    vectors: list[tuple[int, int]] = []
    for path, lengths in sorted(counts.vector_lengths.items(), key=lambda item: -len(item[1])):
        usual = sorted(lengths)[len(lengths) * 9 // 10]
        width = min(usual, MAX_VECTOR_WIDTH, MAX_VECTOR_COLUMNS - len(numbers))
        if width and len(lengths) >= MIN_OCCURRENCES:
            vectors.append((len(numbers), width))
            _field_at(root, path, by_path).vector = vectors[-1]
            numbers += [f"{path}[{index}]" for index in range(width)]
    for path, occurrences in counts.numbers.most_common(MAX_NUMBERS):
        if occurrences >= MIN_OCCURRENCES:
            _field_at(root, path, by_path).number = len(numbers)
            numbers.append(str(path))
    common = [
        item for item, occurrences in counts.categories.most_common(MAX_CATEGORIES) if occurrences >= MIN_OCCURRENCES
    ]
    for column, (path, category) in enumerate(common):
        _field_at(root, path, by_path).categories[category] = column
    return Vocabulary(root.children, numbers, vectors, [f"{path}={category}" for path, category in common])
