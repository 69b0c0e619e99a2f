"""Exact first and second derivatives by the setpoints, from one sparse factorisation."""

from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Reals
from cosim.network.powerflow import port_power
from cosim.network.realform import join, split
from cosim.opf.intervals import unit
from cosim.opf.model import Model, Point


class Sensitivity:
    def __init__(self, model: Model, point: Point) -> None:
        self.model, self.point = model, point
        ports, count, nominal = model.ports, len(model.ports), model.nominal_kva(point.x)
        self.factors = model.equations.factorise_at(
            ports, nominal, model.link_gain * point.x[model.link_decision], point.v_pu
        )
        self.u = np.where(np.abs(point.phasors[:count]) > 1e-9, point.phasors[:count], 1e-9)
        self.power = port_power(ports, nominal, self.u)
        self.directions = unit(point.phasors)

    @cached_property
    def power_by_x(self) -> tuple[Complexes, Complexes]:
        """Of each port's power and of its slope, at a fixed voltage."""
        ports, gain = self.model.ports, self.model.problem.port_gain.toarray()
        p, q = (port_power(ports, np.full(len(ports), part), self.u) for part in (1 + 0j, 1j))
        return gain.real * p[0][:, None] + gain.imag * q[0][:, None], gain.real * p[1][:, None] + gain.imag * q[1][
            :, None
        ]

    @cached_property
    def v_by_x(self) -> Complexes:
        model, count = self.model, len(self.u)
        currents = np.zeros((model.term_count, len(self.point.x)), complex)
        currents[:count] = (self.power_by_x[0] / self.u[:, None]).conj()
        links = np.arange(count, model.term_count)
        currents[links, model.link_decision] = model.link_gain * self.point.phasors[links]
        return -join(self.factors.solve(split(model.equations.spread @ currents)))

    @cached_property
    def phasor_by_x(self) -> Complexes:
        return np.asarray(self.model.gauges.table.matrix @ self.v_by_x, complex)

    @cached_property
    def magnitude_weights(self) -> Reals:
        """The objective's slope by each phasor's magnitude."""
        model, reading = self.model, self.model.magnitudes
        errors = 2 * model.magnitude_errors(self.point.phasors) * np.abs(reading.scale)
        weights = np.bincount(reading.index, errors, len(self.directions)).astype(float)
        weights[: len(self.u)] += model.problem.objective.port_weight * self.power[1].real / np.abs(self.u)
        return weights

    def by_voltage(self, by_phasor: Complexes) -> Complexes:
        """g such that Re(g^H dv) = Re(by_phasor @ d phasors)."""
        return np.asarray(self.model.gauges.table.matrix.T @ by_phasor, complex).conj()

    @cached_property
    def objective_by_voltage(self) -> Complexes:
        return self.model.quadratic(self.point.v_pu)[1] + self.by_voltage(
            self.magnitude_weights * self.directions.conj()
        )

    def adjoint(self, by_voltage: Complexes) -> Complexes:
        """a such that drawing an extra current i at the nodes moves Re(by_voltage^H v) by Re(a^H i)."""
        return -join(self.factors.solve(split(by_voltage), "T"))

    @cached_property
    def gradient(self) -> Reals:
        objective = self.model.problem.objective
        direct = objective.linear + objective.port_weight * self.power_by_x[0].real.sum(axis=0)
        return np.asarray(direct + (self.objective_by_voltage.conj() @ self.v_by_x).real, float)

    @cached_property
    def excess_by_x(self) -> Reals:
        return np.ascontiguousarray((self.model.inequalities.slopes(self.point.phasors) @ self.phasor_by_x).real)

    def hessian(self, multipliers: Reals, objective_weight: float = 1.0) -> Reals:
        """Of objective_weight * objective + multipliers @ excess."""
        model, limits, phasors = self.model, self.model.inequalities, self.point.phasors
        by_voltage = self.by_voltage(limits.slopes(phasors).T @ multipliers)
        adjoint = model.equations.drawn @ self.adjoint(objective_weight * self.objective_by_voltage + by_voltage)
        moves = self.phasor_by_x * self.directions.conj()[:, None]
        # Each piece adds to a matrix M whose x M x is the second-order change.
        weights = objective_weight * self.magnitude_weights + limits.weights.T @ multipliers
        half = moves.imag.T @ (moves.imag * (weights / (2 * np.maximum(np.abs(phasors), 1e-9)))[:, None])
        half += objective_weight * self._objective_curvature(moves) + self._network_curvature(moves, adjoint)
        terms = limits.products
        weighted = self.phasor_by_x[terms.first] * (terms.gain * multipliers[terms.row])[:, None]
        half += (weighted.T @ self.phasor_by_x[terms.second].conj()).real
        return np.asarray(half + half.T, float)

    def _objective_curvature(self, moves: Complexes) -> Reals:
        model, reading = self.model, self.model.magnitudes
        terminals, squares = model.grid.incidence @ self.v_by_x, model.squares.matrix @ self.v_by_x
        errors = moves.real[reading.index] * np.abs(reading.scale)[:, None]
        half = (
            terminals.conj().T @ (model.dissipation @ terminals) + squares.conj().T @ squares
        ).real + errors.T @ errors
        if weight := model.problem.objective.port_weight:
            rise = moves.real[: len(self.u)] / np.abs(self.u)[:, None]
            half += weight * rise.T @ (self.power[2].real[:, None] / 2 * rise + self.power_by_x[1].real)
        return np.asarray(half, float)

    def _network_curvature(self, moves: Complexes, adjoint: Complexes) -> Reals:
        """A port adds Re(adjoint * s / u) to the Lagrangian; expand it in e = du / u = a + jb."""
        model, count = self.model, len(self.u)
        e, price = moves[:count] / np.abs(self.u)[:, None], (adjoint[:count] / self.u)[:, None]
        (s, slope, bend), (ds, dslope) = (part[:, None] for part in self.power), self.power_by_x
        a, b = e.real, e.imag
        by_e = price * (s * e - slope * a - ds)
        half = a.T @ (by_e + price * (bend / 2 * a + dslope)).real + b.T @ ((price * slope / 2).real * b - by_e.imag)
        links = (model.link_gain * adjoint[count:].conj())[:, None] * self.phasor_by_x[count : model.term_count]
        np.add.at(half, model.link_decision, links.real)
        return np.asarray(half, float)
