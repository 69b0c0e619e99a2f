"""The range of each term's residue over the boxes, from its exact second-order form.

Bounding du and dc apart, as an envelope does, forgets that a port's current follows its voltage. Write u = u0 (1 + e)
with e = a + jb, and a law as share + k mu + bend mu^2 + off, where mu = |1 + e| - 1 = a + h b^2. Then a nominal power
N + dN leaves the residue n / (1 + e), with

    n = N (share e^2 - k a e + k b^2 / 2 + bend a^2) + dN (k a - share e)
      + N ((k - 2 bend) (h - 1/2) b^2 + off) + dN (k h b^2 + bend mu^2 + off).

The first line is a quadratic, whose range is found exactly. For an impedance it all vanishes, as it should.
"""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Reals
from cosim.network.laws import Laws
from cosim.network.realform import blocks
from cosim.opf.exact.intervals import Interval, around, whole


@dataclass(frozen=True)
class Chord:
    """A line through a law, share + slope * (m - middle), and half the law's second derivative there."""

    middle: Reals
    share: Reals
    slope: Reals
    bend: Reals

    @classmethod
    def through(cls, law: Laws, middle: Reals, span: Interval) -> "Chord":
        share, slope, second = law.evaluate(middle)
        wide = (span.radius > 1e-6) & (law.band(span.low) != law.band(span.high))
        if wide.any():
            rise = law.evaluate(span.high)[0] - law.evaluate(span.low)[0]
            slope = np.where(wide, rise / np.maximum(2 * span.radius, 1e-6), slope)
        return cls(middle, share, slope, np.where(wide, 0.0, second / 2))

    def off_line(self, law: Laws, m: Interval) -> Interval:
        return Interval(*law.enclose(m.low, m.high, self.slope)).shifted(self.slope * self.middle - self.share)


@dataclass(frozen=True)
class Side:
    """The ports' kW, or their kvar."""

    law: Laws
    chord: Chord
    nominal: Reals


class Residues:
    """Of the ports, about their voltages u0. An array's first axis is the side, kW and then kvar."""

    def __init__(self, u0: Complexes, sides: list[Side]) -> None:
        self._to_ratio, self._middle = blocks(1 / u0), sides[0].chord.middle
        share, slope, bend, self._nominal = np.swapaxes(
            [[side.chord.share, side.chord.slope, side.chord.bend, side.nominal] for side in sides], 0, 1
        )
        # What each law leaves, less its parabola.
        laws = Laws.concatenate([side.law for side in sides])
        laws.coefficients[:, :, 2] -= bend.reshape(-1, 1)
        self._laws, self._slope = laws, (slope - 2 * bend * self._middle).ravel()
        self._level = (slope - bend * self._middle) * self._middle - share

        self._k, self._bend = k, bend = slope * self._middle, bend * self._middle**2
        turn = np.array([[1], [1j]])
        # The first line of n: its coefficients of a^2, a b and b^2, and each side's of dN a and dN b.
        self.squares = (turn * self._nominal * [share - k + bend, 1j * (2 * share - k), k / 2 - share]).sum(axis=1)
        self.by_change = np.stack([turn * (k - share), turn * -1j * share], axis=1)
        self._square_parts = self.squares.view(float).reshape(3, -1, 2)
        self._by_a, self._by_b = np.abs(k - share), np.abs(share)

    def ranges(self, du: Interval, m: Interval, change: Interval) -> tuple[Interval, Interval]:
        """Their range, and that of their part beyond the second order.

        `m` is each port's voltage over its rated one, and `change` is that of its nominal power, by the setpoints.
        """
        a, b = du.turned(self._to_ratio).largest.T
        ratio, k, bend = Interval(m.low / self._middle, m.high / self._middle), self._k, self._bend
        h = Interval(1 / (ratio.high + 1 + a), 1 / np.maximum(ratio.low + 1 - a, 1e-9))
        b_squared, mu_squared = Interval(0 * b, b**2), Interval(0 * b, ratio.shifted(-1).largest ** 2)
        low, high = self._laws.enclose(np.concatenate([m.low, m.low]), np.concatenate([m.high, m.high]), self._slope)
        off = Interval(low.reshape(2, -1), high.reshape(2, -1)).shifted(self._level)
        small = h.shifted(-0.5).times(b_squared).scaled(k - 2 * bend).plus(off).scaled(self._nominal)
        small = small.plus(h.times(b_squared).scaled(k).plus(mu_squared.scaled(bend)).plus(off).times(change))
        rest, moved = Interval(small.low.T, small.high.T), change.largest
        cross = (moved * self._by_a * a + (moved * self._by_b * b)[::-1]).T
        aa, ab, bb = self._square_parts
        n = _quadratic_range(aa, ab, bb, a[:, None], b[:, None]).plus(rest).plus(Interval(-cross, cross))

        # r = n - e r, where |r| is known roughly from |r| = |n| / |1 + e|.
        size = np.abs(whole(n.largest))[:, None] / np.maximum(ratio.low, 1e-9)[:, None]
        rough = np.hypot(a, b)[:, None] * size
        largest = np.minimum(n.largest + rough, size)
        divided = around(0 * rough, np.minimum(rough, a[:, None] * largest + b[:, None] * largest[:, ::-1]))
        return n.plus(divided), rest.plus(divided)


def _quadratic_range(aa: Reals, ab: Reals, bb: Reals, a: Reals, b: Reals) -> Interval:
    """Of aa x^2 + ab x y + bb y^2 for |x| <= a and |y| <= b. It is extreme at zero or on an edge."""
    first, mixed, second = aa * a**2, np.abs(ab) * a * b, bb * b**2

    # The highest on each of the two edges, of the quadratic and then of its negative.
    held, free = np.array([[first, second, -first, -second], [second, first, -second, -first]])
    at = np.divide(mixed, -2 * free, out=np.ones_like(free), where=mixed < -2 * free)
    peaks = np.maximum(held + at * (mixed + free * at), 0)
    return Interval(-np.maximum(peaks[2], peaks[3]), np.maximum(peaks[0], peaks[1]))
