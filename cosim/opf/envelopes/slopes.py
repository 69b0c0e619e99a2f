"""Bounds on how far the power flow's slopes can stray, anywhere in a box of setpoints, from those at its middle.

A port's current moves by D du + E dx. With D and E as at the middle, the network is linear, and what that leaves out is
a stray current of at most |D - D0| |du| + |E - E0| |dx| at each port. Where a law jumps, the jump is one more current.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Reals, Sparse
from cosim.network.laws import Laws
from cosim.network.realform import real_matrix
from cosim.opf.intervals import Interval, around
from cosim.opf.model import Model
from cosim.opf.reach import Reach, build_reach
from cosim.opf.sensitivity import Sensitivity

_MOST_ROUNDS = 40
_FURTHEST = 0.6  # of a port's voltage


class Varying(NamedTuple):
    middle: Reals
    stray: Reals


class LawSlopes(NamedTuple):
    """Of a share s(m) of nominal power, over a range of m."""

    per_volt: Varying  # s / m
    direct: Varying  # m s' / (2 m^2)
    conjugate: Varying  # (m s' / 2 - s) / m^2
    jump: Reals  # the sum of the sizes of its jumps


def law_slopes(law: Laws, m: Interval) -> LawSlopes:
    """In a band each is a sum of powers of m, and each power is extreme at an end."""
    count = len(law.exponent)
    edges = np.column_stack([np.zeros(count), law.edges, np.full(count, np.inf)])
    present = (edges[:, :-1] < edges[:, 1:]) & (edges[:, :-1] <= m.high[:, None]) & (edges[:, 1:] >= m.low[:, None])
    ends = edges.clip(m.low[:, None], m.high[:, None])
    degree = np.column_stack([np.tile([0.0, 1.0, 2.0], (count, 1)), law.exponent])[:, None]
    own = law.coefficients[np.arange(count), law.band(m.middle)][:, None]
    jump = np.zeros(count)
    for edge in ends[:, 1:-1].T:
        jump += np.abs(law.evaluate(np.nextafter(edge, np.inf))[0] - law.evaluate(edge)[0])

    def varying(factor: Reals | float, power: int) -> Varying:
        middle = (own * factor * m.middle[:, None, None] ** (degree - power)).sum(axis=2)
        terms = [law.coefficients * factor * end[..., None] ** (degree - power) for end in (ends[:, :-1], ends[:, 1:])]
        stray = np.maximum(np.maximum(*terms).sum(axis=2) - middle, middle - np.minimum(*terms).sum(axis=2))
        return Varying(middle[:, 0], np.where(present, stray, 0).max(axis=1) + jump / m.low**power)

    return LawSlopes(varying(1.0, 1), varying(degree / 2, 2), varying(degree / 2 - 1, 2), jump)


def turning(travel: Reals, size: Reals) -> Reals:
    """The most by which a phasor's angle can change."""
    return np.where(travel < size, np.arcsin(np.minimum(travel / np.maximum(size, 1e-300), 1)), np.pi)


@dataclass(frozen=True)
class SlopeBounds:
    """Columns are the box's free decisions, each from its middle to an end, and then the laws' jumps."""

    centre: Sensitivity
    box: Interval
    travel: Reals  # by phasor: the furthest that it gets from its value at the middle
    reach: Reach
    by_voltage: Reals  # |D - D0|, by port
    by_column: Sparse  # |E - E0| |dx|, and the jumps' currents

    @cached_property
    def moves(self) -> tuple[Reals, Reals]:
        """Bounds, by column, on each phasor's move and on each port's stray current."""
        free, ports = self.box.radius > 0, len(self.by_voltage)
        linear = np.abs(self.centre.phasor_by_x[:, free]) * self.box.radius[free]
        linear, own = np.column_stack([linear, np.zeros(len(linear))]), self.by_column.toarray()
        moves = np.repeat(self.travel[:, None], linear.shape[1], axis=1)
        for _ in range(_MOST_ROUNDS):  # every round is a valid bound, and a smaller one
            stray, before = self.by_voltage[:, None] * moves[:ports] + own, moves
            moves = np.minimum(moves, linear + _response(self.reach, stray))
            if (before - moves).sum() <= 1e-3 * moves.sum():
                break
        return moves, self.by_voltage[:, None] * moves[:ports] + own


def bound_slopes(model: Model, box: Interval) -> SlopeBounds | None:
    """None if the box is too large for the bounds to close. Taps have no width. Raises PowerFlowError.

    If phasors that stay within `travel` can only have moved by less than that, they never leave it.
    """
    centre = Sensitivity(model, model.evaluate(box.middle))
    reach, ports = _reach(centre), len(model.ports)
    linear = np.abs(centre.phasor_by_x) @ box.radius
    travel = linear
    for _ in range(_MOST_ROUNDS):
        assumed = (travel + 0.01 * linear + 0.1 * (travel - linear))[:ports] + 1e-10
        if (assumed > _FURTHEST * np.abs(centre.u)).any():
            return None
        by_voltage, by_column = _strays(centre, box, assumed)
        travel = linear + _response(reach, by_voltage * assumed + by_column.sum(axis=1))
        if (travel[:ports] < assumed).all():
            return SlopeBounds(centre, box, travel, reach, by_voltage, by_column)
    return None


def _strays(centre: Sensitivity, box: Interval, travel: Reals) -> tuple[Reals, Sparse]:
    model, size = centre.model, np.abs(centre.u)
    ports, turn, free = model.ports, turning(travel, size), box.radius > 0
    nominal, rated = model.nominal_kva(box.middle), ports.rated_pu
    by_voltage, jumps, by_decision = np.zeros(len(size)), np.zeros(len(size)), []
    for law, power, gain in zip(
        (ports.p_law, ports.q_law), (np.abs(nominal.real), np.abs(nominal.imag)), model.gain_parts, strict=True
    ):
        slopes = law_slopes(law, around(size / rated, travel / rated))
        by_column = abs(gain)[:, free] @ sparse.diags_array(box.radius[free])
        change = by_column.sum(axis=1)
        for part in (slopes.direct, slopes.conjugate):
            by_voltage += ((power + change) * part.stray + change * np.abs(part.middle)) / rated**2
        by_voltage += 2 * turn * power * np.abs(slopes.conjugate.middle) / rated**2
        per_kva = (slopes.per_volt.stray + turn * np.abs(slopes.per_volt.middle)) / rated
        by_decision.append(sparse.diags_array(per_kva) @ by_column)
        jumps += (power + change) * slopes.jump / (size - travel)
    return by_voltage, sparse.hstack([by_decision[0] + by_decision[1], jumps[:, None]], format="csr")


def _reach(centre: Sensitivity) -> Reach:
    """From the ports' currents to the phasors, each in its own frame."""
    model, (power, slope, _), u = centre.model, centre.power, centre.u
    links = model.link_gain * centre.point.x[model.link_decision]
    direct, conjugate = slope.conj() / (2 * np.abs(u) ** 2), ((slope / 2 - power) / u**2).conj()
    jacobian = model.equations.jacobian(np.append(direct, links), np.append(conjugate, 0 * links))
    outputs = real_matrix(sparse.diags_array(centre.directions.conj()) @ model.gauges.table.matrix)
    inputs = real_matrix(model.equations.spread[:, : len(u)] @ sparse.diags_array(centre.directions[: len(u)]))
    return build_reach(jacobian, outputs, inputs.T, model.grid.node_bus.repeat(2), centre.factors)


def _response(reach: Reach, currents: Reals) -> Reals:
    """The most that currents of these sizes can move each phasor."""
    parts = reach(currents.repeat(2, axis=0))
    return np.asarray(np.hypot(parts[0::2], parts[1::2]), float)
