"""Complex quantities as real ones, with real and imaginary parts interleaved."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Indices, Reals, Sparse

_COLUMNS_AT_ONCE = 16  # SuperLU sweeps across all right-hand sides together, so more fall out of the cache


def blocks(direct: Complexes, conjugate: Complexes | float = 0.0) -> Reals:
    """The 2 x 2 real block of each map z -> direct * z + conjugate * conj(z)."""
    total, difference = direct + conjugate, direct - conjugate
    block = np.empty((total.size, 2, 2))
    block[:, 0, 0], block[:, 0, 1] = total.real, -difference.imag
    block[:, 1, 0], block[:, 1, 1] = total.imag, difference.real
    return block


def real_matrix(matrix: Sparse) -> Sparse:
    """The real matrix that does to interleaved parts what `matrix` does to complex numbers."""
    matrix = matrix.tocsr()
    rows, columns = matrix.shape
    data = blocks(matrix.data.astype(complex))
    return sparse.bsr_array((data, matrix.indices, matrix.indptr), shape=(2 * rows, 2 * columns)).tocsr()


def split_rows(matrix: Sparse) -> Sparse:
    """A complex matrix that acts on real numbers, with each row as its two parts."""
    matrix = matrix.tocsc()
    rows = (2 * matrix.indices[:, None] + np.arange(2)).ravel()
    return sparse.csc_array((split(matrix.data), rows, 2 * matrix.indptr), (2 * matrix.shape[0], matrix.shape[1]))


def split(values: Complexes) -> Reals:
    """Interleave the parts along the first axis."""
    if values.ndim == 1:
        return np.ascontiguousarray(values, complex).view(float)
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), values.shape[1])


def join(parts: Reals) -> Complexes:
    """The inverse of `split`."""
    if parts.ndim == 1:
        return np.ascontiguousarray(parts).view(complex)
    return np.asarray(parts[0::2] + 1j * parts[1::2], complex)


def factorise(matrix: Sparse) -> Any:
    """A sparse LU, set for networks: a nearly symmetric pattern, little fill and no large supernodes."""
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.05, relax=1, panel_size=1)


def solve_columns(factors: Any, right: Sparse) -> Any:
    """The dense solution for each column of `right`."""
    dense = right.toarray(order="F")
    solved = np.empty(right.shape, np.result_type(dense, float))
    for start in range(0, right.shape[1], _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        solved[:, columns] = factors.solve(dense[:, columns])
    return solved


def solve_by_groups(matrix: Sparse, right: Sparse, row_group: Indices) -> Sparse:
    """matrix^-1 @ right, where `matrix` is block-diagonal by group, so that all groups share a few right-hand sides."""
    entries, width = right.tocoo(), right.shape[1]
    keys, key = np.unique(row_group[entries.row] * width + entries.col, return_inverse=True)
    first = np.searchsorted(keys, np.arange(row_group.max() + 1) * width)
    slot = key - first[row_group[entries.row]]
    shape, kind = (len(row_group), slot.max(initial=0) + 1), np.result_type(matrix.dtype, right.dtype)
    solved = solve_columns(factorise(matrix), sparse.coo_array((entries.data, (entries.row, slot)), shape, kind))
    rows, slots = np.nonzero(solved)
    starts = np.searchsorted(rows, np.arange(len(row_group) + 1))
    return sparse.csr_array((solved[rows, slots], keys[first[row_group[rows]] + slots] % width, starts), right.shape)
