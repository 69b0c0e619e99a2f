"""Reads loads, generators, PV systems and storage as ports, in volts and kVA."""

from typing import Any

import numpy as np

from cosim.arrays import Complexes, Flags, Indices, Reals
from cosim.network.laws import Laws
from cosim.network.ports import GROUND
from cosim.opendss import device_laws
from cosim.opendss.engine import Engine
from cosim.opendss.native import Batch
from cosim.opendss.passive import spread, starts_of

KINDS = ("load", "generator", "pvsystem", "storage")
_ADMITTANCE_MODE = 2
_VARIABLE = 0


class Devices:
    """Devices of one class. `plus`, `minus` and `device` have a row for each port, dead or not."""

    def __init__(self, engine: Engine, kind: str, batch: Batch, numbered: Indices) -> None:
        """`numbered` takes the engine's node numbers to the feeder's nodes."""
        self.kind, self.batch = kind, batch
        self.names = [f"{kind}.{name}".lower() for name in batch.names]
        self.phases, self.width = batch.counts("NumPhases"), batch.counts("NumConductors")
        self.delta, self.model = batch.flags("Conn"), batch.integers("Model")
        self.node = numbered[batch.node_numbers()]
        self.first = starts_of(self.width)
        self.device, phase = spread(self.phases)
        start, width = self.first[self.device], self.width[self.device]
        self.plus = self.node[start + phase]
        self.minus = self.node[start + np.where(self.delta[self.device], (phase + 1) % width, width - 1)]
        line_rated = ~self.delta & ((self.phases == 2) | (self.phases == 3))
        self.rated_v = 1e3 * batch.reals("kV") / np.where(line_rated, np.sqrt(3), 1)
        self._as_admittance = engine.dss.Solution.LoadModel() == _ADMITTANCE_MODE
        self._native = engine.native
        self.read_laws()

    def __len__(self) -> int:
        return len(self.names)

    def read_laws(self, multiplier: Reals | None = None) -> None:
        """By port. `multiplier` is what scales each load at present."""
        batch = self.batch
        least, most = batch.reals("VMinpu"), batch.reals("VMaxpu")
        if self.kind == "load":
            model = np.full_like(self.model, device_laws.CONSTANT_Z) if self._as_admittance else self.model
            limits = np.column_stack([batch.reals("VLowpu"), least, most])
            cvr = np.column_stack([batch.reals("CVRWatts"), batch.reals("CVRVars")])
            scale = np.ones(len(self)) if multiplier is None else multiplier
            laws = device_laws.load_laws(model, limits, cvr, self.zipv(), scale)
        else:
            laws = device_laws.generation_laws(self._behaviour(), least, most, self.delta & (self.phases == 1))
        self.p_law, self.q_law = (law.take(self.device) for law in laws)

    def zipv(self) -> Reals:
        zipv, chosen = np.zeros((len(self), 7)), self.model == device_laws.ZIP
        zipv[chosen] = self.batch.take(chosen).real_arrays(self._native.property_number("load", "ZIPV")).reshape(-1, 7)
        return zipv

    def _behaviour(self) -> Indices:
        if self._as_admittance:
            return np.full_like(self.model, 2)
        if self.kind == "generator":
            return self.model
        return np.where((self.model == 1) & self.batch.flags("LimitCurrent"), 7, self.model)

    @property
    def has_fixed_q(self) -> Flags:
        return np.isin(self.model, (device_laws.FIXED_Q, device_laws.FIXED_X)) & (not self._as_admittance)

    def relative_voltage(self, volts: Complexes) -> Reals:
        """Each port's voltage over its rating. `volts` is by node, with a last 0 for the earth."""
        return np.asarray(np.abs(volts[self.plus] - volts[self.minus]) / self.rated_v[self.device])

    def nominal_kva(self, engine: Engine, volts: Complexes) -> Complexes:
        """By port. What a load is defined to draw, in a snapshot; otherwise what the engine's currents show."""
        solution = engine.dss.Solution
        if self.kind != "load":
            return self._measured_kva(volts)
        if engine.in_snapshot_mode and solution.Year() == 0:
            multiplier = np.where(self.batch.integers("Status") == _VARIABLE, solution.LoadMult(), 1.0)
            kvar = self.batch.reals("kvar") * np.where(self.has_fixed_q, 1.0, multiplier)
            nominal = ((self.batch.reals("kW") * multiplier + 1j * kvar) / self.phases)[self.device]
            if self.has_fixed_q.any():
                self.read_laws(multiplier)
            return np.asarray(nominal)
        if self._exponents_move():
            self.read_laws()
        return self._measured_kva(volts)

    def _exponents_move(self) -> bool:
        if not hasattr(self, "_has_cvr_curve"):
            self._has_cvr_curve = any(self.batch.take(self.model == device_laws.CVR).texts("CVRCurve"))
        return self._has_cvr_curve

    def _measured_kva(self, volts: Complexes) -> Complexes:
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

    def bus(self, node_bus: Indices) -> Indices:
        """By device; GROUND for one with every conductor on the earth."""
        if not len(self):
            return np.zeros(0, np.intp)
        return np.asarray(np.append(node_bus, GROUND)[np.maximum.reduceat(self.node, self.first[:-1])])
