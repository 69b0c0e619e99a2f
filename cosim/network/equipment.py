"""Records of the enabled equipment that a study can dispatch. A name is lower case with its class: "load.645"."""

from dataclasses import dataclass

from cosim.arrays import Complexes, Indices


@dataclass(frozen=True)
class Device:
    """Something made of ports. What it draws at present is `feeder.ports.nominal_kva[device.ports]`."""

    name: str
    bus: int
    ports: range  # rows of the feeder's ports; empty when the device is dead
    delta: bool
    model: int  # OpenDSS's model number


@dataclass(frozen=True)
class Load(Device):
    """`kw` and `kvar` are as defined, after allocation and before multipliers, growth and shapes."""

    kw: float
    kvar: float


@dataclass(frozen=True)
class Generator(Device):
    """`kw` and `kvar` are as defined, before multipliers and shapes."""

    kw: float
    kvar: float
    kva: float
    min_kvar: float
    max_kvar: float


@dataclass(frozen=True)
class PVSystem(Device):
    pmpp_kw: float
    available_kw: float  # on the AC side, at the present irradiance and temperature
    kva: float
    min_kvar: float
    max_kvar: float


@dataclass(frozen=True)
class Storage(Device):
    """Efficiencies are shares from 0 to 1."""

    rated_kw: float
    kva: float
    min_kvar: float
    max_kvar: float
    rated_kwh: float
    stored_kwh: float
    reserve_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    idling_kw: float


@dataclass(frozen=True)
class Capacitor:
    """A bank. In the grid it is the block of `element`, at the present `states`."""

    name: str
    bus: int
    element: int
    delta: bool
    is_shunt: bool
    ends: tuple[tuple[int, int], ...]  # the grid nodes (plus, minus) of each phase; empty when the bank is dead
    rated_pu: float  # the rated voltage across one phase
    step_kvar: tuple[float, ...]  # each step's rating, over all phases
    step_kva: tuple[complex, ...]  # what one phase of each step draws at rated voltage, with its series R and XL
    states: tuple[int, ...]
    controls: tuple[str, ...]  # its CapControls, enabled or not


@dataclass(frozen=True)
class TapPhase:
    """One phase of a tapped winding, in the terms of `opf.problem.Tap`, at the present tap."""

    plus: int
    minus: int
    windings: Indices
    winding_admittance: Complexes


@dataclass(frozen=True)
class Regulator:
    """A transformer with a tapped winding. Moving to tap t divides its turns by 1 + x, with x = tap / t - 1."""

    name: str  # "transformer.reg1"
    bus: int  # of the tapped winding
    element: int
    winding: int  # from 1, as in OpenDSS
    tap: float
    min_tap: float
    max_tap: float
    tap_step: float
    phases: tuple[TapPhase, ...]  # they move together; empty when the regulator is dead or its taps cannot be modelled
    bank: str  # the name that OpenDSS groups single-phase units under, or ""
    controls: tuple[str, ...]  # its RegControls, enabled or not


@dataclass(frozen=True)
class Equipment:
    loads: tuple[Load, ...]
    generators: tuple[Generator, ...]
    pv_systems: tuple[PVSystem, ...]
    storage: tuple[Storage, ...]
    capacitors: tuple[Capacitor, ...]
    regulators: tuple[Regulator, ...]  # the transformers that a RegControl names
