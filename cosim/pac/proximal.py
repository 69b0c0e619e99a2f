"""Each atom's proximal step (20): its own squares and equalities, solved exactly."""

import numpy as np
import scipy.sparse as sp

from cosim.algebra.factors import Factors, factorise_ordered_sum
from cosim.arrays import Reals, Sparse
from cosim.pac.atoms import Atoms
from cosim.pac.elimination import Places, place_unknowns


class _Singular:
    """The other processes hear of it at the next check."""

    def solve(self, right: Reals, trans: str = "N") -> Reals:
        return right * np.nan


class Proximal:
    """Minimises objective(a) / scale + |root @ rows @ a - target|^2 / 2 + |a[ends] - pull|^2 / 2, with the equalities.

    No row joins two atoms, so the one sparse factorisation here is every atom's own, side by side. The unknowns are
    the variables and the equalities' multipliers, kept in the order in which they are eliminated.
    """

    def __init__(self, atoms: Atoms, rows: Sparse, scale: float) -> None:
        size, equalities, squares = len(atoms.linear), atoms.equalities, atoms.squares.matrix
        places = place_unknowns(atoms, [squares, rows])
        place, equation, total = places.unknown, places.equation, places.count
        curvature, ties, ends = (squares.T @ squares).tocoo(), equalities.matrix.tocoo(), atoms.ends.variable
        idle = np.flatnonzero(np.bincount(place, minlength=total) == 0)
        row = np.append(equation[np.concatenate([curvature.row, size + ties.row, ties.col, ends])], idle)
        column = np.append(place[np.concatenate([curvature.col, ties.col, size + ties.row, ends])], idle)
        values = np.concatenate([curvature.data / scale, ties.data, ties.data, np.ones(len(ends) + len(idle))])
        self._system = sp.csc_array((values, (row.astype(np.int32), column.astype(np.int32))), (total, total))
        self._right, self._unknowns = np.zeros((2, total))
        self._right[equation] = -np.append(atoms.gradient / scale, equalities.offset)
        self._rows = sp.csr_array((rows.data, place[rows.indices], rows.indptr), (rows.shape[0], total))
        self._equation = np.arange(total)
        self._equation[place] = equation
        self._variables, self._ends, self._end_equations = place[:size], place[ends], equation[ends]
        # The next iteration corrects rounding, so pivots stay where they cause no fill unless they all but vanish.
        # Stiffnesses that are passed on from atom to atom gather it, though.
        self._threshold = 1e-6 if atoms.diameter <= 1 else 1e-3
        self._lay_out_responses(atoms, places)

    @property
    def a(self) -> Reals:
        return self._unknowns[self._variables]

    @property
    def end_values(self) -> Reals:
        return self._unknowns[self._ends]

    @property
    def pulled(self) -> Reals:
        """root @ rows @ a."""
        return np.asarray(self._scaled @ self._unknowns)

    def _lay_out_responses(self, atoms: Atoms, places: Places) -> None:
        """All atoms share the same few right-hand sides: the k-th pulls on the k-th end of each."""
        atom = np.full(places.count, -1)
        atom[places.unknown] = np.append(atoms.variable_atom, atoms.equalities.atom)
        first, stop = np.searchsorted(atoms.ends.atom, atom), np.searchsorted(atoms.ends.atom, atom, "right")
        self._slot = np.arange(len(atoms.ends)) - first[self._ends]
        self._filled = np.arange(self._slot.max(initial=-1) + 1) < (stop - first)[:, None]
        columns = (first[:, None] + np.arange(self._filled.shape[1]))[self._filled]
        layout = np.zeros(len(columns)), columns, np.append(0, np.cumsum(stop - first))
        self._response = sp.csr_array(layout, (len(atom), len(atoms.ends)))

    def factorise(self, root: Sparse) -> Reals:
        """Take a new metric. Returns how each end moves with the pull on each end of its atom."""
        scaled = self._scaled = root @ self._rows
        self._push = sp.csc_array((scaled.data, self._equation[scaled.indices], scaled.indptr), scaled.shape[::-1])
        try:
            self._factors: Factors = factorise_ordered_sum(self._system, self._push @ scaled, self._threshold)
        except RuntimeError:
            self._factors = _Singular()
        pulls = np.zeros(self._filled.shape)
        pulls[self._end_equations, self._slot] = 1
        moves = self._factors.solve(pulls) if pulls.size else pulls
        self._response.data = moves[self._filled]
        return np.asarray(moves[self._ends])

    def step(self, shortfall: Reals, pull: Reals) -> None:
        """Move to the minimiser, given target - root @ rows @ a. Solving for the change keeps rounding from lasting."""
        right = self._right - self._system @ self._unknowns + self._push @ shortfall
        right += np.bincount(self._end_equations, pull, len(right))
        # The system is symmetric but for its swapped rows, and the transpose is the faster to solve.
        self._unknowns += self._factors.solve(right[self._equation], "T")[self._equation]

    def follow(self, pull_change: Reals) -> None:
        self._unknowns += self._response @ pull_change
