"""The records of loads, generators, PV systems and storage."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cosim.arrays import Indices
from cosim.network.equipment import Generator, Load, PVSystem, Storage
from cosim.opendss.devices import Devices

Record = TypeVar("Record")


class Records:
    """Of one class. Device k has the feeder's ports first_port[k] to first_port[k + 1]."""

    def __init__(self, devices: Devices, bus: Indices, first_port: Indices) -> None:
        self._batch = devices.batch
        starts = first_port.tolist()
        ports = list(map(range, starts[:-1], starts[1:]))
        self._shared = (devices.names, bus.tolist(), ports, devices.delta.tolist(), devices.model.tolist())

    def _made(self, record: Callable[..., Record], *columns: Any) -> tuple[Record, ...]:
        """A column is an array, or the name of a property."""
        values = (self._batch.reals(column) if isinstance(column, str) else column for column in columns)
        return tuple(map(record, *self._shared, *(column.tolist() for column in values)))

    def loads(self) -> tuple[Load, ...]:
        return self._made(Load, "kW", "kvar")

    def generators(self) -> tuple[Generator, ...]:
        limits = self._batch.reals("Minkvar"), self._batch.reals("Maxkvar")
        return self._made(Generator, "kW", "kvar", "kVA", np.minimum(*limits), np.maximum(*limits))

    def pv_systems(self) -> tuple[PVSystem, ...]:
        batch = self._batch
        panel_kw, kva, pmpp_kw = batch.variable("PanelkW"), batch.reals("kVA"), batch.reals("Pmpp")
        available = np.minimum(panel_kw * batch.variable("Efficiency"), pmpp_kw * batch.reals("%Pmpp") / 100)
        is_on = panel_kw >= kva * batch.reals("%CutOut") / 100
        return self._made(PVSystem, pmpp_kw, np.minimum(available, kva) * is_on, kva, *self._var_limits())

    def storage(self) -> tuple[Storage, ...]:
        rated_kw, rated_kwh = self._batch.reals("kWRated"), self._batch.reals("kWhRated")
        reserve, *efficiencies, idling = (
            self._batch.reals(name) / 100 for name in ("%Reserve", "%EffCharge", "%EffDischarge", "%IdlingkW")
        )
        energies = rated_kwh, "kWhStored", reserve * rated_kwh
        return self._made(Storage, rated_kw, "kVA", *self._var_limits(), *energies, *efficiencies, idling * rated_kw)

    def _var_limits(self) -> tuple[Any, Any]:
        return -np.abs(self._batch.reals("kvarMaxAbs")), np.abs(self._batch.reals("kvarMax"))
