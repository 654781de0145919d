"""Finds the fields that contexts have, and decides how each one is read."""

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.features.counts import COMMON_SHARE, MAX_FIELD_CATEGORIES, MIN_OCCURRENCES, Counts, Path, name_of
from satchel.learning.features.fields import MAX_CATEGORY_LENGTH, FeatureField, Row
from satchel.learning.features.projection import MAX_COMPONENTS, principal_components
from satchel.learning.features.tokens import has_words, words_of
from satchel.learning.outsized import few_of

MAX_NUMBERS = 1024  # a fit takes time in the cube of the columns. Vectors and texts each get as many again
MAX_CATEGORIES = 400  # for the same reason
MAX_HASHED_FIELDS = 64  # each has a prior variance with every field of the action
SAMPLE_ROWS = 3000  # bounds the work, and still finds a field that one round in 500 has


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


def _earned_strings(counts: Counts) -> dict[Path, Counter[str]]:
    """One hashed field makes every solve train a scorer, and a burst of a few rounds cannot teach it anything."""
    burst = few_of(counts.rows, share=0)
    return {
        path: strings
        for path, strings in counts.strings.items()
        if counts.rows_with_strings[path] > burst or not (_is_prose(strings) or _has_many_categories(strings))
    }


class _Builder:
    def __init__(self, whole_keys: Mapping[str, str]) -> None:
        self._whole_keys = whole_keys
        self._root, self._by_path = FeatureField(""), dict[Path, FeatureField]()
        self.vocabulary = Vocabulary(self._root.children, [], [], [], [])

    def _field(self, path: Path) -> FeatureField:
        if path and path not in self._by_path:
            self._by_path[path] = FeatureField(self._whole_keys.get(path[-1], path[-1]))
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
            numbers += [f"{name_of(path)}[{index}]" for index in range(len(sizes))]

    def add_number(self, path: Path) -> None:
        self._field(path).number = len(self.vocabulary.numbers)
        self.vocabulary.numbers.append(name_of(path))

    def add_strings(self, by_path: Mapping[Path, Counter[str]], reading: Reading) -> None:
        numbers, hashed, common = self.vocabulary.numbers, self.vocabulary.hashed, Counter[tuple[Path, str]]()
        # The commonest fields are hashed if there is no room for all. Sorted, they keep their groups between fits.
        commonest = sorted(by_path, key=lambda path: -by_path[path].total())[:MAX_NUMBERS]
        with_room = set(commonest[:MAX_HASHED_FIELDS])
        for path in sorted(commonest):
            strings = by_path[path]
            if is_prose := _is_prose(strings):
                self._field(path).length = len(numbers)
                numbers.append(f"{name_of(path)} length")
            is_many = is_prose or _has_many_categories(strings)
            if path in with_room and (reading is Reading.HASHED or (is_many and reading is not Reading.COLUMNS)):
                self._field(path).group = len(hashed)
                hashed.append(f"{name_of(path)} words" if is_prose else name_of(path))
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
                self.vocabulary.categories.append(f"{name_of(path)}={category}")


def build_vocabulary(rows: Sequence[Row], reading: Reading) -> Vocabulary:
    counts = Counts.without_strays(rows[:: len(rows) // SAMPLE_ROWS + 1])
    builder = _Builder(counts.whole_keys)
    for path, vectors in sorted(counts.vectors.items(), key=lambda item: -len(item[1])):
        builder.add_vector(path, vectors)
    for path, occurrences in counts.numbers.most_common(MAX_NUMBERS):
        if occurrences >= MIN_OCCURRENCES:
            builder.add_number(path)
    builder.add_strings(_earned_strings(counts), reading)
    return builder.vocabulary
