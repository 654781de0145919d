"""Seeded draws that depend on the round's number, and not on how rounds are batched."""

import numpy as np

from satchel.learning.arrays import Floats, Ints


class Dice:
    def __init__(self, seed: int, shard: int) -> None:
        # Without a key of our own, a simulation that uses NumPy with the same seed would share these very draws.
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int.from_bytes(b"satchel"), shard)))
        self._start = self._bits.state

    def uniforms(self, first_round: int, count: int) -> Floats:
        """In [0, 1). Built from the raw stream, which NumPy keeps the same across its versions."""
        self._bits.state = self._start
        self._bits.advance(first_round)
        return (self._bits.random_raw(count) >> np.uint64(11)) * 2.0**-53


def draw(probabilities: Floats, uniforms: Floats) -> Ints:
    """One action for each column. Scaling by the true total keeps rounding from picking a masked action."""
    cumulative = probabilities.cumsum(axis=0)
    chosen: Ints = (cumulative <= uniforms * cumulative[-1]).sum(axis=0)
    return chosen
