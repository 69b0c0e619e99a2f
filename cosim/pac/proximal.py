"""Each atom's proximal step (20): its own squares and equalities, solved exactly."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from cosim.arrays import Indices, Reals, Sparse
from cosim.pac.atoms import Atoms

_NO_SUPERNODES = {"relax": 1, "panel_size": 1}


class Proximal:
    """Minimises objective(a) / scale + |root @ rows @ a - target|^2 / 2 + |a[ends] - pull|^2 / 2, with the equalities.

    No row joins two atoms, so the one sparse factorisation here is every atom's own, side by side. The unknowns are
    the variables and the equalities' multipliers, kept in the order in which they are eliminated.
    """

    def __init__(self, atoms: Atoms, rows: Sparse, scale: float) -> None:
        size, equalities, squares = len(atoms.linear), atoms.equalities, atoms.squares.matrix
        held = sp.diags_array(np.bincount(atoms.ends.variable, minlength=size).astype(float))
        curvature, ties = (squares.T @ squares / scale + held).tocoo(), equalities.matrix.tocoo()
        row = np.concatenate([curvature.row, size + ties.row, ties.col])
        column = np.concatenate([curvature.col, ties.col, size + ties.row])
        partner = _partners(atoms)
        self._order = _ordering(row, column, rows, partner)
        place = np.argsort(self._order)
        equation, total = place[partner], len(place)
        self._system = sp.csc_array(
            (np.concatenate([curvature.data, ties.data, ties.data]), (equation[row], place[column])), (total, total)
        )
        self._right = np.empty(total)
        self._right[equation] = -np.append(atoms.gradient / scale, equalities.offset)
        self._rows = sp.csr_array((rows.data, place[rows.indices], rows.indptr), (rows.shape[0], total))
        self._equation = equation[self._order]
        self._variables, self._ends = place[:size], place[atoms.ends.variable]
        self._end_equations = equation[atoms.ends.variable]
        self._unknowns = np.zeros(total)
        # The next iteration corrects rounding, so pivots stay where they cause no fill unless they all but vanish.
        # Stiffnesses that are passed on from atom to atom gather it, though.
        self._factoring = _NO_SUPERNODES | {"diag_pivot_thresh": 1e-6 if atoms.diameter <= 1 else 1e-3}
        self._lay_out_responses(atoms)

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

    def _lay_out_responses(self, atoms: Atoms) -> None:
        """All atoms share the same few right-hand sides: the k-th pulls on the k-th end of each."""
        atom = np.append(atoms.variable_atom, atoms.equalities.atom)[self._order]
        first, stop = np.searchsorted(atoms.ends.atom, atom), np.searchsorted(atoms.ends.atom, atom, "right")
        self._slot = np.arange(len(atoms.ends)) - first[self._ends]
        self._filled = np.arange(self._slot.max(initial=-1) + 1) < (stop - first)[:, None]
        columns = (first[:, None] + np.arange(self._filled.shape[1]))[self._filled]
        layout = np.zeros(len(columns)), columns, np.append(0, np.cumsum(stop - first))
        self._response = sp.csr_array(layout, (len(atom), len(atoms.ends)))

    def factorise(self, root: Sparse) -> Reals:
        """Take a new metric. Returns how each end moves with the pull on each end of its atom."""
        scaled = self._scaled = root @ self._rows
        push = sp.csc_array((scaled.data, self._equation[scaled.indices], scaled.indptr), scaled.shape[::-1])
        self._push = push.tocsr()
        matrix = self._system + (self._push @ scaled).tocsc()  # the conversion sorts it, which spares two slower steps
        try:
            self._solve = splu(matrix, permc_spec="NATURAL", **self._factoring).solve
        except RuntimeError:  # singular: the other processes hear of it at the next check
            self._solve = lambda right, trans=None: right * np.nan
        pulls = np.zeros(self._filled.shape, order="F")
        pulls[self._end_equations, self._slot] = 1
        moves = self._solve(pulls) if pulls.size else pulls
        self._response.data = moves[self._filled]
        return np.asarray(moves[self._ends])

    def step(self, shortfall: Reals, pull: Reals) -> None:
        """Move to the minimiser, given target - root @ rows @ a. Solving for the change keeps rounding from lasting."""
        right = self._right - self._system @ self._unknowns + self._push @ shortfall
        right += np.bincount(self._end_equations, pull, len(right))
        # The system is symmetric but for its swapped rows, and SuperLU solves the transpose in half the time.
        self._unknowns += self._solve(right[self._equation], "T")[self._equation]

    def follow(self, pull_change: Reals) -> None:
        self._unknowns += self._response @ pull_change


def _partners(atoms: Atoms) -> Indices:
    """Each state swaps rows with the equality that determines it, so that the diagonal has no zeros."""
    size = len(atoms.linear)
    states = np.flatnonzero(atoms.is_state)[: len(atoms.equalities)]
    partner = np.arange(size + len(atoms.equalities))
    partner[states], partner[size : size + len(states)] = size + np.arange(len(states)), states
    return partner


def _ordering(row: Indices, column: Indices, rows: Sparse, partner: Indices) -> Indices:
    """Minimum degree, with partners kept together. SciPy offers it only as the first step of a factorisation."""
    pair = np.unique(np.minimum(partner, np.arange(len(partner))), return_inverse=True)[1]
    count = int(pair.max(initial=-1)) + 1
    reads = sp.csr_array((np.ones(rows.nnz), pair[rows.indices], rows.indptr), (rows.shape[0], count))
    graph = sp.csc_array((np.ones(len(row)), (pair[row], pair[column])), (count, count)) + reads.T @ reads
    graph += 1e12 * sp.eye_array(count, format="csc")
    rank = (
        spilu(graph, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_NO_SUPERNODES).perm_c if count else pair
    )
    return np.argsort(rank[pair], kind="stable")
