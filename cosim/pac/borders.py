"""One small dense matrix for each side of each border, all handled at once.

They are stored a row to an end, padded with zeros to the width of the widest.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Indices, Reals, Sparse


class Blocks:
    """The layout of a block-diagonal matrix, whose blocks are worked on in stacks of equal size."""

    def __init__(self, sizes: Indices, width: int) -> None:
        starts = np.cumsum(sizes) - sizes
        self.width = width
        self.first = np.repeat(starts, sizes)  # of each row's block
        self.slot = np.arange(len(self.first)) - self.first
        self.filled = np.arange(width) < np.repeat(sizes, sizes)[:, None]
        self._stacks = [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        self._columns = (self.first[:, None] + np.arange(width))[self.filled]
        self._row_starts = np.concatenate([[0], np.cumsum(np.repeat(sizes, sizes))])

    def identity(self) -> Reals:
        return np.eye(self.width)[self.slot]

    def each(self, function: Callable[..., Reals], *matrices: Reals) -> Reals:
        """Apply a function of stacks of square matrices to every block."""
        result = np.zeros(self.filled.shape)
        for rows in self._stacks:
            size = rows.shape[1]
            result[rows, :size] = function(*(matrix[rows, :size] for matrix in matrices))
        return result

    def sparse(self, matrix: Reals) -> Sparse:
        return sp.csr_array((matrix[self.filled], self._columns, self._row_starts), (len(self.first),) * 2)


def spectral(matrices: Reals, function: Callable[[Reals], Reals]) -> Reals:
    """Apply a function to the eigenvalues of each symmetric matrix in a stack."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[:, None, :]) @ vectors.swapaxes(1, 2))


def geometric_mean(one: Reals, other: Reals) -> Reals:
    factor = np.linalg.cholesky(one)
    inverse = np.linalg.inv(factor)
    middle = spectral(inverse @ other @ inverse.swapaxes(1, 2), lambda values: np.sqrt(np.abs(values)))
    return np.asarray(factor @ middle @ factor.swapaxes(1, 2))
