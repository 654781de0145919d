"""Counts what a sample of rows holds, without the few rows that would bring many columns of their own.

Every column slows every solve, so it has to be earned. The cost of a rare column is split between the rows that hold
it. A row whose part is far above the others' is a stray. It is still read, but only for the others' fields.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from itertools import accumulate

from satchel.learning.arrays import Floats
from satchel.learning.features.fields import FLAGS, MAX_CATEGORY_LENGTH, Row, parts
from satchel.learning.features.projection import MAX_COMPONENTS
from satchel.learning.features.tokens import MAX_READ_CHARACTERS
from satchel.learning.outsized import OUTSIZED_FACTOR, OUTSIZED_SHARE, few_of, usual_limit

MAX_FIELD_CATEGORIES = 100  # a feature with more is hashed, so that none of its values is left out
COMMON_SHARE = 0.02  # its values above this share get columns too, since those tell overlapping causes apart better
MIN_OCCURRENCES = 3  # an id that is never seen again teaches nothing
MAX_NAME_LENGTH = 400  # a key is part of the name of every column beneath it, so longer names become digests
EARNING_SHARE = 0.1  # what more of the rows hold is part of the traffic, however wide it is
COLUMNS_PER_ROW = 2  # any row may bring this many, so a rare kind of round earns its columns as it recurs
FREE_COLUMNS = 28  # strays may bring this many between them, which hardly slows a solve
FREE_FIRST_COLUMNS = (
    96  # the same while they are a good part of the rows, as with an optional object in the first rounds
)
FREE_TAIL_COLUMNS = 256  # the same for rows that the others lead up to
ELEMENTS_PER_COLUMN = 50  # a wide vector's projection is stored and applied too, at about this cost

Path = tuple[str, ...]


def shortened(name: str) -> str:
    if len(name) <= MAX_NAME_LENGTH:
        return name
    return f"{name[: MAX_NAME_LENGTH // 4]}…{blake2b(name.encode(), digest_size=8).hexdigest()}"


def name_of(path: Path) -> str:
    return shortened(str(path))


class Counts:
    """What the rows hold, by the path to each field. A path is made of shortened keys."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = len(rows)
        self.numbers: Counter[Path] = Counter()
        self.strings: defaultdict[Path, Counter[str]] = defaultdict(Counter)
        self.rows_with_strings: Counter[Path] = Counter()
        self.vectors: defaultdict[Path, list[Floats]] = defaultdict(list)
        self.whole_keys: dict[str, str] = {}  # by shortened key
        self._few, self._brought = few_of(len(rows), EARNING_SHARE), [0.0] * len(rows)
        self._visit(rows, range(len(rows)), ())

    @classmethod
    def without_strays(cls, rows: Sequence[Row]) -> "Counts":
        counts = cls(rows)
        if not (strays := set(counts._strays())):
            return counts
        return cls([row for place, row in enumerate(rows) if place not in strays])

    def _strays(self) -> list[int]:
        """The rows above a wide gap. A tail without a gap, as lists of any length give, may bring more columns."""
        if max(self._brought, default=0) <= COLUMNS_PER_ROW:
            return []
        order = sorted(range(self.rows), key=lambda row: -self._brought[row])[: self._few + 1]
        brought = [self._brought[row] for row in order]
        for count, total in reversed(list(enumerate(accumulate(brought[:-1]), 1))):
            is_above_a_gap = brought[count - 1] > OUTSIZED_FACTOR * brought[count]
            free = FREE_COLUMNS if count <= OUTSIZED_SHARE * self.rows else FREE_FIRST_COLUMNS
            is_outsized = brought[count - 1] > max(COLUMNS_PER_ROW, OUTSIZED_FACTOR * brought[-1])
            if is_outsized and total > (free if is_above_a_gap else FREE_TAIL_COLUMNS):
                return order[:count]
        return []

    def _visit(self, objects: Sequence[Row], owners: Sequence[int], path: Path) -> None:
        """`owners` are the rows that the objects are part of."""
        by_key, holders = defaultdict(list), defaultdict(list)
        for each in objects:
            for key, value in each.items():
                by_key[key].append(value)
        if optional := {key for key, values in by_key.items() if len(values) < len(objects)}:
            for owner, each in zip(owners, objects, strict=True):
                for key in optional.intersection(each):
                    holders[key].append(owner)
        rare = (key for key, values in by_key.items() if len(values) < COMMON_SHARE * len(objects) + MIN_OCCURRENCES)
        flags = [key for key in rare if all(value == 1 for value in by_key[key])]
        if len(flags) > MAX_FIELD_CATEGORIES:
            self.strings[*path, FLAGS].update({key: len(by_key.pop(key)) for key in flags})
            held = [(owner, key) for key in flags for owner in holders.get(key, owners)]
            self.rows_with_strings[*path, FLAGS] = len({owner for owner, _ in held})
            self._charge_strings(held, self.strings[*path, FLAGS])
        for key, values in by_key.items():
            if len(values) >= MIN_OCCURRENCES:
                if (short := shortened(key)) is not key:
                    self.whole_keys[short] = key
                    self._charge(holders.get(key, owners), len(key) / MAX_NAME_LENGTH)
                self._visit_values(values, holders.get(key, owners), (*path, short))

    def _visit_values(self, values: list[object], owners: Sequence[int], path: Path) -> None:
        if (kinds := set(map(type, values))) <= {float, int, bool}:
            self.numbers[path] += len(values)
            self._charge(owners, 2)  # with its flag for absence
            return
        children, parents, with_number, with_vector, strings = [], [], [], [], []
        for owner, value in zip(owners, values, strict=True):
            for part in parts(value):
                if isinstance(part, str):
                    strings.append((owner, part))
                elif isinstance(part, float):
                    with_number.append(owner)
                elif not isinstance(part, Mapping):
                    self.vectors[path].append(part)
                    with_vector.append(owner)
                else:
                    children.append(part)
                    parents.append(owner)
        if with_number:
            self.numbers[path] += len(with_number)
            self._charge(with_number, 2 * (len(with_number) >= MIN_OCCURRENCES))
        if with_vector:
            self._charge_vectors(with_vector, list(map(len, self.vectors[path])))
        if strings:
            self.strings[path].update(text for _, text in strings)
            self.rows_with_strings[path] = len({owner for owner, _ in strings})
            if list in kinds or len(strings) <= self._few:  # one string in each of many rows makes none stand out
                self._charge_strings(strings, self.strings[path])
        if any(children):
            self._charge(parents, 1)
            self._visit(children, parents, path)

    def _charge(self, holders: Sequence[int], columns: float) -> None:
        if len(holders) <= self._few:
            for row in holders:
                self._brought[row] += columns / len(holders)

    def _charge_vectors(self, holders: list[int], widths: list[int]) -> None:
        """In a field that many rows have, only the unusually wide ones bring anything."""
        usual = usual_limit(widths, EARNING_SHARE) if len(holders) > self._few else 0
        wide = [row for row, width in zip(holders, widths, strict=True) if width > usual]
        self._charge(wide, min(max(widths), MAX_COMPONENTS) + max(widths) / ELEMENTS_PER_COLUMN)

    def _charge_strings(self, strings: list[tuple[int, str]], counts: Counter[str]) -> None:
        """A long text costs several columns. Past a field's most categories, more cost nothing, as they are hashed."""
        holders = defaultdict(list)
        for row, text in dict.fromkeys(strings):
            holders[text].append(row)
        rare = [(text, rows) for text, rows in holders.items() if len(rows) <= self._few]
        least = 1 if len(counts) > MAX_FIELD_CATEGORIES else MIN_OCCURRENCES
        costs = [(counts[text] >= least) + len(text[:MAX_READ_CHARACTERS]) // MAX_CATEGORY_LENGTH for text, _ in rare]
        scale = MAX_FIELD_CATEGORIES / max(sum(costs), MAX_FIELD_CATEGORIES)
        for (_, rows), cost in zip(rare, costs, strict=True):
            self._charge(rows, scale * cost)
