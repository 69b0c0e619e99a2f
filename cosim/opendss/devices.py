"""Reads loads, generators, PV systems, storage and machines as ports, in volts and kVA."""

from functools import cached_property
from typing import Any

import numpy as np

from cosim.arrays import Complexes, Flags, Indices, Reals
from cosim.network.laws import Laws
from cosim.network.ports import GROUND
from cosim.opendss import device_laws
from cosim.opendss.engine import Engine
from cosim.opendss.native import Batch
from cosim.opendss.passive import Impedances, spread, starts_of

_ADMITTANCE_MODE = 2
_VARIABLE = 0
_LEAST_PU = 1e-6


class Devices:
    """Devices of one class. `plus`, `minus`, `device` and the laws have a row for each port, dead or not."""

    p_law: Laws
    q_law: Laws

    def __init__(self, engine: Engine, kind: str, numbered: Indices) -> None:
        """`numbered` takes the engine's node numbers to the feeder's nodes."""
        self.engine, self.kind = engine, kind
        self.batch: Batch = engine.native.batch(kind).enabled()
        self.names = [f"{kind}.{name}".lower() for name in self.batch.names]
        self.phases, self.width = self.batch.counts("NumPhases"), self.batch.counts("NumConductors")
        self.node = numbered[self.batch.node_numbers()]
        self.first = starts_of(self.width)
        self.device, phase = spread(self.phases)
        self.delta, self.model, self.rated_v = self._nameplates()
        width = self.width[self.device]
        far = np.where(self.delta[self.device], (phase + 1) % width, width - 1)
        self.plus_conductor = self.first[self.device] + phase
        has_return = self.delta[self.device] | (width > self.phases[self.device])
        self.minus_conductor = np.where(has_return, self.first[self.device] + far, GROUND)
        self.plus, self.minus = np.append(self.node, GROUND)[[self.plus_conductor, self.minus_conductor]]
        self.as_admittance = engine.dss.Solution.LoadModel() == _ADMITTANCE_MODE
        self.read_laws()

    def __len__(self) -> int:
        return len(self.names)

    def _nameplates(self) -> tuple[Flags, Indices, Reals]:
        """By device: whether it is in delta, its model, and the rated volts across a port."""
        delta = self.batch.flags("Conn")
        line_rated = ~delta & ((self.phases == 2) | (self.phases == 3))
        return delta, self.batch.integers("Model"), 1e3 * self.batch.reals("kV") / np.where(line_rated, np.sqrt(3), 1)

    def read_laws(self) -> None:
        least, most = self.batch.reals("VMinpu"), self.batch.reals("VMaxpu")
        laws = device_laws.generation_laws(self._behaviour(), least, most, self.delta & (self.phases == 1))
        self.p_law, self.q_law = (law.take(self.device) for law in laws)

    def _behaviour(self) -> Indices:
        if self.as_admittance:
            return np.full_like(self.model, 2)
        if self.kind == "generator":
            return self.model
        return np.where((self.model == 1) & self.batch.flags("LimitCurrent"), 7, self.model)

    def relative_voltage(self, volts: Complexes) -> Reals:
        """Each port's voltage over its rating. `volts` is by node, with a last 0 for the earth."""
        return np.asarray(np.abs(volts[self.plus] - volts[self.minus]) / self.rated_v[self.device])

    def nominal_kva(self, volts: Complexes) -> Complexes:
        """By port: the power that, under its law, gives what the engine's currents show."""
        if not len(self):
            return np.zeros(0, complex)
        drawn = np.add.reduceat(volts[self.node] * self.batch.currents_a().conj(), self.first[:-1]) / 1e3
        m = self.relative_voltage(volts)
        nominal = self._per_share(drawn.real, self.p_law, m) + 1j * self._per_share(drawn.imag, self.q_law, m)
        # Rounding leaves a trace of vars on a device that has none, and the like.
        noise = 1e-10 * np.abs(nominal)
        nominal.real[np.abs(nominal.real) < noise] = 0
        nominal.imag[np.abs(nominal.imag) < noise] = 0
        return np.asarray(nominal[self.device])

    def _per_share(self, total: Reals, law: Laws, m: Reals) -> Any:
        shares = np.bincount(self.device, law.evaluate(m)[0], len(self))
        return np.divide(total, shares, out=np.zeros(len(self)), where=np.abs(shares) > 1e-12)

    def admittance_s(self, nominal_kva: Complexes, volts: Complexes) -> Complexes:
        """By port: its current over its voltage, at present."""
        m = np.maximum(self.relative_voltage(volts), _LEAST_PU)
        kva = nominal_kva.real * self.p_law.evaluate(m)[0] - 1j * nominal_kva.imag * self.q_law.evaluate(m)[0]
        return np.asarray(1e3 * kva / (m * self.rated_v[self.device]) ** 2)

    def as_impedances(self, ports: Flags, volts: Complexes) -> Impedances:
        """The devices that own `ports`, each as the present admittance of those ports alone."""
        chosen = np.bincount(self.device, ports, len(self)) > 0
        starts = starts_of(self.width**2 * chosen)
        device, siemens = self.device[ports], self.admittance_s(self.nominal_kva(volts), volts)[ports]
        ends = np.array([self.plus_conductor[ports], self.minus_conductor[ports]])
        entries = np.zeros(starts[-1], complex)
        for row, column in np.ndindex(2, 2):
            both = (ends[[row, column]] != GROUND).all(axis=0)
            within = (ends[column] - self.first[device]) * self.width[device] + ends[row] - self.first[device]
            np.add.at(entries, (starts[device] + within)[both], siemens[both] * (1 if row == column else -1))
        return Impedances(self.kind, self.batch.take(chosen), entries)

    def bus(self, node_bus: Indices) -> Indices:
        """By device; GROUND for one with every conductor on the earth."""
        if not len(self):
            return np.zeros(0, np.intp)
        return np.asarray(np.append(node_bus, GROUND)[np.maximum.reduceat(self.node, self.first[:-1])])


class Loads(Devices):
    def read_laws(self, multiplier: Reals | None = None) -> None:
        """`multiplier` is what scales each load at present."""
        batch = self.batch
        model = np.full_like(self.model, device_laws.CONSTANT_Z) if self.as_admittance else self.model
        limits = np.column_stack([batch.reals("VLowpu"), batch.reals("VMinpu"), batch.reals("VMaxpu")])
        cvr = np.column_stack([batch.reals("CVRWatts"), batch.reals("CVRVars")])
        scale = np.ones(len(self)) if multiplier is None else multiplier
        laws = device_laws.load_laws(model, limits, cvr, self.zipv, scale)
        self.p_law, self.q_law = (law.take(self.device) for law in laws)

    @cached_property
    def zipv(self) -> Reals:
        zipv, chosen = np.zeros((len(self), 7)), self.model == device_laws.ZIP
        number = self.engine.native.property_number("load", "ZIPV")
        zipv[chosen] = self.batch.take(chosen).real_arrays(number).reshape(-1, 7)
        return zipv

    def nominal_kva(self, volts: Complexes) -> Complexes:
        """In a snapshot it is what the load is defined to draw, so that the engine's currents can check its law."""
        solution = self.engine.dss.Solution
        if not self.engine.in_snapshot_mode or solution.Year():
            if self._has_cvr_curve:
                self.read_laws()
            return super().nominal_kva(volts)
        multiplier = np.where(self.batch.integers("Status") == _VARIABLE, solution.LoadMult(), 1.0)
        fixed_q = np.isin(self.model, (device_laws.FIXED_Q, device_laws.FIXED_X)) & (not self.as_admittance)
        if fixed_q.any():
            self.read_laws(multiplier)
        kva = self.batch.reals("kW") * multiplier + 1j * self.batch.reals("kvar") * np.where(fixed_q, 1.0, multiplier)
        return np.asarray((kva / self.phases)[self.device])

    @cached_property
    def _has_cvr_curve(self) -> bool:
        return any(self.batch.take(self.model == device_laws.CVR).texts("CVRCurve"))


class Machines(Devices):
    """Devices whose laws are not followed. Each port keeps the power that it draws at present."""

    def _nameplates(self) -> tuple[Flags, Indices, Reals]:
        delta = self.batch.flags("Conn") if self.kind == "indmach012" else np.zeros(len(self), bool)
        return delta, np.ones(len(self), np.intp), np.ones(len(self))

    def read_laws(self) -> None:
        self.p_law = self.q_law = Laws.monomial(len(self.device), 0)

    def nominal_kva(self, volts: Complexes) -> Complexes:
        amperes = self.batch.currents_a()
        through = amperes[self.plus_conductor]
        in_ring = (self.delta & (self.phases == 3))[self.device]  # no current circulates in it
        through = np.where(in_ring, (through - amperes[self.minus_conductor]) / 3, through)
        return np.asarray((volts[self.plus] - volts[self.minus]) * through.conj() / 1e3)


KINDS: dict[str, type[Devices]] = {
    "load": Loads,
    "generator": Devices,
    "pvsystem": Devices,
    "storage": Devices,
    "indmach012": Machines,
    "vccs": Machines,
}
