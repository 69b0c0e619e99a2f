"""How a port's power follows its voltage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cosim.arrays import Flags, Indices, Reals

BANDS = 4
_PIECES = 4  # chords to a band when a law is enclosed


@dataclass(frozen=True)
class Laws:
    """One law a row: the share of nominal power drawn at m times the rated voltage.

    Band k holds for edges[k-1] < m <= edges[k], and in it the share is c0 + c1 m + c2 m^2 + c3 m^exponent.
    A law may jump at an edge.
    """

    edges: Reals  # (laws, BANDS - 1), ascending
    coefficients: Reals  # (laws, BANDS, 4)
    exponent: Reals  # (laws,)

    @classmethod
    def monomial(cls, count: int, degree: int) -> Self:
        """Constant power (degree 0), current (1) or impedance (2) at any voltage."""
        coefficients = np.zeros((count, BANDS, 4))
        coefficients[:, :, degree] = 1
        return cls(np.zeros((count, BANDS - 1)), coefficients, np.zeros(count))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([part.edges for part in parts]),
            np.concatenate([part.coefficients for part in parts]),
            np.concatenate([part.exponent for part in parts]),
        )

    def take(self, rows: Indices | Flags) -> Self:
        return type(self)(self.edges[rows], self.coefficients[rows], self.exponent[rows])

    @cached_property
    def _edge_rows(self) -> Reals:
        return np.ascontiguousarray(self.edges.T)

    @cached_property
    def _has_power(self) -> bool:
        return bool(self.coefficients[:, :, 3].any())

    def band(self, m: Reals) -> Indices:
        return np.asarray((m > self._edge_rows).sum(axis=0), np.intp)

    def _coefficients_at(self, m: Reals) -> Reals:
        return self.coefficients.reshape(-1, 4).take(np.arange(0, BANDS * len(m), BANDS) + self.band(m), axis=0).T

    def share(self, m: Reals) -> Reals:
        (c0, c1, c2, c3), m = self._coefficients_at(m), np.maximum(m, 1e-9)
        share = c0 + m * (c1 + m * c2)
        return np.asarray(share + c3 * m**self.exponent if self._has_power else share, float)

    def evaluate(self, m: Reals) -> tuple[Reals, Reals, Reals]:
        """The share, and its first and second derivatives."""
        c0, c1, c2, c3 = self._coefficients_at(m)
        m = np.maximum(m, 1e-9)
        share, slope, bend = c0 + m * (c1 + m * c2), c1 + 2 * c2 * m, 2 * c2
        if not self._has_power:
            return share, slope, bend
        power = c3 * m**self.exponent
        return (
            share + power,
            slope + self.exponent * power / m,
            bend + self.exponent * (self.exponent - 1) * power / m**2,
        )

    def enclose(self, low: Reals, high: Reals, slope: Reals) -> tuple[Reals, Reals]:
        """Bounds on share(m) - slope * m that hold for every m from low to high."""
        count = len(low)
        starts = np.maximum(np.column_stack([np.zeros(count), self.edges]), low[:, None])
        ends = np.minimum(np.column_stack([self.edges, np.full(count, np.inf)]), high[:, None])
        law, band = np.nonzero(starts <= ends)
        start, width = np.maximum(starts[law, band], 1e-9), (ends - starts)[law, band] / _PIECES
        c0, c1, c2, c3 = self.coefficients[law, band].T
        m = start + width * np.arange(_PIECES + 1)[:, None]
        value = c0 + m * (c1 - slope[law] + m * c2)
        bend_low = bend_high = 2 * c2
        if c3.any():
            exponent = self.exponent[law]
            power = c3 * m**exponent
            value += power
            bend = 2 * c2 + exponent * (exponent - 1) * power / m**2  # monotonic, so extreme at the ends
            bend_low, bend_high = bend.min(axis=0), bend.max(axis=0)
        sag = width**2 / 8  # how far a curve of unit second derivative strays from its chord
        first = np.searchsorted(law, np.arange(count))
        return (
            np.minimum.reduceat(value.min(axis=0) - sag * np.maximum(bend_high, 0), first),
            np.maximum.reduceat(value.max(axis=0) - sag * np.minimum(bend_low, 0), first),
        )
