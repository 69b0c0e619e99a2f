"""The range of each term's residue over the boxes, from its exact second-order form.

Bounding du and dc apart, as an envelope does, forgets that a port's current follows its voltage. Write u = u0 (1 + e)
with e = a + jb, and a law as share + k mu + bend mu^2 + off, where mu = |1 + e| - 1 = a + h b^2. Then a nominal power
N + dN leaves the residue n / (1 + e), with

    n = N (share e^2 - k a e + k b^2 / 2 + bend a^2) + dN (k a - share e)
      + N ((k - 2 bend) (h - 1/2) b^2 + off) + dN (k h b^2 + bend mu^2 + off).

The first line is a quadratic, whose range is found exactly. For an impedance it all vanishes, as it should.
"""

from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Complexes, Reals
from cosim.network.laws import Laws
from cosim.network.realform import blocks
from cosim.opf.exact.intervals import Interval, around, pair, parts, whole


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

    def off_parabola(self, law: Laws, m: Interval) -> Interval:
        coefficients = law.coefficients.copy()
        coefficients[:, :, 2] -= self.bend[:, None]
        slope = self.slope - 2 * self.bend * self.middle
        off = Interval(*replace(law, coefficients=coefficients).enclose(m.low, m.high, slope))
        return off.shifted((self.slope - self.bend * self.middle) * self.middle - self.share)


@dataclass(frozen=True)
class Side:
    """The ports' kW, or their kvar."""

    turn: complex  # 1 or 1j
    law: Laws
    chord: Chord
    nominal: Reals
    change: Interval  # of the nominal power, by the setpoints


def second_order(side: Side) -> tuple[Complexes, Complexes]:
    """The first line of n: its coefficients of a^2, a b and b^2, and those of dN a and dN b."""
    chord = side.chord
    share, k, bend = chord.share, chord.slope * chord.middle, chord.bend * chord.middle**2
    square = side.turn * side.nominal * np.array([share - k + bend, 1j * (2 * share - k), k / 2 - share])
    return square, side.turn * np.array([k - share, -1j * share])


def port_residues(u0: Complexes, du: Interval, m: Interval, sides: list[Side]) -> tuple[Interval, Interval]:
    """Their range, and that of their part beyond the second order. `m` is each port's voltage over its rated one."""
    e = du.turned(blocks(1 / u0))
    a, b = e.largest.T
    ratio = m.scaled(1 / sides[0].chord.middle)
    mu = ratio.shifted(-1)
    h = Interval(1 / (ratio.high + 1 + a), 1 / np.maximum(ratio.low + 1 - a, 1e-9))
    b_squared, mu_squared = Interval(0 * b, b**2), Interval(0 * b, mu.largest**2)

    square = np.zeros((3, len(u0)), complex)
    cross, rest = np.zeros((len(u0), 2)), around(np.zeros((len(u0), 2)), 0)
    for side in sides:
        chord = side.chord
        share, k, bend = chord.share, chord.slope * chord.middle, chord.bend * chord.middle**2
        square += second_order(side)[0]
        off = chord.off_parabola(side.law, m)
        small = h.shifted(-0.5).times(b_squared).scaled(k - 2 * bend).plus(off).scaled(side.nominal)
        small = small.plus(h.times(b_squared).scaled(k).plus(mu_squared.scaled(bend)).plus(off).times(side.change))
        by_change = side.change.largest[:, None] * np.column_stack([np.abs(k - share) * a, np.abs(share) * b])
        nothing = around(0 * a, 0)
        rest = rest.plus(pair(small, nothing) if side.turn == 1 else pair(nothing, small))
        cross += by_change if side.turn == 1 else by_change[:, ::-1]
    n = (
        _quadratic_range(parts(square[0]), parts(square[1]), parts(square[2]), a[:, None], b[:, None])
        .plus(rest)
        .plus(around(0 * cross, cross))
    )

    # r = n - e r, where |r| is known roughly from |r| = |n| / |1 + e|.
    size = np.abs(whole(n.largest))[:, None] / np.maximum(ratio.low, 1e-9)[:, None]
    rough = np.hypot(a, b)[:, None] * size
    largest = np.minimum(n.largest + rough, size)
    divided = around(0 * rough, np.minimum(rough, a[:, None] * largest + b[:, None] * largest[:, ::-1]))
    return n.plus(divided), rest.plus(divided)


def _quadratic_range(aa: Reals, ab: Reals, bb: Reals, a: Reals, b: Reals) -> Interval:
    """Of aa x^2 + ab x y + bb y^2 for |x| <= a and |y| <= b. It is extreme at zero or on an edge."""
    first, mixed, second = aa * a**2, np.abs(ab) * a * b, bb * b**2

    def on_edge(held: Reals, free: Reals) -> Reals:
        at = np.divide(mixed, -2 * free, out=np.ones_like(mixed), where=mixed < -2 * free)
        return np.asarray(held + at * (mixed + free * at), float)

    def highest(sign: float) -> Reals:
        return np.maximum(np.maximum(on_edge(sign * first, sign * second), on_edge(sign * second, sign * first)), 0)

    return Interval(-highest(-1), highest(1))
