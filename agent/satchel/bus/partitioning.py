"""Finds the partition that Java's producer picks for a key. It is the murmur2 hash, vectorised over a batch."""

from collections.abc import Sequence

import numpy as np

_MIX = np.uint32(0x5BD1E995)
_SEED = np.uint32(0x9747B28C)


def partitions_of(keys: Sequence[bytes], partitions: int) -> list[int]:
    if partitions == 1 or not keys:
        return [0] * len(keys)
    lengths = np.fromiter(map(len, keys), np.uint32, len(keys))  # (keys,)
    whole_words = lengths // 4
    width = int(whole_words.max()) + 1
    words = np.array(keys, f"S{4 * width}").view("<u4").reshape(len(keys), width)  # (keys, width), padded with zeros
    mixed = words * _MIX
    mixed = (mixed ^ mixed >> 24) * _MIX
    hashes = _SEED ^ lengths
    for index in range(width - 1):
        hashes = np.where(index < whole_words, hashes * _MIX ^ mixed[:, index], hashes)
    # Mix in the last one to three bytes, where a key's length is not a multiple of four.
    hashes = np.where(lengths % 4, (hashes ^ words[np.arange(len(keys)), whole_words]) * _MIX, hashes)
    hashes = (hashes ^ hashes >> 13) * _MIX
    numbers: list[int] = (((hashes ^ hashes >> 15) & 0x7FFFFFFF) % partitions).tolist()
    return numbers
