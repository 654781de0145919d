"""Words and categories as hashes, so that there can be any number of them."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple
from zlib import crc32

import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints

MAX_READ_CHARACTERS = 4000  # of a longer text, half of this from each end, which is where a prompt says what it wants
PAIR_WEIGHT = 0.4  # beside a single word: most pairs of words say nothing that their two words do not
_WEIGHTS = np.array([PAIR_WEIGHT, 1])  # by a hash's last bit
_KNUTH, _LOW_BITS = 2654435761, (1 << 32) - 1  # his multiplier, which works modulo 2³²
_MIXER = np.array(_KNUTH, np.uint32)  # NumPy would make an array of a scalar in every call
_SHIFT = np.array(15, np.uint32)  # brings the well-mixed high bits down
# Scripts that put no spaces between words: Thai to Myanmar, Khmer, and Chinese and Japanese. Korean glues on endings.
_UNSPACED = "\u0e00-\u109f\u1780-\u17ff\u3000-\u9fff\uac00-\ud7af\uf900-\ufaff\uff00-\uffef\U00020000-\U0003ffff"
_UNSPACED += "\u2600-\u27bf\U0001f000-\U0001faff"  # emoji
# A run of letters and digits, or else one character. Signs count too, as they tell code from prose.
_WORD = re.compile(rf"[^\s!-/:-@\[-`{{-~\u2000-\u206f{_UNSPACED}]+|\S")
_SEVERAL_WORDS = re.compile(rf"\S\s+\S|[{_UNSPACED}]{{4}}")


class Tokens(NamedTuple):
    """A sparse matrix. Each array has an entry for each token."""

    owners: Ints  # the row that it belongs to
    hashes: Ints  # uint32
    values: Floats
    groups: Ints  # tokens of one group, such as one feature's words, share a prior variance

    @classmethod
    def of(cls, owners: Ints, hashes: Ints, values: Floats | float, group: int) -> "Tokens":
        own, groups = np.empty(len(owners), np.float32), np.empty(len(owners), int)
        own[:], groups[:] = values, group
        return cls(owners, hashes, own, groups)

    @classmethod
    def joined(cls, parts: Sequence["Tokens"]) -> "Tokens":
        """By owner, and for one owner in the order of the parts. The first part ends with the last owner."""
        if len(parts) == 1:
            return parts[0]
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        is_one = len(parts[0].owners) and not parts[0].owners[-1]
        return whole if is_one else whole.select(whole.owners.argsort(kind="stable"))

    def select(self, places: Ints | Bools | slice) -> "Tokens":
        return Tokens(self.owners[places], self.hashes[places], self.values[places], self.groups[places])


def starts_of(ordered: Ints) -> Ints:
    """Where each run of equal numbers begins."""
    is_new = np.empty(len(ordered), bool)
    is_new[:1], is_new[1:] = True, ordered[1:] != ordered[:-1]
    return is_new.nonzero()[0]


def has_words(text: str) -> bool:
    return bool(_SEVERAL_WORDS.search(text, 0, MAX_READ_CHARACTERS))


def words_of(text: str) -> list[str]:
    if len(text) > MAX_READ_CHARACTERS:
        text = f"{text[: MAX_READ_CHARACTERS // 2]} {text[-MAX_READ_CHARACTERS // 2 :]}"
    return _WORD.findall(text.casefold())


def hashed(texts: Iterable[str], salt: str) -> Ints:
    """Python's own hash differs from process to process."""
    hashes = np.fromiter(map(crc32, map(str.encode, texts)), np.uint32)
    return mixed(hashes, np.uint32(crc32(salt.encode())))


def mixed(first: Ints, second: Ints | np.uint32) -> Ints:
    """The hash of an ordered pair."""
    hashes = (first * _MIXER) ^ second
    hashes ^= hashes >> _SHIFT
    hashes *= _MIXER
    return hashes


def hash_of(text: str, salt: str) -> int:
    """`hashed` for one text."""
    first = crc32(text.encode()) * _KNUTH & _LOW_BITS ^ crc32(salt.encode())
    return (first ^ first >> 15) * _KNUTH & _LOW_BITS


def category_tokens(owners: Sequence[int], texts: Iterable[str], key: str, group: int) -> Tokens:
    return Tokens.of(np.array(owners, int), hashed(texts, key), 1.0, group)


def word_tokens(owners: Sequence[int], texts: Iterable[str], key: str, group: int) -> Tokens:
    """The distinct words and pairs of neighbours. They have a length of 1 together, so a long text is no louder."""
    words = list(map(words_of, texts))
    rows, singles = np.array(owners, int).repeat(list(map(len, words))), hashed(chain.from_iterable(words), key)
    is_pair, rows = rows[1:] == rows[:-1], rows << 32
    # The last bit tells a word from a pair.
    pairs = rows[1:] | mixed(singles[:-1], singles[1:]) & ~np.uint32(1)
    distinct = np.concatenate([rows | singles | 1, pairs[is_pair]])
    distinct.sort()
    distinct = distinct[starts_of(distinct)]
    rows, values = distinct >> 32, _WEIGHTS[distinct & 1]
    return Tokens.of(rows, distinct.astype(np.uint32), values * np.bincount(rows, values * values)[rows] ** -0.5, group)
