"""Finds the fields that contexts have, and decides how each one is read."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.features.fields import FLAGS, MAX_CATEGORY_LENGTH, FeatureField, Row, parts
from satchel.learning.features.projection import MAX_COMPONENTS, principal_components
from satchel.learning.features.tokens import has_words, words_of

MAX_NUMBERS = 1024  # a fit takes time in the cube of the columns. Vectors get as many again
MAX_CATEGORIES = 400  # for the same reason
MAX_FIELD_CATEGORIES = 100  # a feature with more is hashed, so that none of its values is left out
COMMON_SHARE = 0.02  # its values above this share get columns too, since those tell overlapping causes apart better
MAX_HASHED_FIELDS = 64  # each has a prior variance with every field of the action
MIN_OCCURRENCES = 3  # an id that is never seen again teaches nothing
SAMPLE_ROWS = 3000  # bounds the work, and still finds a field that one round in 500 has

Path = tuple[str, ...]


class Reading(Enum):
    """What becomes of strings."""

    COLUMNS = auto()
    HASHED_WHERE_MANY = auto()  # prose, and features with many categories
    HASHED = auto()


class Vocabulary(NamedTuple):
    fields: list[FeatureField]
    numbers: list[str]  # the columns' names; the vectors' come first
    vectors: list[tuple[int, Floats]]  # the first column, and the weight of each
    categories: list[str]
    hashed: list[str]  # the fields' names, by group


class Counts:
    """What a sample of rows holds, by the path to each field."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.numbers: Counter[Path] = Counter()
        self.strings: defaultdict[Path, Counter[str]] = defaultdict(Counter)
        self.vectors: defaultdict[Path, list[Floats]] = defaultdict(list)
        self._visit(rows, ())

    def _visit(self, rows: Sequence[Row], path: Path) -> None:
        by_key = defaultdict(list)
        for row in rows:
            for key, value in row.items():
                by_key[key].append(value)
        rare = (key for key, values in by_key.items() if len(values) < COMMON_SHARE * len(rows) + MIN_OCCURRENCES)
        flags = [key for key in rare if all(value == 1 for value in by_key[key])]
        if len(flags) > MAX_FIELD_CATEGORIES:
            self.strings[*path, FLAGS].update({key: len(by_key.pop(key)) for key in flags})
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
                self.strings[path][part] += 1
            elif isinstance(part, float):
                self.numbers[path] += 1
            elif isinstance(part, Mapping):
                children.append(part)
            else:
                self.vectors[path].append(part)
        self._visit(children, path)


def _is_prose(strings: Counter[str]) -> bool:
    """Prose has several words, and a good part of it is either new or too long to be a name."""
    is_few = len(strings) <= MAX_FIELD_CATEGORIES
    rare = [
        count
        for text, count in strings.items()
        if (count < MIN_OCCURRENCES or not is_few or len(text) > MAX_CATEGORY_LENGTH) and has_words(text)
    ]
    return 4 * sum(rare) >= strings.total() >= MIN_OCCURRENCES


def _has_many_categories(strings: Counter[str]) -> bool:
    return len(strings) > MAX_FIELD_CATEGORIES and strings.total() - len(strings) >= MIN_OCCURRENCES


class _Builder:
    def __init__(self) -> None:
        self._root, self._by_path = FeatureField(""), dict[Path, FeatureField]()
        self.vocabulary = Vocabulary(self._root.children, [], [], [], [])

    def _field(self, path: Path) -> FeatureField:
        if path and path not in self._by_path:
            self._by_path[path] = FeatureField(path[-1])
            self._field(path[:-1]).children.append(self._by_path[path])
        return self._by_path[path] if path else self._root

    def add_vector(self, path: Path, vectors: list[Floats]) -> None:
        numbers, width = self.vocabulary.numbers, sorted(map(len, vectors))[len(vectors) * 9 // 10]
        if len(vectors) >= MIN_OCCURRENCES and len(numbers) < MAX_NUMBERS:
            field = self._field(path)
            sizes: Floats = np.ones(width)
            if width > MAX_COMPONENTS:
                field.projection, sizes = principal_components(vectors, width)
            field.vector = len(numbers), len(sizes)
            # A wide vector weighs no more than 16 plain numbers, which would otherwise be lost beside it.
            self.vocabulary.vectors.append((len(numbers), sizes * min(1, 4 / np.linalg.norm(sizes))))
            numbers += [f"{path}[{index}]" for index in range(len(sizes))]

    def add_number(self, path: Path) -> None:
        self._field(path).number = len(self.vocabulary.numbers)
        self.vocabulary.numbers.append(str(path))

    def add_strings(self, by_path: Mapping[Path, Counter[str]], reading: Reading) -> None:
        numbers, hashed, common = self.vocabulary.numbers, self.vocabulary.hashed, Counter[tuple[Path, str]]()
        # The commonest fields are hashed if there is no room for all. Sorted, they keep their groups between fits.
        with_room = set(sorted(by_path, key=lambda path: -by_path[path].total())[:MAX_HASHED_FIELDS])
        for path, strings in sorted(by_path.items()):
            if is_prose := _is_prose(strings):
                self._field(path).length = len(numbers)
                numbers.append(f"{path} length")
            is_many = is_prose or _has_many_categories(strings)
            if path in with_room and (reading is Reading.HASHED or (is_many and reading is not Reading.COLUMNS)):
                self._field(path).group = len(hashed)
                hashed.append(f"{path} words" if is_prose else str(path))
                if is_prose or reading is Reading.HASHED:
                    continue
                least = COMMON_SHARE * strings.total()
                strings = Counter({text: count for text, count in strings.items() if count >= least})
            for text, count in strings.items():
                for category in dict.fromkeys(words_of(text)) if is_prose else [text[:MAX_CATEGORY_LENGTH]]:
                    common[path, category] += count
        for column, ((path, category), count) in enumerate(common.most_common(MAX_CATEGORIES)):
            if count >= MIN_OCCURRENCES:
                self._field(path).categories[category] = column
                self.vocabulary.categories.append(f"{path}={category}")


def build_vocabulary(rows: Sequence[Row], reading: Reading) -> Vocabulary:
    counts, builder = Counts(rows[:: len(rows) // SAMPLE_ROWS + 1]), _Builder()
    for path, vectors in sorted(counts.vectors.items(), key=lambda item: -len(item[1])):
        builder.add_vector(path, vectors)
    for path, occurrences in counts.numbers.most_common(MAX_NUMBERS):
        if occurrences >= MIN_OCCURRENCES:
            builder.add_number(path)
    builder.add_strings(counts.strings, reading)
    return builder.vocabulary
