"""Seeded draws that depend on the round's number, and not on how rounds are batched."""

import hashlib
import struct
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import msgspec
import numpy as np

from satchel.learning.arrays import Floats

DRAWN_AHEAD = 2048  # seeking in the stream costs as much as drawing this many numbers


def stream_seed(campaign_name: str, seed: int) -> int:
    """Campaigns that share a seed and their visitors must still draw independently, or their effects are confounded."""
    return int.from_bytes(hashlib.sha256(f"{seed % 2**64} {campaign_name}".encode()).digest()[:8])


class RandomStream:
    def __init__(self, seed: int, shard: int) -> None:
        # Without a key of our own, a simulation that uses NumPy with the same seed would share these very draws.
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int.from_bytes(b"satchel"), shard)))
        self._start = self._bits.state
        self._first = 0
        self._drawn: list[float] = []

    def uniforms(self, first_round: int, count: int) -> list[float]:
        """In [0, 1). Built from the raw stream, which NumPy keeps the same across its versions."""
        if not 0 <= (skipped := first_round - self._first) <= len(self._drawn) - count:
            self._bits.state = self._start
            self._bits.advance(first_round)
            raw = self._bits.random_raw(count + DRAWN_AHEAD)
            self._first, self._drawn, skipped = first_round, ((raw >> np.uint64(11)) * 2.0**-53).tolist(), 0
        return self._drawn[skipped : skipped + count]


class Drawn(msgspec.Struct, gc=False):
    """By round."""

    rows: list[int]
    propensities: list[float]
    probabilities: list[bytes]  # packed as in `DecisionRecord`
    explores: list[bool]  # whether another row was more probable

    def copy(self) -> "Drawn":
        return Drawn(self.rows.copy(), self.propensities.copy(), self.probabilities.copy(), self.explores.copy())


def draw(probabilities: Floats, uniforms: list[float], counts: Sequence[int] = ()) -> Drawn:
    """One row for each column of (rows and none, rounds). Scaling by its true sum keeps rounding off masked rows.

    `counts` has each round's own number of rows, if some are padded.
    """
    cumulative = probabilities.cumsum(axis=0)
    rows = (cumulative <= cumulative[-1] * uniforms).sum(axis=0)
    propensities = probabilities[rows, np.arange(len(rows))]
    packed = np.ascontiguousarray(probabilities.T, "<f8").view(f"V{8 * len(probabilities)}").ravel().tolist()
    if counts:
        rows = np.minimum(rows, counts)
        packed = [each[: 8 * count] + each[-8:] for each, count in zip(packed, counts, strict=True)]
    return Drawn(rows.tolist(), propensities.tolist(), packed, (propensities < probabilities.max(axis=0)).tolist())


def draw_one(probabilities: list[float], uniform: float, into: Drawn) -> None:
    """The same arithmetic for one more round, without NumPy's cost for each call."""
    sums = list(accumulate(probabilities))
    into.rows.append(row := bisect_right(sums, sums[-1] * uniform))
    into.propensities.append(probabilities[row])
    into.probabilities.append(struct.pack(f"<{len(sums)}d", *probabilities))
    into.explores.append(probabilities[row] < max(probabilities))


def unpacked(probabilities: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(probabilities) // 8}d", probabilities)
