"""Encodes undeclared features as standardised columns."""

import logging
from collections.abc import Sequence
from functools import cached_property

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.features.counts import MIN_OCCURRENCES, Counts, name_of
from satchel.learning.features.fields import (
    MAX_CATEGORY_LENGTH,
    NO_FEATURES,
    FeatureField,
    FieldReader,
    RawColumns,
    Row,
)
from satchel.learning.features.one_row import RowEncoder
from satchel.learning.features.projection import spans_the_same
from satchel.learning.features.tokens import Tokens, category_tokens, has_words, hash_of, hashed, word_tokens
from satchel.learning.features.vocabulary import SAMPLE_ROWS, Reading, build_vocabulary
from satchel.learning.problem.cache import Cache
from satchel.learning.problem.context import Candidate

CLIP = 5.0  # standard deviations, so that one wild value cannot decide a round
LONG_TAIL = 1.5  # a column that is never negative is put on a log scale if its skewness is above this
FIRST_VARIANCE = 0.2  # of a token's weight, until the rounds tell: it may well raise the odds by half
_LARGEST = 1e150  # its square still fits a double
_CONSTANT, _NUMBERS, _FLAGS, _FIRST_HASHED = range(4)  # the groups of tokens


class Encoder(msgspec.Struct, dict=True):
    """The columns are the numbers, then a flag for each number that is sometimes absent, then the categories."""

    names: list[str]  # by column
    fields: list[FeatureField]
    categories: int  # how many columns are categories
    logged: Ints  # the indices of the numbers that are put on a log scale
    log_unit: Floats  # (logged,): the size at which that scale turns from linear to logarithmic
    centre: Floats  # (numbers,)
    gain: Floats  # (numbers,): 1 over the standard deviation
    flagged: Ints  # the indices of the numbers that have a flag for absence
    weight: Floats  # (numbers,): below 1 for the columns of a wide vector
    hashed: list[str] = []  # the names of the fields whose strings become tokens, and no columns

    @cached_property
    def _reader(self) -> FieldReader:
        return FieldReader(self.fields)

    @cached_property
    def cache(self) -> Cache[Candidate, tuple[bytes, bytes]] | None:
        """A projection's last digits depend on its batch, so with a cache they would depend on the last restart."""
        return None if any(True for _ in self._reader.projections()) else Cache(Candidate.cached_size)

    @cached_property
    def one_row(self) -> RowEncoder:
        logged = dict(zip(self.logged.tolist(), self.log_unit.tolist(), strict=True))
        return RowEncoder(self.fields, self.categories, self._scaling, logged, self.flagged.tolist())

    @cached_property
    def _as_tokens(self) -> tuple[Ints, Floats, Ints]:
        """By column: its hash, its weight and its group."""
        is_number = np.arange(len(self.names)) < len(self.gain)
        weights = np.where(is_number, np.float32((self.weight @ self.weight or 1) ** -0.5), 1)
        return hashed(self.names, "column"), weights, np.where(is_number, _NUMBERS, _FLAGS)

    @property
    def groups(self) -> int:
        return _FIRST_HASHED + len(self.hashed)

    @property
    def first_variances(self) -> list[float]:
        """By group. A text's words share one length, so each needs a far larger weight. Texts share that variance."""
        is_prose = [name.endswith(" words") for name in self.hashed]
        hashed = (FIRST_VARIANCE * 100 / sum(is_prose) if each else FIRST_VARIANCE for each in is_prose)
        return [1.0, FIRST_VARIANCE, FIRST_VARIANCE, *hashed]

    def is_like(self, other: "Encoder") -> bool:
        return sorted(self.names) == sorted(other.names) and self.has_scales_like(other)

    def has_scales_like(self, other: "Encoder") -> bool:
        """Whether the two have the same numbers, on scales so near that models cannot tell."""
        numbers, places = self.names[: len(self.gain)], {name: place for place, name in enumerate(other.names)}
        if sorted(numbers) != sorted(other.names[: len(other.gain)]):
            return False
        same = [places[name] for name in numbers]
        gain, centre = other.gain[same], other.centre[same]
        is_near = (self.gain <= 2 * gain) & (gain <= 2 * self.gain) & (np.abs(self.centre - centre) * self.gain <= 1)
        return (
            bool(is_near.all())
            and sorted(same[place] for place in self.logged) == other.logged.tolist()
            and all(map(spans_the_same, self._reader.projections(), other._reader.projections()))
        )

    def misses_features_of(self, rows: Sequence[Row]) -> bool:
        """Whether some number, vector, prose or category is common in these rows, and is not read."""
        counts, known = Counts.without_strays(rows), {*self.names, *self.hashed}
        names = [name_of(path) for path, count in counts.numbers.items() if count >= MIN_OCCURRENCES]
        names += [f"{name_of(path)}[0]" for path, each in counts.vectors.items() if len(each) >= MIN_OCCURRENCES]
        for path, strings in counts.strings.items():
            if known.isdisjoint((name := name_of(path), f"{name} length")):
                common = (text for text, count in strings.items() if count >= MIN_OCCURRENCES)
                names += [f"{name}={text[:MAX_CATEGORY_LENGTH]}" for text in common]
                names += [f"{name} length"] * (len(strings) == counts.rows and all(map(has_words, strings)))
        return not known.issuperset(names)

    def encode(self, rows: Sequence[Row]) -> Floats:
        """Shape (columns, rows)."""
        if len(rows) == 1 and (plain := self.one_row.encode(rows[0], [])) is not None:
            return np.array(plain, np.float32)[:, None]
        return self._scaled(self._read(rows))

    def encode_with_tokens(self, rows: Sequence[Row], with_columns: bool) -> tuple[Floats, list[Tokens]]:
        """The tokens begin with a constant for each row, and end with the words."""
        strings: list[tuple[FeatureField, str]] = []
        if len(rows) == 1 and (plain := self.one_row.encode(rows[0], strings)) is not None:
            columns = np.array(plain, np.float32)[:, None]
            tokens, words = _tokens_of_one(strings)
        else:
            columns = self._scaled(raw := self._read(rows))
            tokens, words = _tokens_of(raw.strings, len(rows))
        if with_columns:
            (owners, places), (hashes, weights, groups) = columns.T.nonzero(), self._as_tokens
            tokens.append(Tokens(owners, hashes[places], columns[places, owners] * weights[places], groups[places]))
        return columns, tokens + words

    def _read(self, rows: Sequence[Row]) -> RawColumns:
        raw = RawColumns(len(self.centre), self.categories, len(rows))
        try:
            self._reader.read(rows, raw)
        except Exception:  # whatever is wrong with one row, the others and its own round must still be served
            raw = RawColumns(len(self.centre), self.categories, len(rows))
            self._reader.read(list(map(self._readable, rows)), raw)
        return raw

    def _readable(self, row: Row) -> Row:
        try:
            self._reader.read([row], RawColumns(len(self.centre), self.categories, 1))
        except Exception as error:
            logging.getLogger("satchel").warning("unreadable features count as absent", extra={"cause": repr(error)})
            return NO_FEATURES
        return row

    @cached_property
    def _scaling(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The lowest and highest numbers that count, the centre and the factor, each of shape (numbers, 1)."""
        reach = np.divide(CLIP, self.gain, out=np.zeros_like(self.gain), where=self.gain > 0)
        lowest, highest, factor = self.centre - reach, self.centre + reach, self.gain * self.weight
        return lowest[:, None], highest[:, None], self.centre[:, None], factor[:, None]

    def _scaled(self, raw: RawColumns) -> Floats:
        numbers, is_finite, (lowest, highest, centre, factor) = raw.numbers, np.isfinite(raw.numbers), self._scaling
        if len(self.logged):
            with np.errstate(over="ignore"):
                numbers[self.logged] = np.arcsinh(numbers[self.logged] / self.log_unit[:, None])
        np.minimum(np.fmax(numbers, lowest, out=numbers), highest, out=numbers)  # fmax leaves no NaN
        numbers -= centre
        numbers *= factor
        numbers *= is_finite
        if len(numbers) == len(self.names):
            return numbers.astype(np.float32)
        columns, first = np.empty((len(self.names), numbers.shape[1]), np.float32), len(numbers) + len(self.flagged)
        columns[: len(numbers)], columns[first:] = numbers, raw.categories
        if first > len(numbers):
            columns[len(numbers) : first] = ~is_finite[self.flagged]
        return columns


def _tokens_of(
    strings: list[tuple[FeatureField, list[int], list[str]]], rows: int
) -> tuple[list[Tokens], list[Tokens]]:
    """The constants and the categories, and then the words."""
    tokens, words = [Tokens.of(np.arange(rows), np.ones(rows, np.uint32), 1.0, _CONSTANT)], []
    for field, holders, texts in strings:
        group = _FIRST_HASHED + (field.group or 0)
        if field.length is None:
            tokens.append(category_tokens(holders, texts, field.key, group))
        else:
            words.append(word_tokens(holders, texts, field.key, group))
    return tokens, words


def _tokens_of_one(strings: list[tuple[FeatureField, str]]) -> tuple[list[Tokens], list[Tokens]]:
    """The same for one row."""
    hashes, groups, words = [1], [_CONSTANT], []
    for field, text in strings:
        group = _FIRST_HASHED + (field.group or 0)
        if field.length is None:
            hashes.append(hash_of(text, field.key))
            groups.append(group)
        else:
            words.append(word_tokens([0], [text], field.key, group))
    values = np.array([1.0] * len(hashes), np.float32)
    return [Tokens(np.zeros(len(hashes), int), np.array(hashes, np.uint32), values, np.array(groups))], words


def fit_encoder(rows: Sequence[Row], reading: Reading = Reading.COLUMNS) -> Encoder:
    vocabulary = build_vocabulary(rows, reading)
    sample = rows[:: len(rows) // SAMPLE_ROWS + 1]
    raw = RawColumns(len(vocabulary.numbers), len(vocabulary.categories), len(sample))
    FieldReader(vocabulary.fields).read(sample, raw)
    scales = np.array([_scale(column[np.isfinite(column)]) for column in raw.numbers]).reshape(-1, 3)
    log_unit, centre, gain = scales.T.copy()
    sometimes_absent = (~np.isfinite(raw.numbers)).sum(axis=1) > 0
    weight = np.ones(len(vocabulary.numbers))
    for first, weights in vocabulary.vectors:
        sometimes_absent[first + 1 : first + len(weights)] = False  # one flag serves a whole vector
        weight[first : first + len(weights)] = weights
    logged, flagged = np.flatnonzero(log_unit), np.flatnonzero(sometimes_absent)
    names = [*vocabulary.numbers, *(f"{vocabulary.numbers[column]}?" for column in flagged), *vocabulary.categories]
    scaling = logged, log_unit[logged], centre, gain, flagged, weight
    return Encoder(names, vocabulary.fields, len(vocabulary.categories), *scaling, vocabulary.hashed)


def _scale(values: Floats) -> tuple[float, float, float]:
    """The unit of the log scale (0 for none), the centre and the gain of one column."""
    if not len(values):
        return 0, 0, 0
    values = np.sort(np.clip(values, -_LARGEST, _LARGEST))
    # Clip the extremes, so that one outlier cannot squeeze all the other values together.
    trim = len(values) // 200 + 1
    if len(values) > 2 * trim and values[trim] < values[-trim - 1]:
        values = np.clip(values, values[trim], values[-trim - 1])
    if values[0] == values[-1]:
        return 0, values[0], 0
    log_unit = 0.0
    spread = values[-1] - values[0]
    unit_range = (values - values[0]) / spread
    if values[0] >= 0 and np.mean((unit_range - unit_range.mean()) ** 3) > LONG_TAIL * unit_range.std() ** 3:
        positive = values[values > 0]
        log_unit = max(positive[len(positive) // 10], values[-1] * 1e-30)
        values = np.arcsinh(values / log_unit)
        spread = values[-1] - values[0]
    if not spread > 1e-150:
        return 0, 0, 0
    # The floor keeps a flag that is rarely set from becoming a huge value.
    deviation = max(((values - values[0]) / spread).std(), 0.15) * spread
    return log_unit, values.mean(), 1 / deviation
