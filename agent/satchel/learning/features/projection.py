"""Reduces a wide vector, such as an embedding, to its principal components."""

from collections.abc import Sequence

import numpy as np

from satchel.learning.arrays import Floats

MAX_COMPONENTS = 128  # they hold most of an embedding's variance, and a fit takes time in the cube of the columns


def resized(vector: Floats, width: int) -> Floats:
    """Fold a vector that is too long, which acts as a random projection, and pad one that is too short."""
    return np.asarray(vector if len(vector) == width else np.bincount(np.arange(len(vector)) % width, vector, width))


def principal_components(vectors: Sequence[Floats], width: int) -> tuple[Floats, Floats]:
    """The projection, of shape (components, width), and each component's size beside the first one's."""
    rows = np.nan_to_num([resized(vector, width) for vector in vectors]).clip(-1e15, 1e15).astype(np.float32)
    sizes = np.abs(rows).max(axis=1)
    rows = rows[sizes <= (100 * np.median(sizes) or np.inf)]  # one wild vector would be the first component
    rows -= rows.mean(axis=0)
    # Standardised, as the elements may be plain features in different units.
    gains = 1 / np.where((deviations := rows.std(axis=0, dtype=float)) > 1e-15, deviations, np.inf)
    rows *= gains
    # Components that few vectors bear out would fit only those.
    count = min(MAX_COMPONENTS, len(rows) // 4 + 1)
    basis = np.random.default_rng(0).standard_normal((width, count + count // 4), np.float32)
    for _ in range(3):  # subspace iteration (Halko, Martinsson and Tropp, 2011)
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    _, sizes, rotation = np.linalg.svd(rows @ basis, full_matrices=False)
    return (rotation[:count] @ basis.T * gains).astype(np.float32), np.maximum(sizes[:count] / (sizes[0] or 1), 1e-3)


def spans_the_same(one: Floats, other: Floats) -> bool:
    """Whether two projections keep mostly the same part of a vector."""
    if one.shape != other.shape:
        return False
    overlap = np.linalg.qr(one.T)[0].T @ np.linalg.qr(other.T)[0]
    return bool((overlap**2).sum() >= 0.75 * len(one))
