"""Whether a design matrix has full rank, and the triangular factor that whitens it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from bayes_pjsb.arrays import Array, chunks
from bayes_pjsb.errors import DataError, first

Matrix: TypeAlias = Array | sparse.csr_array

# The share of a column's length that must lie outside the span of those before it.
_TOLERANCE = 1e-10
# The same when it comes from X′X, which holds its square to about 1e-13.
_GRAM_TOLERANCE = 3e-6


def _triangle(matrix: Array) -> Array:
    return np.triu(np.asarray(lapack.dgeqrf(matrix)[0][: matrix.shape[1]]))


def _cosines(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """The Gram matrix X′X of the columns scaled to length 1, and their lengths."""
    gram = (matrix.T @ matrix).toarray()
    lengths = np.sqrt(np.diag(gram))
    divisor = np.where(lengths > 0, lengths, 1)
    gram /= divisor
    gram /= divisor[:, None]
    return gram, lengths


def null_vectors(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """The positions of the columns that earlier ones span, and for each a column v with Xv = 0."""
    gram, lengths = _cosines(matrix)
    # Cholesky's factorisation, passing over each column that has nothing left.
    factor = np.zeros_like(gram)
    kept: list[int] = []
    for j in np.flatnonzero(lengths):
        above = factor[: len(kept)]
        rest = gram[j, j:] - above[:, j] @ above[:, j:]
        if rest[0] > _GRAM_TOLERANCE**2:
            factor[len(kept), j:] = rest / np.sqrt(rest[0])
            kept.append(int(j))
    dependent = np.setdiff1d(np.arange(len(gram)), kept)
    vectors = np.eye(len(gram))[:, dependent]
    shares = linalg.solve_triangular(factor[: len(kept), kept], factor[: len(kept), dependent])
    vectors[kept] = -np.where(np.abs(shares) > 1e-9, shares, 0) * lengths[dependent] / lengths[kept, None]
    return dependent, vectors


def _dense_factor(matrix: Array) -> tuple[Array, Array]:
    """The R of a QR decomposition and, if the rank is deficient, the coefficients of the first linear dependence."""
    n, k = matrix.shape
    # Blocks that fit the cache, which is several times faster than one tall factorisation.
    blocks = [_triangle(matrix[block]) for block in chunks(n, max(32768 // k, 8 * k))]
    factor = blocks[0] if len(blocks) == 1 else _triangle(np.vstack(blocks))
    lengths = np.hypot.reduce(factor, axis=0, initial=0)
    dependent = np.abs(np.diag(factor)) <= _TOLERANCE * lengths
    if dependent.any():
        j = int(dependent.argmax())
        shares = np.linalg.solve(factor[:j, :j], factor[:j, j]) * lengths[:j]
        return factor, np.append(shares / (lengths[j] or 1), 1)
    return factor * np.sign(np.diag(factor))[:, None] / np.sqrt(n), np.empty(0)


def _sparse_factor(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """As `_dense_factor`, but diagonal, so that whitening keeps the matrix sparse."""
    gram, lengths = _cosines(matrix)
    root, failed_at = lapack.dpotrf(gram)
    dependent = np.diag(root) <= _GRAM_TOLERANCE
    if failed_at:
        dependent[failed_at - 1] = True
    factor = np.diag(lengths / np.sqrt(matrix.shape[0]))
    if dependent.any():
        j = int(dependent.argmax())
        return factor, np.append(np.linalg.solve(gram[:j, :j], gram[:j, j]), 1)
    return factor, np.empty(0)


def gram_root(matrix: Matrix, weights: Array | None = None) -> Array:
    """A triangular R with R′R = X′WX / Σw, on which a regression among the columns needs no rows."""
    shares = np.full(matrix.shape[0], 1 / matrix.shape[0]) if weights is None else weights / weights.sum()
    weighted = matrix * np.sqrt(shares)[:, None]
    if isinstance(weighted, np.ndarray):
        return _triangle(weighted)
    gram, lengths = _cosines(sparse.csr_array(weighted))
    return np.asarray(linalg.cholesky(gram) * lengths)


def least_squares(matrix: Matrix, target: Array, weights: Array | None = None) -> Array:
    """The coefficients of a regression of `target`, or of each of its columns. A dense matrix may lack full rank."""
    if weights is not None:
        matrix = matrix * np.sqrt(weights)[:, None]
        target = (target.T * np.sqrt(weights)).T
    if isinstance(matrix, np.ndarray):
        lengths = np.linalg.norm(matrix, axis=0) + 1e-300
        scaled = np.linalg.lstsq(matrix / lengths, target, rcond=1e-12)[0]
    else:
        gram, lengths = _cosines(sparse.csr_array(matrix))
        scaled = np.linalg.solve(gram, ((matrix.T @ target).T / lengths).T)
    return np.asarray((scaled.T / lengths).T)


def full_rank_factor(matrix: Matrix, names: Sequence[str], part: str, remedies: Mapping[str, str]) -> Array:
    """The upper triangular R with R′R = X′X / n; for a sparse X, the columns' root mean squares on a diagonal.

    Dependent columns are an error that names them, with the advice in `remedies` if one of them has any.
    """
    factor, shares = _dense_factor(matrix) if isinstance(matrix, np.ndarray) else _sparse_factor(matrix)
    if shares.size:
        *others, name = itertools.compress(names, np.abs(shares) > 1e-7)
        if others:
            cause = f"is a linear combination of {first(map(repr, others), 30)}"
            remedy = "Leave out one of these columns."
        else:
            cause = "is zero throughout"
            remedy = "Leave out that term, or merge the level with another."
        remedy = next((remedies[column] for column in (name, *others) if column in remedies), remedy)
        raise DataError(
            f"In the {part} part, {name!r} {cause}, so its coefficient cannot be estimated. {remedy}"
        )
    return factor
