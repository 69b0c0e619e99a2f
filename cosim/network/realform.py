"""Complex quantities as real ones, with real and imaginary parts interleaved."""

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Reals, Sparse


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
