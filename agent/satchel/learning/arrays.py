"""Array types. Actions run along the first axis and rounds along the last, where NumPy is quickest."""

from typing import Any, TypeAlias

import numpy as np

Floats: TypeAlias = np.ndarray[Any, np.dtype[np.floating[Any]]]
Ints: TypeAlias = np.ndarray[Any, np.dtype[np.integer[Any]]]
Bools: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]


def is_among(indices: Ints, chosen: Ints) -> Bools:
    """`np.isin` for small indices, and many times as fast."""
    is_chosen = np.zeros(chosen[-1] + 2, bool)  # `chosen` is in order
    is_chosen[chosen] = True
    return is_chosen.take(indices, mode="clip")
