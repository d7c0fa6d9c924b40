"""Whether a design matrix has full rank, and the triangular factor that whitens it."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.errors import DataError, first

_TOLERANCE = 1e-10


def _triangle(matrix: Array) -> Array:
    return np.triu(np.asarray(lapack.dgeqrf(matrix)[0][: matrix.shape[1]]))


def full_rank_factor(matrix: Array, names: Sequence[str], part: str, rows: str = "") -> Array:
    """The upper triangular R with R′R = X′X / n. Dependent columns are an error that names them."""
    n, k = matrix.shape
    # Blocks that fit the cache, which is several times faster than one tall factorisation.
    blocks = [_triangle(matrix[block]) for block in chunks(n, max(32768 // k, 8 * k))]
    factor = blocks[0] if len(blocks) == 1 else _triangle(np.vstack(blocks))
    lengths = np.hypot.reduce(factor, axis=0, initial=0)
    dependent = np.abs(np.diag(factor)) <= _TOLERANCE * lengths
    if dependent.any():
        j = int(dependent.argmax())
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) * lengths[:j]
        others = [repr(name) for name, share in zip(names, shares, strict=False) if share > 1e-7 * lengths[j]]
        cause = f"is a linear combination of {first(others, 30)}" if others else "is zero throughout"
        raise DataError(
            f"In the {part} part, {names[j]!r} {cause}{rows}, so its coefficient cannot be estimated. "
            f"Leave out {'one of these columns' if others else 'that term, or merge the level with another'}."
        )
    return np.asarray(factor * np.sign(np.diag(factor))[:, None] / np.sqrt(n))
