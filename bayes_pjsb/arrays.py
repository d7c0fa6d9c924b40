"""The array types, and how long arrays are cut into pieces."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array or, for a wide design, a SciPy sparse one.
Matrix: TypeAlias = Any


def chunks(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def read_only(values: Array) -> Array:
    """A copy that cannot be written to."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy


def average(values: Array, weights: Array | None) -> Array:
    """The mean of each row, as a column."""
    if weights is None:
        return np.asarray(values.mean(axis=1, keepdims=True))
    return np.asarray((values * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True))


def sum_by(values: Array, codes: Array) -> Array:
    """The sum of each row of `values` within each cluster. `codes` number the clusters from 0, along the last axis."""
    return np.array([np.bincount(codes, row) for row in values])
