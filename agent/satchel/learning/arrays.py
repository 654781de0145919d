"""Array types. Actions run along the first axis and rounds along the last, where NumPy is quickest."""

from typing import Any, TypeAlias

import numpy as np

Floats: TypeAlias = np.ndarray[Any, np.dtype[np.floating[Any]]]
Ints: TypeAlias = np.ndarray[Any, np.dtype[np.integer[Any]]]
Bools: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]


def spread(count: int, most: int) -> list[int]:
    """One place from each of equal stretches. Every n-th place would miss a kind of round that comes in turns."""
    stride = count // (most + 1) + 1
    places = np.arange(0, count, stride)
    places += np.random.default_rng(count).integers(np.minimum(stride, count - places)) if stride > 1 else 0
    return list(places.tolist())


def is_among(indices: Ints, chosen: Ints) -> Bools:
    """`np.isin` for small indices, and many times as fast."""
    is_chosen = np.zeros(chosen[-1] + 2, bool)  # `chosen` is in order
    is_chosen[chosen] = True
    return is_chosen.take(indices, mode="clip")
