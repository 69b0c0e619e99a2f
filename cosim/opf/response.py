"""How many quantities move with each decision, exactly, without holding a large dense matrix.

Cut a large network into areas. Within an area everything follows from its own few decisions and from the states on its
boundary, so the response is a sparse matrix over those causes, times a small dense one from decisions to causes.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from cosim.arrays import Complexes, Indices, Reals, Sparse
from cosim.network.realform import factorise, solve_by_groups, solve_columns
from cosim.opf.reach import divide

_LARGEST_DENSE = 1_000_000  # states times decisions
_FEWEST_DECISIONS = 60  # with fewer, a solve for each costs less than dividing the network
_AREA_STATES = 300
_ENTRIES_AT_ONCE = 200_000
_PROBES = 24


@dataclass(frozen=True)
class Response:
    """The matrix by_cause @ causes: a row for each quantity, and a column for each decision."""

    by_cause: Any  # sparse; or dense, and then the causes are the decisions themselves
    causes: Reals | None = None

    @classmethod
    def solving(cls, jacobian: Sparse, factors: Any, drives: Sparse, state_bus: Indices) -> Self:
        """jacobian^-1 @ drives."""
        states, decisions = drives.shape
        if decisions < _FEWEST_DECISIONS or states * decisions <= _LARGEST_DENSE:
            return cls(solve_columns(factors, drives))
        return cls(*_by_areas(jacobian, drives, state_bus))

    def __add__(self, other: Self) -> Self:
        return self._with(self.by_cause + other.by_cause)

    def __getitem__(self, rows: Indices | slice) -> Self:
        return self._with(self.by_cause[rows])

    def __matmul__(self, x: Reals) -> Any:
        return self.by_cause @ (x if self.causes is None else self.causes @ x)

    @property
    def real(self) -> Self:
        return self._with(self.by_cause.real.copy())

    @property
    def imag(self) -> Self:
        return self._with(self.by_cause.imag.copy())

    def joined(self) -> Self:
        """Each pair of rows as one complex row."""
        return self._with(self.by_cause[0::2] + 1j * self.by_cause[1::2])

    def through(self, matrix: Sparse) -> Self:
        return self._with(matrix @ self.by_cause)

    def scaled(self, by_row: Reals | Complexes) -> Self:
        if self.causes is None:
            return self._with(by_row[:, None] * self.by_cause)
        return self.through(sparse.diags_array(by_row, format="csr"))

    def above(self, rows: Sparse) -> Self:
        """With more rows. The decisions must still be in their own units."""
        if self.causes is None:
            return self._with(np.vstack([self.by_cause, rows.toarray()]))
        more = rows.copy()
        more.resize(rows.shape[0], len(self.causes))
        return self._with(sparse.vstack([self.by_cause, more], format="csr"))

    def beside(self, column: Reals) -> Self:
        """With one more decision."""
        if self.causes is None:
            return self._with(np.column_stack([self.by_cause, column]))
        wider = sparse.hstack([self.by_cause, sparse.csr_array(column[:, None])], format="csr")
        return type(self)(wider, block_diag(self.causes, 1.0))

    def in_units(self, unit: Reals) -> Self:
        """Of each decision."""
        return (
            self._with(self.by_cause * unit) if self.causes is None else type(self)(self.by_cause, self.causes * unit)
        )

    def dense(self) -> Any:
        return self.by_cause if self.causes is None else self.by_cause @ self.causes

    def weighted(self, weights: Reals) -> Reals:
        """weights @ self."""
        total = weights @ self.by_cause
        return np.asarray(total if self.causes is None else total @ self.causes, float)

    def inner(self, other: Self) -> Reals:
        """self.T @ other."""
        product = self.by_cause.T @ other.by_cause
        return np.asarray(product if self.causes is None else self.causes.T @ (product @ self.causes), float)

    def spread(self, radius: Reals) -> Reals:
        """|self| @ radius."""
        if self.causes is None:
            return np.asarray(np.abs(self.by_cause) @ radius, float)
        count = max(_ENTRIES_AT_ONCE // len(radius), 1)
        starts = range(0, max(self.by_cause.shape[0], 1), count)
        return np.concatenate([np.abs(self[start : start + count].dense()) @ radius for start in starts])

    def sizes(self) -> Reals:
        """The length of each row, roughly where it is held by areas: from a few random directions."""
        rows = self.by_cause
        if self.causes is not None:
            rows = self @ np.random.default_rng(0).normal(0, _PROBES**-0.5, (self.causes.shape[1], _PROBES))
        return np.sqrt(np.einsum("ij,ij->i", rows, rows))

    def _with(self, by_cause: Any) -> Self:
        return type(self)(by_cause, self.causes)


def _by_areas(jacobian: Sparse, drives: Sparse, state_bus: Indices) -> tuple[Sparse, Reals]:
    """The causes are the decisions, then the boundaries' states."""
    area, shared = divide(jacobian.tocoo(), drives.T.tocoo(), state_bus, _AREA_STATES)
    inner, edge, decisions = np.flatnonzero(~shared), np.flatnonzero(shared), drives.shape[1]
    jacobian, drives = jacobian.tocsr(), drives.tocsr()
    inner_rows, edge_rows = jacobian[inner], jacobian[edge]
    pushes = sparse.hstack([drives[inner], -inner_rows[:, edge]], format="csr")
    following = solve_by_groups(inner_rows[:, inner], pushes, area[inner])
    felt = edge_rows[:, inner] @ following
    schur, driven = edge_rows[:, edge] + felt[:, decisions:], drives[edge] - felt[:, :decisions]
    edges = solve_columns(factorise(schur), driven) if len(edge) else np.zeros((0, decisions))
    own = sparse.eye_array(len(edge), decisions + len(edge), k=decisions, format="csr")
    by_cause = sparse.vstack([following, own], format="csr")[np.argsort(np.append(inner, edge))]
    return by_cause, np.vstack([np.eye(decisions), edges])
