"""Each atom's proximal step (20): its own squares and equalities, solved exactly."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cosim.arrays import Reals, Sparse
from cosim.pac.atoms import Atoms


class Proximal:
    """Minimises objective(a) + |pull @ a - target|^2 / 2 subject to the equalities.

    No row joins two atoms, so the one sparse factorisation here is every atom's own, side by side.
    """

    def __init__(self, atoms: Atoms, pull: Sparse) -> None:
        self.pull = pull
        self._push = pull.T.tocsr()
        self._size = len(atoms.linear)
        stacked = sp.vstack([atoms.squares.matrix, pull], format="csr")
        equalities = atoms.equalities.matrix
        system = sp.block_array([[stacked.T @ stacked, equalities.T], [equalities, None]], format="csc")
        self._factors = splu(system)
        gradient = atoms.linear + atoms.squares.matrix.T @ atoms.squares.offset
        self._right = -np.concatenate([gradient, atoms.equalities.offset])

    def __call__(self, target: Reals) -> Reals:
        right = self._right.copy()
        right[: self._size] += self._push @ target
        return np.asarray(self._factors.solve(right)[: self._size])

    def response(self, targets: Reals) -> Reals:
        """How the minimiser moves with each column of `targets`."""
        right = np.zeros((len(self._right), targets.shape[1]), order="F")
        right[: self._size] = self._push @ targets
        return np.asarray(self._factors.solve(right)[: self._size])
