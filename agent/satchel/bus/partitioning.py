"""The partition that Java's producer picks for a key: murmur2, here on a whole batch at once."""

from collections.abc import Sequence

import numpy as np

_MIX = np.uint32(0x5BD1E995)
_SEED = np.uint32(0x9747B28C)


def partitions_of(keys: Sequence[bytes], partitions: int) -> list[int]:
    if partitions == 1 or not keys:
        return [0] * len(keys)
    lengths = np.fromiter(map(len, keys), np.uint32, len(keys))
    whole = lengths // 4
    width = int(whole.max()) + 1
    words = np.array(keys, f"S{4 * width}").view("<u4").reshape(len(keys), width)
    mixed = words * _MIX
    mixed = (mixed ^ mixed >> 24) * _MIX
    hashes = _SEED ^ lengths
    for place in range(width - 1):
        hashes = np.where(place < whole, hashes * _MIX ^ mixed[:, place], hashes)
    hashes = np.where(lengths % 4, (hashes ^ words[np.arange(len(keys)), whole]) * _MIX, hashes)
    hashes = (hashes ^ hashes >> 13) * _MIX
    numbers: list[int] = (((hashes ^ hashes >> 15) & 0x7FFFFFFF) % partitions).tolist()
    return numbers
